"""Where a book's grouping, a valuation and a run's opening must agree with the one definition."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from backtest import load_study, stress, value
from backtest.engine.opening import gimmel_map, opening
from backtest.engine.plan import prepare
from backtest.inputs.book import matching, sampling
from backtest.inputs.book.loading import grouped
from backtest.inputs.paths import path_source
from backtest.inputs.policies import cohorts_of, withdrawal_scales
from backtest.stress_testing.solvency import lapse_risk
from backtest.study.bundled import bundled_study
from backtest.valuation.cohorts import cohort_valuations, fair
from market_data import InputError

CHARGES = [0.07, 0.06, 0.05, 0.04, 0.03, 0.02, 0.01]
MARKET = {
    "variance": {"initial": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.3, "rho": -0.7},
    "rate": {"initial": 0.02, "kappa": 0.3, "theta": 0.035, "sigma": 0.05},
}
GMAB = {"type": "gmab", "account": 95.0, "benefit_base": 100.0, "term": 3, "rider_fee": 0.02, "age": 70}
STUDY = {
    "market": MARKET,
    "mortality": {"model": "makeham", "a": 0.00022, "b": 2.7e-6, "c": 1.124},
    "lapse": {"model": "logistic", "base": 0.06, "floor": 0.01, "cap": 0.2, "slope": 4},
    "strategies": [{"name": "none", "type": "unhedged"}],
    "hedge": {"rebalances_per_year": 12},
    "simulation": {"paths": 2, "horizon": 0.25},
    "valuation": {"moneyness_step": 0.05, "variance_nodes": 8, "rate_nodes": 4},
}
CURVE = {"tenors": [1, 10], "zero_rates": [0.002, 0.03]}
RIDERS = """
from dataclasses import replace

from backtest import Contract
from backtest.liability.riders import GLWB, GMDB, GMWB


class Withdrawals(GMWB):
    pass


class Lifetime(GLWB):
    pass


class Death(GMDB):
    pass


class Halves(Contract):
    def parts(self):
        yield from [("one", 0.5, self), ("other", 0.5, self)]


class Charging(Contract):
    def on_date(self, date, account, base):
        outcome = super().on_date(date, account, base)
        return replace(outcome, surrender_charge=outcome.surrender_charge + 0.03 * outcome.moneyness * base)
"""


def of_contract(changes=(), **terms):
    return load_study(STUDY | {"contract": GMAB | terms}, changes)


def of_book(policies, changes=(), **keys):
    return load_study(STUDY | {"book": {"file": policies, "check_policies": 0, **keys}}, changes)


def made_up(rows, **columns):
    rng = np.random.default_rng(1)
    base, in_force = rng.uniform(50, 150, rows), rng.integers(0, 120, rows) / 12
    drawn = {"benefit_base": base, "account": base * rng.lognormal(0, 0.25, rows), "years_in_force": in_force}
    drawn |= {"term": in_force // 1 + rng.integers(2, 5, rows), "age": rng.uniform(50, 75, rows)}
    drawn |= {"policies": rng.integers(1, 9, rows), "type": "gmab", "rider_fee": 0.02}
    return pl.DataFrame(drawn | columns)


def total(cohorts, key):
    return sum(cohort.policies @ cohort.contract.named(cohort.amounts)[key] for cohort in cohorts)


def surrender_value(cohorts):
    return sum(
        c.policies
        @ (
            c.account
            * (1 - c.contract.charge_at(int(c.contract.years_in_force + 1e-9), c.account / c.benefit_base))
        )
        for c in cohorts
    )


@pytest.fixture(scope="module")
def rider(tmp_path_factory):
    file = tmp_path_factory.mktemp("riders") / "riders.py"
    file.write_text(RIDERS)
    return lambda name: f"{file}:{name}"


def test_gan_and_valdezs_policies_keep_their_surrender_value(shared, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_DATES", 2000)
    keys = {"fund_map": shared("data/FundMap.csv"), "surrender_charges": CHARGES, "cohorts": 19}
    study = of_book(shared("data/inforce_test.csv"), model_points=3, **keys)
    assert surrender_value(cohorts_of(study)) == approx(806.52e6, abs=0.005e6)


@pytest.mark.parametrize(("cohorts", "levels"), [(1, ""), (6, ""), (6, "0.8:0:0.02 1.1:1.5:0")])
def test_a_run_opens_with_the_policies_surrender_value(cohorts, levels):
    policies = made_up(60, surrender_by_moneyness=levels)
    study = of_book(policies, max_cohorts=cohorts, surrender_charges=CHARGES)
    charge = np.append(CHARGES, [0] * 3)[policies["years_in_force"].cast(int)]
    if levels:
        weight = np.clip((policies["account"] / policies["benefit_base"] - 0.8).to_numpy() / 0.3, 0, 1)
        charge = 1.5 * charge * weight - 0.02 * (1 - weight)
    accounts, found = (policies["policies"] * policies["account"]).to_numpy(), opening(prepare([study]))
    assert found["account"] == approx(accounts.sum())
    assert found["cash_surrender_value"] == approx(accounts @ (1 - charge), rel=2e-6)


def test_a_surrender_value_that_one_model_point_cannot_keep_is_warned_of():
    policies = made_up(20, surrender_by_moneyness="0.8:1:0.1 0.9:1:0")
    book = grouped(of_book(policies, max_cohorts=1, model_points=1))
    assert total(book.cohorts, "account") == approx(policies["policies"].dot(policies["account"]))
    assert any("cash surrender value" in warning for warning in book.warnings)


def test_the_mass_lapse_of_a_grouped_book_is_that_of_its_policies():
    policies = made_up(40, rider_fee=0.04).with_columns(account=1.3 * pl.col("account"))
    whole, few = (
        lapse_risk(of_book(policies, max_cohorts=most, surrender_charges=CHARGES), map)["losses"]["mass"]
        for most in (40, 10)
    )
    assert few == approx(whole, rel=0.02)


def test_the_fair_withdrawal_rate_of_a_grouped_book_is_that_of_its_policies():
    policies = made_up(14, type="gmwb", withdrawal_rate=0.25, rider_fee=0.03)
    whole = of_book(policies)
    rate = fair(cohort_valuations(whole), whole.lapse, "withdrawal_rate")
    few = of_book(policies.with_columns(withdrawal_rate=rate), max_cohorts=4)
    assert max(abs(scale - 1) for scale in withdrawal_scales(few).values()) > 0.03
    assert value(few, fair_withdrawal_rate=True).fair_withdrawal_rate["dynamic"] == approx(rate, rel=0.01)


def test_matching_scales_death_bases_with_the_other_amounts(monkeypatch):
    policies = made_up(40).with_columns(death_base=pl.col("benefit_base") * np.linspace(0.6, 1.6, 40))
    cohorts = cohorts_of(of_book(policies, max_cohorts=3, model_points=5))
    for key in ("account", "benefit_base", "death_base"):
        assert total(cohorts, key) == approx(policies["policies"].dot(policies[key]))

    monkeypatch.setattr(matching, "_scales", lambda figures, *_: np.ones(len(figures)))
    unscaled = cohorts_of(of_book(policies.clone(), {"lapse.slope": 3}, max_cohorts=3, model_points=5))
    scales = {
        key: np.concatenate(
            [
                getattr(a.amounts, key) / getattr(b.amounts, key)
                for a, b in zip(cohorts, unscaled, strict=True)
            ]
        )
        for key in ("benefit_base", "rider_state")
    }
    assert np.ptp(scales["benefit_base"]) > 0.01
    assert scales["rider_state"] == approx(scales["benefit_base"])


@pytest.mark.parametrize(
    ("kind", "name", "rate"),
    [("gmwb", "Withdrawals", 0.2), ("glwb", "Lifetime", 0.2), ("gmdb", "Death", 0.0)],
)
def test_a_rider_that_copies_a_built_in_one_is_grouped_alike(rider, kind, name, rate):
    built_in, copy = (
        cohorts_of(
            of_book(made_up(30, type=type_, withdrawal_rate=rate), max_cohorts=5, riders=[rider(name)])
        )
        for type_ in (kind, name)
    )
    for one, other in zip(built_in, copy, strict=True):
        assert other.account == approx(one.account)
        assert getattr(other.contract, "withdrawal_rate", 0) == approx(
            getattr(one.contract, "withdrawal_rate", 0)
        )


def test_a_book_refuses_what_it_would_drop_of_a_rider(rider):
    with pytest.raises(InputError, match="Give each part a row"):
        cohorts_of(of_book(made_up(2, type="Halves"), riders=[rider("Halves")]))


def test_a_riders_own_charge_is_in_the_opening_surrender_value(rider):
    study = of_contract(type=rider("Charging"), surrender_charges=[0.05])
    assert opening(prepare([study]))["cash_surrender_value"] == approx(95 * (1 - 0.05 - 0.03))


def test_the_rate_of_a_ledger_gives_the_ledgers_liability():
    study = load_study(bundled_study("gmab_curve"), {"valuation.moneyness_step": 0.02})
    first = next(path_source(study, 1.0).walk(np.zeros(1), np.zeros(1, dtype=np.int64)))
    (valuation,) = cohort_valuations(study, rate=float(first.short_rate[0]))
    assert valuation.value(study.lapse) == approx(9.05, abs=0.01)


DAYS = np.arange("2005-01-03", "2009-07-01", dtype="datetime64[D]")
DAYS = DAYS[np.is_busday(DAYS, holidays=["2008-01-01", "2008-03-21"])]
CLOSES = 1400 * np.exp(0.01 * np.random.default_rng(1).normal(size=len(DAYS)).cumsum())


def daily(first="2005", last="2010", **columns):
    frame = pl.DataFrame({"Date": DAYS, **columns})
    return frame.filter((np.datetime64(first) <= DAYS) & (np.datetime64(last) >= DAYS))


def history(**keys):
    files = {"equity": daily(Close=CLOSES), "vix": daily(VIX=CLOSES / 60), "rate": daily(DGS3MO=1.5)}
    return files | {"start": "2007-12-31", "dividend_yield": 0.0} | keys


LONG_VIX = [{"file": daily(Close=CLOSES / 55), "tenor": 0.5}]
MARKETS = {
    "curve and volatilities": {
        "market.curve": CURVE,
        "market.volatility": {"tenors": [0.5, 2], "vols": [0.3, 0.27]},
        "market.jumps": {"rate": 0.3, "mean": -0.1, "volatility": 0.1},
    },
    "replay": {"market.history": history(curve=daily(DGS1=2.5, DGS10=4.0), volatility=LONG_VIX)},
    "negative yields": {"market.history": history(rate=None, curve=daily(DGS3MO=-0.5, DGS10=1.0))},
    "bootstrap": {
        "market.curve": CURVE,
        "market.history": history(mode="bootstrap", start=None, curve=daily(DGS1=2.5, DGS10=4.0)),
    },
    "scenarios": {
        "market.scenarios.table": pl.DataFrame(
            {"path": 1, "time": [0.0, 0.25], "index": [100, 103], "rate": 0.04, "variance": 0.07}
        )
    },
}


@pytest.mark.parametrize("market", MARKETS)
def test_a_valuation_is_a_runs_opening_also_at_the_state_of_its_ledger(market, simulated):
    study = of_contract(MARKETS[market], term=2)
    row = {key: column[0, 0] for key, column in simulated(study, ledger=1)["none"].items()}
    found = value(study, **{key: row[key] for key in ("index", "variance", "rate")})
    assert found.rate == approx(row["rate"], abs=1e-7)
    assert found.dynamic["value"] == approx(cohort_valuations(study)[0].value(study.lapse), abs=1e-4)
    assert found.dynamic["value"] == approx(row["liability"], abs=0.01)


def test_a_later_short_rate_is_that_of_the_ledger_on_a_curve(simulated):
    study = of_contract({"market.curve": CURVE, "simulation.horizon": 0.5}, term=2)
    row = {key: column[0, 4] for key, column in simulated(study, ledger=1)["none"].items()}
    (valuation,) = cohort_valuations(study, *(row[key] for key in ("time", "index", "variance", "rate")))
    assert valuation.value(study.lapse) == approx(row["liability"], abs=0.01)


def test_a_curve_allows_negative_short_rates_down_to_its_shift():
    study = of_contract({"market.curve": CURVE})
    assert cohort_valuations(study, rate=-0.01)[0].position.rate == approx(0.02 - 0.012, abs=1e-7)
    with pytest.raises(InputError, match=r"between -0\.018000, the lowest short rate"):
        cohort_valuations(study, rate=-0.02)


SHOCK = {"market.shocks": [{"at": 0.1, "curve": {"tenors": [1], "changes": [0.02]}}]}


@pytest.mark.parametrize(
    ("changes", "state", "warning"),
    [
        (MARKETS["negative yields"], {"time": 0.2}, "those of its paths"),
        ({"unlocks": [{"at": 0.1, "lapse": {"level": 0.5}}]}, {"time": 0.2}, "has unlocked"),
        (SHOCK, {"time": 0.2}, "had market.shocks"),
        ({"market.history": history()}, {"index": 1400}, "not at the file's close"),
    ],
)
def test_a_state_that_means_something_else_in_a_run_is_warned_of(changes, state, warning):
    assert any(warning in text for text in value(of_contract(changes, term=1), **state).warnings)


@pytest.mark.parametrize(
    "instruments",
    [
        {"put": {"type": "call", "moneyness": 1.1}, "bond": {"type": "swap", "tenor": 5}},
        {"put": {"type": "variance_swap"}, "index": {"type": "future"}},
    ],
)
def test_hedge_ratios_are_what_the_strategy_buys_of_replaced_instruments(instruments, simulated):
    changes = {"instruments": instruments, "strategies": [{"name": "full", "type": "augmented"}]}
    study = of_contract(changes | {"market.curve": CURVE, "hedge.option_limit": 1000}, term=2)
    ledger, found = simulated(study, ledger=1)["full"], value(study)
    ratios = found.hedge_ratios["dynamic"]
    bought = [ledger[f"{name}_held"][0, 0] for name in ("index", "put", "bond")]
    assert [ratios.index, ratios.puts, ratios.bonds] == approx(bought, rel=0.01)
    assert "instruments.put" in found.notes["hedge_ratios"]


def test_an_instrument_that_cannot_match_its_greek_gives_no_hedge_ratios():
    found = value(of_contract({"instruments": {"put": {"type": "bond"}}}, term=1))
    assert found.hedge_ratios["dynamic"] is None
    assert "instruments.put" in found.notes["hedge_ratios"]


def test_the_gimmel_map_of_a_cohort_is_the_sum_of_its_policies():
    rows = pl.DataFrame([GMAB | {"age": 90, "death_base": d, "policies": n} for d, n in ((40, 1), (200, 9))])
    together = prepare([of_book(rows, max_cohorts=1)])
    assert len(together.cohorts) == 1
    apart = gimmel_map(prepare([of_book(rows)]))["gimmel"]
    assert gimmel_map(together)["gimmel"] == approx(apart, abs=0.01 * np.abs(apart).max())


def warnings_of(horizon=1.0, **keys):
    return " ".join(path_source(of_contract({"market.history": history(**keys)}), horizon).facts.warnings)


def test_a_volatility_index_that_begins_late_is_named(shared):
    files = {"equity": "yahoo_GSPC_1927_2020.csv", "vix": "VIX_History.csv", "rate": "DGS3MO.csv"}
    keys = {key: shared(f"data/{name}") for key, name in files.items()}
    found = warnings_of(**keys, volatility=[{"file": shared("data/VIX6M_History.csv"), "tenor": 0.5}])
    assert "VIX6M_History.csv" in found
    assert "starts on 2008-01-02 and not on 2007-12-31" in found


def one_file(key, *span):
    columns = {"vix": {"VIX": CLOSES / 60}, "rate": {"DGS3MO": 1.5}, "curve": {"DGS1": 2.5, "DGS10": 4.0}}
    frame = daily(*span, **columns.get(key, {"Close": CLOSES / 55}))
    listed = {"volatility": [{"file": frame, "tenor": 0.5}], "funds": [{"file": frame}]}
    return {key: listed.get(key, frame), "fund_estimation_years": 0}


@pytest.mark.parametrize("mode", ["single", "rolling", "bootstrap"])
@pytest.mark.parametrize("key", ["equity", "vix", "rate", "curve", "volatility", "funds"])
def test_any_file_that_moves_the_start_or_the_end_is_warned_of(key, mode):
    keys = {"mode": mode, "block_months": 1, "horizon": 3.0 if mode == "single" else 1.0}
    end = "2009-06-30" if key == "equity" else None
    found = warnings_of(**keys, **one_file(key, "2008-01-02", "2009-06-26"), end=end)
    assert "begins on 2008-01-02, so the history starts on 2008-01-02 and not on 2007-12-31" in found
    assert "ends on 2009-06-26, so the history stops there" in found


@pytest.mark.parametrize(
    ("keys", "warned"),
    [
        ({}, False),
        ({"start": "2008-03-21", "end": "2008-06-01"}, False),
        ({"end": "2008-03-21"}, False),
        (one_file("vix", "2005", "2009-03-02"), False),
        ({"start": None, "funds": [{"file": daily(Close=CLOSES)}]}, False),
        ({"start": "2008-05-31"}, True),
        (one_file("vix", "2006") | {"start": None}, True),
    ],
)
def test_holidays_and_unused_days_give_no_warning_but_another_month_does(keys, warned):
    assert ("so the history" in warnings_of(**keys)) == warned


def test_solvency_on_a_grouped_book_says_that_it_is_understated():
    keys = {"stress.standard": ["solvency"], "strategies": [{"name": "d", "type": "delta"}]}
    keys |= {"simulation": {"paths": 4, "horizon": 0.25}}
    for most, warned in ((4, False), (1, True)):
        book = of_book(made_up(4), keys, max_cohorts=most)
        warnings = stress(book, report=False).manifest["warnings"]
        assert any("understated" in warning for warning in warnings) == warned
