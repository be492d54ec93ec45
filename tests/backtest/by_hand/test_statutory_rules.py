"""The reserve, capital and deferrals of stored runs on scenarios that can be followed by hand."""

from math import exp

import numpy as np
import pytest
from pytest import approx

import backtest

ANNUITY = {"type": "gmwb", "account": 0.0, "benefit_base": 100.0, "term": 3, "withdrawal_rate": 0.1}


def stored(study):
    return backtest.run(study, report=False, workers=1)


def test_the_reserve_and_capital_from_each_scenarios_greatest_deficiency(study_on, holding, tmp_path):
    ends = np.linspace(40, 160, 500)
    (tmp_path / "reserves.csv").write_text(
        "quarter,reserve,duration\n" + "".join(f"{n},1,1\n" for n in range(5))
    )
    settings = {"error_factor": 0.3, "tax_rate": 0.2, "hedged_risk": "all"}
    settings["reserve_file"] = str(tmp_path / "reserves.csv")
    keys = {"contract__term": 1, "contract__rider_fee": 0.02, "contract__surrender_charges": [0.01]}
    keys |= {"strategies": holding({"index": -0.4}), "hedge__costs": {"index": 0.001}, "statutory": settings}
    run = stored(study_on([[100] * 12 + [end] for end in ends], 0.05, per_year=12, **keys))

    adjusted = (np.maximum(100 - 0.98 * ends, 0) - 0.02 * ends) * exp(-0.05)
    best = adjusted + 0.4 * (ends * exp(-0.05) - 100) + 0.0004 * (100 + ends * exp(-0.05))

    def cte(deficiencies, worst):
        return np.sort(np.maximum(100 + deficiencies, 99))[-worst:].mean() - 99

    reserve = cte(best, 150) + 0.3 * (cte(adjusted, 150) - cte(best, 150))
    cte98 = cte(best, 10) + 0.3 * (cte(adjusted, 10) - cte(best, 10))
    expected = {
        "cte70_best_efforts": cte(best, 150),
        "cte70_adjusted": cte(adjusted, 150),
        "cte98_best_efforts": cte(best, 10),
        "cte98_adjusted": cte(adjusted, 10),
        "reserve": reserve,
        "reserve_at_lowest_e": cte(best, 150) + 0.05 * (cte(adjusted, 150) - cte(best, 150)),
        "capital": 0.25 * 0.8 * (cte98 - reserve),
    }
    found = run.summary["statutory"]["reserve"]
    assert found["cash_surrender_value"] == approx(99)
    assert {name: found["strategies"]["one"][name] for name in expected} == approx(expected)


def test_the_accounts_cover_a_passing_loss_as_far_as_they_go(study_on, simulated, holding):
    paths = [[100, 50, 200, 200], [100, 10, 200, 200], [100, 100, 100, 100]]
    keys = {"contract__term": 3, "strategies": holding({"index": 0.5})}
    totals = simulated(study_on(paths, 0.05, **keys))["one"]
    at_the_end = 0.5 * (100 - 200 * exp(-0.15))
    expected = [max(50 - 75 * exp(-0.05), at_the_end), 50 - 15 * exp(-0.05), 50 - 50 * exp(-0.15)]
    assert totals["greatest_deficiency"] == approx(expected)
    assert totals["greatest_deficiency_unhedged"] == approx([0, 0, 0], abs=1e-9)


def test_a_short_run_adds_the_liability_that_remains(study_on, simulated):
    totals = simulated(study_on([100, 100], 0.05, contract=ANNUITY))["one"]
    assert totals["greatest_deficiency"] == approx([10 * (exp(-0.05) + exp(-0.1) + exp(-0.15))], 1e-5)


def annuity(rate, time):
    """The value and the Macaulay duration of the payments of 10 after this time."""
    years = np.array([year - time for year in (1, 2, 3) if year > time])
    values = 10 * np.exp(-rate * years)
    return values.sum(), values @ years / values.sum()


@pytest.mark.parametrize(("share", "longest"), [(1.0, 10.0), (0.5, 0.75)])
def test_a_schedule_of_an_annuity_that_is_overhedged_with_a_bond(study_on, holding, share, longest):
    rates = np.repeat([0.03, 0.05, 0.02, 0.04, 0.04], 3)[:13]
    settings = {"inner_paths": 100, "after_failure": "ignore"}
    settings |= {"hedged_share": share, "longest_amortisation": longest}
    keys = {"contract": ANNUITY, "strategies": holding({"bond": 10.0}), "statutory": settings}
    run = stored(study_on([100] * 13, rates, per_year=12, hedge__costs={"bond": 0.001}, **keys))
    table = run.table("statutory")
    rows = {name: column.to_numpy() for name, column in table.head(5).to_dict().items()}

    times, rate = np.arange(5) / 4, rates[::3]
    reserve, duration = np.transpose([annuity(*state) for state in zip(rate, times, strict=True)])
    assert rows["reserve"] == approx(reserve)
    assert rows["duration"] == approx(duration)
    growth, cash_flow = np.exp(rate[:-1] / 4), np.array([0, 0, 0, -10])
    assert rows["interest"][1:] == approx(reserve[:-1] * (growth - 1))
    assert rows["cash_flow"][1:] == approx(cash_flow)

    bonds = 10 * np.exp(-rate * (10 - times))
    costs = 0.001 * np.array([bonds[0] * growth[0], 0, 0, bonds[4]])
    hedge_result = bonds[1:] - bonds[:-1] * growth - costs
    assert rows["hedge_result"][1:] == approx(hedge_result)
    income = cash_flow + reserve[:-1] * (growth - 1) + hedge_result - np.diff(reserve)
    assert rows["income_without_deferral"][1:] == approx(income)

    # Rates move in each quarter's last month, on the bond's rho at the start of that month.
    gain = -(10 - times[1:] + 1 / 12) * bonds[:-1] * growth * np.diff(rate)
    rise = share * (reserve[1:] - [annuity(*state)[0] for state in zip(rate[:-1], times[1:], strict=True)])
    assert rows["designated_result"][1:] == approx(gain)
    assert rows["designated_reserve_change"][1:] == approx(rise, abs=1e-9)
    assert rows["offset"][1:] == approx(rise, abs=1e-9)
    assert rows["deferred"][1:] == approx(rise - gain, abs=1e-9)

    later = table["time"].to_numpy()[:, None] - times[1:]
    balance = ((later >= 0) * np.maximum(1 - later / np.minimum(duration[1:], longest), 0)) @ (rise - gain)
    assert table["deferred_balance"].to_numpy() == approx(balance, abs=1e-8)
    assert rows["income_with_deferral"][1:] == approx(income + np.diff(balance)[:4])
    assert balance[-1] == approx(0)
    notes = " ".join(run.summary["statutory"]["deferral"]["notes"])
    assert (f"the hedged item is {share:.0%} of" in notes) == (share < 1)


@pytest.mark.parametrize(
    ("ratio", "verdict"), [(0.79, "fail"), (0.81, "pass"), (1.24, "pass"), (1.26, "fail")]
)
def test_only_a_hedge_that_offsets_80_to_125_percent_may_defer(study_on, ratio, verdict):
    strategies = [{"name": "one", "type": "delta_rho", "hedge_ratio": ratio}]
    keys = {"contract": ANNUITY, "strategies": strategies, "statutory": {"inner_paths": 100}}
    row = (
        stored(study_on([100] * 4, [0.03] * 3 + [0.05], per_year=12, **keys))
        .table("statutory")
        .row(1, named=True)
    )
    assert (row["test"], row["qualifies"]) == (verdict, verdict == "pass")
    value, duration = annuity(0.03, 1 / 6)
    gain, rise = (
        -ratio * value * duration * 0.02 * exp(0.0025),
        annuity(0.05, 0.25)[0] - annuity(0.03, 0.25)[0],
    )
    assert row["offset"] == approx(max(gain, rise), 1e-4)
    assert row["deferred"] == approx((max(gain, rise) - gain) * (verdict == "pass"), 1e-3)
