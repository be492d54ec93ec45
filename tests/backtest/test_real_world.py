"""Runs, reserves and calibrations in a market with curves and implied volatilities of its own."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

import backtest
from backtest.calibration import calibrate_curve, calibrate_history
from backtest.engine.plan import prepare
from backtest.engine.realism import realism, realism_warnings
from backtest.inputs.paths import path_source
from backtest.study.bundled import bundled_study
from market_data.world.real_world import PRESETS

COARSE = {"moneyness_step": 0.04, "variance_nodes": 10, "rate_nodes": 5}
US = {"market.real_world.preset": "us"}


def study(name="gmab_curve", **keys):
    usual = {"contract.term": 3, "valuation": COARSE, "simulation": {"paths": 24, "horizon": 1.25}}
    return backtest.load_study(
        bundled_study(name), usual | {k.replace("__", "."): v for k, v in keys.items()}
    )


def unsolved(study):
    return prepare([study], lambda solve, problems: [None] * len(problems))


def moves(**keys):
    plan = unsolved(study("gmab", **keys))
    found = realism(plan)
    return found, " ".join(realism_warnings(plan, found))


def test_the_preset_moves_as_the_us_market_did():
    found, warnings = moves(**US)
    for key, real in found["history"].items():
        limit = (
            0.001 if key[-2].isdigit() and "yield" in key else 0.1 if "correlation" in key else 0.15 * real
        )
        assert found["simulated"][key] == approx(real, abs=limit), key
    assert not warnings


def test_one_key_makes_shares_and_bonds_fall_together():
    found, _ = moves(**US, market__real_world__curve__equity_correlation=-0.3)
    assert found["simulated"]["equity_rate_correlation"] == approx(-0.26, abs=0.1)
    assert found["simulated"]["yield_30y"] == approx(0.0085, abs=0.001)


def test_the_models_own_world_is_called_too_quiet_where_strategies_differ_on_rates():
    found, warnings = moves()
    assert found["simulated"]["yield_30y"] == approx(0.0017, abs=3e-4)
    assert found["negative_rates"] is None
    assert "ranking of these strategies is unreliable" in warnings
    assert 'preset = "us"' in warnings
    assert not moves(strategies=[{"name": name, "type": name} for name in ("delta_rho", "augmented")])[1]


def test_negative_rates_are_counted():
    found, warnings = moves(**US, market__curve={"tenors": [1], "zero_rates": [0.0]})
    assert found["negative_rates"]["yield_10y_share"] == approx(0.48, abs=0.06)
    assert "The ten-year yield is negative on" in warnings


def test_a_run_opens_at_todays_value_books_it_well_and_repeats_on_any_workers():
    crash = [{"at": 0.5, "equity": -0.1, "variance": 0.05, "curve": {"tenors": [1], "changes": [-0.005]}}]
    keys = US | {"strategies": [{"name": "delta-rho", "type": "delta_rho"}], "hedge.rebalances_per_year": 24}
    keys |= {"market.shocks": crash, "contract.term": 2, "simulation.horizon": 0.75}
    run = backtest.run(study(**keys), report=False, workers=1)
    today = backtest.value(study(contract__term=2)).dynamic["value"]
    assert run.manifest["opening"]["dynamic"]["value"] == approx(today, abs=0.02)
    assert run.table("valuation_check")["error"].abs().max() < 0.15
    lines = run.summary["strategies"]["delta-rho"]
    assert lines["lines"]["unexplained"]["std"] < 0.1 * lines["std"]
    again = backtest.run(study(**keys), report=False, workers=2, chunk_size=13)
    assert again.table("paths").equals(run.table("paths"))


def test_a_crash_with_a_fall_in_yields_is_explained():
    crash = {"equity": -0.25, "curve": {"tenors": [1], "changes": [-0.015]}}
    keys = {"contract.term": 5, "simulation": {"paths": 4, "horizon": 0.001, "steps_per_year": 1000}}
    keys |= {"strategies": [{"name": "none", "type": "unhedged"}], "market.shocks": [crash]}
    paths = backtest.run(study(**US, **keys), report=False).table("paths")
    assert (paths["unexplained"] / paths["pnl"]).abs().max() < 0.02


def test_a_vega_limit_without_options_is_warned_of():
    strategies = [{"name": name, "type": name, "limits": {"vega": 0.1}} for name in ("delta", "augmented")]
    warnings = " ".join(unsolved(study(strategies=strategies)).warnings)
    assert "strategies.delta.limits.vega has no effect" in warnings
    assert "strategies.augmented.limits.vega" not in warnings


def test_a_path_that_leaves_the_grid_is_checked_on_a_wider_one():
    keys = {"contract.term": 1, "simulation": {"paths": 4, "horizon": 0.25}, "hedge.rebalances_per_year": 12}
    keys |= {"strategies": [{"name": "none", "type": "unhedged"}], "market.shocks": [{"variance": 1.0}] * 4}
    run = backtest.run(study(**US, **keys), report=False)
    errors = run.table("valuation_check")["error"].abs()
    assert errors.is_finite().all()
    assert errors.max() > 0.15
    assert any("That is above 0.15" in warning for warning in run.manifest["warnings"])


@pytest.mark.parametrize(
    "contract", [{}, {"lapse": {"model": "option_value", "base": 0.1, "low": 0.0, "high": 0.5}}]
)
def test_the_nested_reserve_opens_at_the_runs_own(contract):
    keys = {"contract.term": 1.5, "contract.events_per_year": 2, "hedge.rebalances_per_year": 12, **contract}
    keys |= {"simulation": {"paths": 2500}, "strategies": [{"name": "none", "type": "unhedged"}]}
    run = backtest.run(study(**US, **keys, statutory={"paths": 1, "inner_paths": 2500}), report=False)
    opening = run.table("statutory").row(0, named=True)
    outer = run.summary["statutory"]["reserve"]["strategies"]["none"]
    error = np.hypot(opening["reserve_error"], outer["cte70_adjusted_error"])
    assert opening["reserve"] == approx(outer["cte70_adjusted"], abs=3 * error)


def test_keys_that_the_factors_replace_are_warned_of():
    keys = US | {"market.real_world.rate.theta": 0.01, "market.real_world.variance.initial": 0.02}
    warnings = " ".join(unsolved(study(**keys)).warnings)
    assert "real_world.rate.theta has no effect, as market.real_world.curve takes its place" in warnings
    assert "real_world.variance.initial has no effect" in warnings


@pytest.fixture(scope="module")
def made_up_history():
    """Twenty-five years of one path, as a user's files would hold them."""
    days = np.arange("1990-01-01", "2015-01-01", dtype="datetime64[D]")
    days = days[np.is_busday(days)]
    curve = PRESETS["us"]["curve"] | {"volatilities": [0.005, 0.006, 0.004], "equity_correlation": -0.3}
    keys = {"market.real_world": {"preset": "us", "curve": curve}, "market.rate.initial": 0.06}
    source = path_source(backtest.load_study(bundled_study("gmab"), keys), 25)
    markets = list(source.walk(np.arange(len(days)) / 261, np.arange(1)))
    tenors = np.array([0.25, 1, 2, 5, 10, 20, 30])
    zeros = np.array([market.terms.curve.zero_rates.at(tenors)[:, 0] for market in markets]).T
    yields = {f"{12 * tenor:g} Mo": 100 * rates for tenor, rates in zip(tenors, zeros, strict=True)}
    vix, half_year = 100 * np.array([market.terms.volatility.volatilities for market in markets])[:, :, 0].T
    return {
        "equity": pl.DataFrame({"Date": days, "Close": [market.index[0] for market in markets]}),
        "vix": pl.DataFrame({"Date": days, "Close": vix}),
        "volatility": [{"file": pl.DataFrame({"Date": days, "Close": half_year}), "tenor": 0.5}],
        "curve": pl.DataFrame({"Date": days, **yields}),
        "curve_quoting": "continuous", "dividend_yield": 0.0, "rate_unit": "percent",
    }  # fmt: skip


def test_a_calibration_recovers_the_world_that_made_its_history(made_up_history):
    found = calibrate_history(**made_up_history)
    fitted = {key.removeprefix("market.real_world."): each.value for key, each in found.estimates.items()}
    assert fitted["curve.volatilities"] == approx([0.005, 0.006, 0.004], rel=0.06)
    assert fitted["curve.correlations"] == approx(PRESETS["us"]["curve"]["correlations"], abs=0.06)
    assert fitted["curve.equity_correlation"] == approx(-0.3, abs=0.1)
    # These come back about 0.06 too weak, as the manual says.
    with_index = PRESETS["us"]["volatility"]["equity_correlations"]
    assert fitted["volatility.equity_correlations"] == approx(with_index, abs=0.1)
    for key, share in (("volatilities", 0.2), ("long_run", 0.12), ("after_jump", 0.2)):
        assert fitted[f"volatility.{key}"] == approx(PRESETS["us"]["volatility"][key], rel=share), key
    written = backtest.load_study(bundled_study("gmab"), found.overrides)
    assert written.market.real_world.rate == written.market.rate
    assert "market.real_world.rate.theta" in found.estimates


def test_the_preset_is_what_the_calibration_gives(shared):
    files = {"equity": "SP500TR", "vix": "VIX_History_2026", "curve": "yield-curve-rates-1990-2024"}
    found = calibrate_history(
        **{key: shared(f"data/{name}.csv") for key, name in files.items()},
        volatility=[{"file": shared("data/VIX6M_History.csv"), "tenor": 0.5}],
        start="2008-01-02", end="2023-12-29",
    )  # fmt: skip
    for table, keys in PRESETS["us"].items():
        for key, value in keys.items():
            assert found.estimates[f"market.real_world.{table}.{key}"].value == approx(value, rel=0.01), key
    rate = backtest.load_study(bundled_study("gmab"), found.overrides).market.rate
    assert rate.sigma * rate.initial**0.5 * rate.bond_terms(30)[1] / 30 > 0.005


def test_a_curve_of_one_day_says_that_it_leaves_long_yields_still():
    curve = pl.DataFrame({"maturity": [1, 2, 5, 10, 30], "par yield": [1.5, 1.9, 2.8, 3.4, 3.7]})
    assert any(
        "calibrate history" in warning for warning in calibrate_curve(curve, rate_unit="percent").warnings
    )


def test_vix_futures_on_the_vix_alone_are_warned_of(made_up_history):
    def warnings(*left_out):
        history = {key: value for key, value in made_up_history.items() if key not in left_out}
        entry = {"name": "vix", "type": "match", "params": {"delta": "index", "vega": "vix"}}
        keys = {"market.history": history, "instruments.vix": {"type": "vix_future"}, "strategies": [entry]}
        return " ".join(unsolved(study("gmab", **keys)).warnings)

    assert "misses the cost of rolling VIX futures" in warnings("volatility")
    assert "misses the cost of rolling VIX futures" not in warnings()
