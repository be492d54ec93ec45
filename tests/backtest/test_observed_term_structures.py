"""Replays and scenarios that are valued on each date's curve and volatilities."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
from pytest import approx

import backtest
from backtest.engine import valuation_check
from backtest.engine.accounts import Accounts
from backtest.engine.plan import prepare
from backtest.engine.simulation import unhedged_dates
from backtest.inputs.paths import path_source
from backtest.inputs.policies import cohorts_of
from backtest.study.bundled import bundled_study
from market_data import InputError
from results.display.answer import answer

COARSE = {"moneyness_step": 0.04, "variance_nodes": 10, "rate_nodes": 6}
HEDGES = [{"name": kind, "type": kind} for kind in ("delta_rho", "augmented")]
TENORS = {"3 Mo": 0.25, "2 Yr": 2, "10 Yr": 10, "30 Yr": 30}


@pytest.fixture(scope="module")
def market():
    """Three made-up years: a curve that twists and goes negative, two volatilities, and a fund."""
    days = pl.date_range(date(2001, 1, 1), date(2003, 12, 31), eager=True)
    days = days.filter(days.dt.weekday() < 6)
    noise = np.random.default_rng(5).standard_normal((6, len(days)))
    walk = noise.cumsum(axis=1)
    yields = {
        name: -0.9 + years**0.5 * (0.5 + 0.004 * walk[1]) + 0.02 * walk[2] for name, years in TENORS.items()
    }
    six_months = 22 * np.exp(0.01 * walk[3])
    return pl.DataFrame(
        {
            "Date": days,
            "index": 100 * np.exp(0.012 * walk[0]),
            "fund": 10 * np.exp(0.7 * 0.012 * walk[0] + 0.002 * walk[4]),
            "vix": six_months * (1 + 0.2 * np.sin(0.1 * walk[5])),
            "six": six_months,
        }
        | yields
    )


def study(market, history=(), **changes):
    files = {
        "equity": market.select("Date", "index"),
        "vix": market.select("Date", "vix"),
        "curve": market.select("Date", *TENORS),
        "volatility": [{"file": market.select("Date", "six"), "tenor": 0.5}],
        "dividend_yield": 0.0,
        "start": "2002-01-02",
    }
    keys = {"contract.term": 3, "contract.events_per_year": 2, "lapse.rate_slope": 30.0, "valuation": COARSE}
    keys |= {"strategies": HEDGES, "simulation.horizon": 0.6, "hedge.rebalances_per_year": 252}
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return backtest.load_study(
        bundled_study("gmab"), keys | {"market.history": files | dict(history)} | changes
    )


@pytest.fixture(scope="module")
def replayed(market, tmp_path_factory):
    return backtest.run(study(market), tmp_path_factory.mktemp("run"))


def test_validate_accepts_the_hedge_ratios_that_value_gives(market):
    observed, state = study(market), {"time": 0.7, "index": 90.0}
    held = backtest.value(observed, **state).hedge_ratios["dynamic"]
    row = state | {"index_units": held.index, "puts": held.puts, "bonds": held.bonds, "cash": held.cash}
    assert backtest.validate(observed, against=pl.DataFrame([row])).failures == []


def test_the_booked_value_is_that_of_a_fresh_valuation_on_the_days_market(market, replayed):
    # On a contract date, as between them a run's account and count have not yet borne fees and lapses.
    row = replayed.ledger().filter(strategy="delta_rho", time=0.5).row(0, named=True)
    day = market.filter(Date=row["date"])
    keys = {
        "market.history": None,
        "market.curve": {"file": day.select("Date", *TENORS)},
        "market.volatility": {"tenors": [30 / 365, 0.5], "vols": [day["vix"][0] / 100, day["six"][0] / 100]},
        "market.rate.initial": max(row["rate"], 0.0),
        "market.variance.initial": row["variance"],
        "contract.account": row["account"] / row["in_force"],
        "contract.policies": row["in_force"],
        "contract.years_in_force": row["time"],
    }
    fresh = backtest.value(study(market), keys).dynamic
    assert row["liability"] == approx(fresh["value"], abs=0.01)
    assert [row["liability_rho"], row["liability_parallel_rho"]] == approx([fresh["parallel_rho"]] * 2, 0.005)
    assert row["liability_key_rate_rho_2y"] + row["liability_key_rate_rho_5y"] < 0.9 * row["liability_rho"]
    assert row["liability_partial_vega_0.5y"] == approx(fresh["partial_vega"][1], 0.03)


def test_the_lines_explain_a_replay_and_the_run_measures_its_own_error(replayed):
    ledger = replayed.ledger().filter(strategy="delta_rho")
    assert ledger["unexplained"].std() < 0.1 * ledger["pnl"].std()
    assert ledger["unexplained"].std() < 0.3 * min(ledger["curve_basis"].std(), ledger["vega"].std())
    assert ledger["volatility_basis"].std() > 0
    check = replayed.table("valuation_check")
    assert set(check["what"]) == {"liability", "put"}
    assert 0 < check["error"].abs().max() < 0.02
    assert not any("solving afresh" in warning for warning in replayed.manifest["warnings"])
    assert not any("Long rates are modelled" in sentence for sentence in answer(replayed.summary))


@pytest.mark.parametrize("with_curve", [True, False])
def test_a_stress_test_on_observed_volatilities_measures_its_error_too(market, with_curve):
    history = {} if with_curve else {"curve": None, "rate": market.select("Date", "2 Yr")}
    short, sweep = study(market, history, simulation__horizon=0.05), {"hedge.costs.index": [0.001]}
    test = backtest.stress(short, None, {"stress.sweep": sweep}, report=False)
    assert any("solving afresh" in note for note in test.manifest["notes"])


def test_cohorts_solved_side_by_side_give_the_same_bits(market, simulated, monkeypatch):
    starts = [{"deferral": 0, "share": 0.5}, {"deferral": 1, "share": 0.5}]
    glwb = {"type": "glwb", "age": 80, "term": 3, "withdrawal_rate": 0.2, "starts": starts}
    mixed = backtest.load_study(
        study(market, simulation__horizon=0.2, strategies=HEDGES[:1]).model_dump(exclude_unset=True)
        | {"contract": glwb | {"account": 100, "benefit_base": 100}}
        | {"mortality": {"model": "makeham", "a": 0.00022, "b": 2.7e-6, "c": 1.124}}
    )
    together = simulated(mixed)["delta_rho"]["pnl"]
    monkeypatch.setattr(Accounts, "solve_for", lambda *_: None)
    assert together.any() and np.array_equal(together, simulated(mixed)["delta_rho"]["pnl"])


def test_negative_yields_are_kept(replayed):
    ledger = replayed.ledger().filter(strategy="delta_rho")
    assert ledger["rate"].min() < 0
    assert np.diff(np.log(ledger["money"])) == approx(ledger["rate"][:-1] * np.diff(ledger["time"]))


def test_the_rho_test_counts_the_whole_rate_result(replayed):
    months = replayed.monthly().filter(pl.col("month") > 0, strategy="delta_rho")
    hedge, liability = (
        months[f"{s}_from_rho"] + months[f"{s}_from_curve_basis"] for s in ("hedge", "liability")
    )
    found = replayed.summary["effectiveness"]["strategies"]["delta_rho"]["retrospective"]["rho"]
    assert found["cumulative_offset"]["hedge"] == approx(hedge.sum())
    assert found["cumulative_offset"]["liability"] == approx(-liability.sum())
    assert hedge.sum() != approx(months["hedge_from_rho"].sum(), 0.01)


def test_a_wrong_approximation_is_warned_of(market, monkeypatch):
    monkeypatch.setattr("market_data.pricing.grid.surface.LEVEL_STEP", 0.25)
    plan = prepare([study(market, contract__term=20, simulation__horizon=0.05, strategies=HEDGES[:1])])
    _, (warning,) = valuation_check.check_findings(valuation_check.valuation_check(plan, map))
    assert "above 0.15" in warning


def test_a_changed_future_changes_no_earlier_trade(market, replayed, simulated):
    later = pl.col("Date") > date(2002, 4, 15)
    moved = {
        name: pl.when(later).then(pl.col(name) * 1.3 + 2).otherwise(name) for name in (*TENORS, "six", "vix")
    }
    other = simulated(study(market.with_columns(**moved)), ledger=1)["augmented"]
    ledger = replayed.ledger().filter(strategy="augmented")
    same = (ledger["date"] <= date(2002, 4, 15)).to_numpy()
    for column in ("put_held", "bond_held", "index_held"):
        assert np.array_equal(other[column][0, same], ledger[column].to_numpy()[same])
        assert not np.allclose(other[column][0, ~same], ledger[column].to_numpy()[~same])


@pytest.mark.parametrize("mode", ["rolling", "bootstrap"])
def test_many_paths_are_accurate_and_do_not_depend_on_their_chunks(market, mode, tmp_path):
    history = {"mode": mode, "start": "2001-01-02", "block_months": 2}
    many = study(market, history, simulation__horizon=0.1, simulation__paths=8, contract__term=1)
    whole, split = (backtest.run(many, tmp_path / str(n), chunk_size=n, report=False) for n in (8, 5))
    assert whole.paths().equals(split.paths())
    assert whole.table("valuation_check")["error"].abs().max() < 0.03


def test_a_replay_without_a_curve_says_so_in_its_headline(market, tmp_path):
    history = {"curve": None, "volatility": [], "rate": market.select("Date", "3 Mo")}
    run = backtest.run(study(market, history, simulation__horizon=0.1), tmp_path, report=False)
    assert "ranking of rate hedges unreliable" in " ".join(answer(run.summary))


def test_a_real_fund_is_estimated_from_earlier_prices_alone(market, simulated):
    def with_fund(frame):
        funds = [
            {"file": frame.select("Date", "fund"), "weight": 0.5},
            {"file": frame.select("Date", "index"), "weight": 0.5},
        ]
        history = {"funds": funds, "fund_estimation_years": 1, "curve": None, "volatility": []}
        return study(frame, history | {"rate": frame.select("Date", "2 Yr")}, contract__events_per_year=1)

    fund = cohorts_of(with_fund(market))[0].contract.fund
    assert (fund.beta, fund.tracking_error) == (approx(0.85, abs=0.04), approx(0.001 * 261**0.5, 0.3))
    spoilt = market.with_columns(fund=pl.when(pl.col("Date") > date(2002, 1, 2)).then(7).otherwise("fund"))
    assert cohorts_of(with_fund(spoilt))[0].contract.fund == fund

    ledger = simulated(with_fund(market), ledger=1)["augmented"]
    days = market.filter(pl.col("Date").is_in(ledger["date"][0].tolist())).select("fund", "index").to_numpy()
    assert ledger["account"][0, len(days) - 2] == approx(
        100 * (days[1:-1] / days[:-2]).mean(axis=1).prod(), 1e-3
    )
    assert ledger["unexplained"].std() < 0.3 * ledger["fund_basis"].std()


@pytest.mark.parametrize(
    ("history", "changes", "message"),
    [
        (
            lambda m: {"curve": m.select("Date", *TENORS)[:300], "end": "2003-01-01"},
            {},
            "ends on 2002-02-22, before",
        ),
        (lambda m: {"curve": m.select("Date", "10 Yr", DGS10=pl.col("2 Yr"))}, {}, "both for 10 years"),
        (
            lambda m: {"volatility": [{"file": m.select("Date", "six"), "tenor": 0.08}]},
            {},
            "two volatility indices",
        ),
        (lambda m: {"funds": [{"file": m.select("Date", "fund"), "weight": 0.6}]}, {}, "add up to 0.6"),
        (
            lambda m: {"funds": [{"file": m.select("Date", "fund")}]},
            {},
            "lower market.history.fund_estimation_years",
        ),
        (
            lambda m: {"curve": None, "rate": m.select("Date", "3 Mo")},
            {"market__curve": {"tenors": [1], "zero_rates": [0.0]}},
            "a replay needs each day's",
        ),
    ],
)
def test_unusable_histories_are_refused(market, history, changes, message):
    with pytest.raises(InputError, match=message):
        prepare([study(market, history(market), **changes)])


@pytest.mark.parametrize(
    ("history", "warning"),
    [
        (lambda m: {"curve": m.select("Date", *TENORS)[:300]}, "so the history stops there"),
        (lambda m: {"curve": m.select("Date", "3 Mo", "2 Yr")}, "quoted only to 2 years"),
        (lambda m: {"vix": m.select("Date", pl.col("vix") * 3)}, "negative forward variance"),
    ],
)
def test_a_treatment_of_the_data_is_warned_of(market, history, warning):
    plan = prepare([study(market, history(market))], lambda solve, problems: [None] * len(problems))
    assert any(warning in given for given in plan.warnings)


def scenario_yields(months):
    """Shape (tenors, scenarios, months)."""
    trend = np.multiply.outer([-1, 0, 1], np.arange(months + 1) / 4000)
    return np.array([0.001 * years + (1 + 1 / years) * trend for years in (0.25, 2, 10, 30)])


def test_scenarios_carry_yields_in_either_layout(tmp_path, simulated):
    yields, wealth = scenario_yields(6), np.exp(np.multiply.outer([0.02, -0.03, 0.01], np.arange(7)))
    for name, values in zip(["US", "UST_3m", "UST_2y", "UST_10y", "long"], [wealth, *yields], strict=True):
        np.savetxt(tmp_path / f"{name}.csv", values, delimiter=",")
    listed = [str(tmp_path / f"UST_{name}.csv") for name in ("10y", "3m", "2y")]
    academy = {"equity": str(tmp_path / "US.csv"), "values": "cumulative"}
    academy["yields"] = [*listed, {"file": str(tmp_path / "long.csv"), "tenor": 30}]
    scenario, month = np.indices(wealth.shape).reshape(2, -1)
    columns = {name: own.ravel() for name, own in zip(TENORS, yields, strict=True)}
    table = pl.DataFrame({"scenario": scenario, "month": month, "index": wealth.ravel(), **columns})
    keys = {"contract.term": 2, "valuation": COARSE, "strategies": HEDGES[:1], "hedge.bond.tenor": 2.0}
    studies = [
        backtest.load_study(bundled_study("gmab"), keys | {"market.scenarios": own})
        for own in (academy, {"table": table})
    ]
    first, second = (simulated(own, ledger=3)["delta_rho"] for own in studies)
    assert first["pnl"] == approx(second["pnl"], abs=1e-9)
    assert first["rate"] == approx(4 * np.log1p(yields[0] / 4))
    assert first["bond_price"][0, 0] == approx(np.exp(-2 * 0.002), 1e-5)
    assert first["rate"].min() < 0 < np.abs(first["curve_basis"]).max()


@pytest.fixture(scope="module")
def files(shared):
    return lambda **names: {key: shared(f"data/{name}.csv") for key, name in names.items()}


def test_the_glwb_of_2009_to_2014_on_each_days_treasury_curve(files):
    history = files(
        equity="yahoo_GSPC_1927_2020", vix="VIX_History", rate="DGS3MO", curve="yield-curve-rates-1990-2024"
    )
    keys = {
        "market.history": history | {"start": "2009-12-31", "end": "2014-12-31"},
        "strategies": HEDGES[:1],
    }
    plan = prepare(
        [backtest.load_study(bundled_study("glwb"), keys | {"valuation": {"moneyness_step": 0.025}})]
    )
    year_ends = plan.timeline.calendar(1) | {plan.timeline.last}
    dates = unhedged_dates(plan, np.zeros(1, np.int64))
    booked = [
        block.value_in(block.case.booked, replace(block.accounts.market))[0]
        for step, block in dates
        if step in year_ends
    ]
    assert booked == approx([-2.94, -2.62, 3.49, 1.31, -3.63, -0.39], abs=0.15)


@pytest.mark.parametrize(
    ("name", "day", "ten_years"),
    [
        ("jgbcme_all", "2016-07-27", -0.0029),
        ("FED-SVENY", "2016-07-27", 0.0158),
        ("FRB_H15", "2016-07-27", 0.0155),
    ],
)
def test_downloaded_curves_as_they_come(files, name, day, ten_years):
    history = files(equity="SP500TR", curve=name) | {"start": day, "end": "2018-12-31"}
    source = path_source(backtest.load_study(bundled_study("gmab"), {"market.history": history}), 1.0)
    first = next(source.walk(np.zeros(1), np.zeros(1, np.int64)))
    assert first.terms.curve.zero_rates.at(np.array([10.0]))[0, 0] == approx(ten_years, abs=5e-4)
    assert (first.short_rate[0] < 0) == (name == "jgbcme_all")
