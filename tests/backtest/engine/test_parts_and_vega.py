"""The parts of `cross`, carry and roll-down, and parallel vega along paths."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

import backtest
from backtest.valuation.cohorts import cohort_valuations
from backtest.valuation.term_greeks import term_greeks
from market_data.pricing.exposure import Risks
from results.display.summary import attribution_table, strategy_table
from results.storage.columns import CROSS_PARTS
from strategies import Strategy

QUIET = {"report": False, "workers": 1}
UNHEDGED = {"name": "none", "type": "unhedged"}


def test_each_part_of_cross_is_its_greek_times_its_surprise(small_study, simulated):
    seen = []

    class Watching(Strategy):
        def target(self, view):
            seen.append(view.liability)
            return {}

    study = small_study(strategies=[{"name": "w", "type": Watching}])
    at, owed = simulated(study, ledger=200)["w"], seen[0]
    heston, cir, years = study.market.variance, study.market.rate, at["time"][0, 1]
    ds = at["index"][:, 1] / at["money"][:, 1] - 100
    dv = at["variance"][:, 1] - heston.expected(at["variance"][:, 0], years)
    dr = at["rate"][:, 1] - cir.expected(at["rate"][:, 0], years)
    by_hand = (
        owed.delta_rho * ds * dr,
        owed.vanna * (ds * dv - 100 * heston.rho * heston.sigma * heston.initial * years),
        owed.rate_convexity * (dr**2 - cir.sigma**2 * cir.initial * years) / 2,
        owed.vomma * (dv**2 - heston.sigma**2 * heston.initial * years) / 2 + owed.vega_rho * dv * dr,
    )
    for part, expected in zip(CROSS_PARTS, by_hand, strict=True):
        assert -at[part][:, 1] == approx(expected, abs=1e-12), part
    assert -at["cross"][:, 1] == approx(sum(by_hand), abs=1e-12)
    assert "carry" not in at


class Receiver(Strategy):
    instruments = ("swap",)

    def target(self, view):
        return {"swap": 100.0}


def on_curves(small_study, folder, rise):
    """A steep curve that rises in parallel by this much over a year."""
    times = np.arange(53) / 52
    table = {
        "scenario": 1,
        "time": times,
        "index": 100 * np.exp(0.01 * times),
        "variance": 0.04,
        "rate": 0.01 + rise * times,
    }
    yields = {0.25: 0.01, 1: 0.01, 2: 0.015, 5: 0.025, 10: 0.035, 30: 0.04}
    table |= {f"zero_{tenor:g}y": level + rise * times for tenor, level in yields.items()}
    pl.DataFrame(table).write_csv(folder / "curves.csv")
    return small_study(
        market__scenarios={"table": folder / "curves.csv"},
        instruments={"swap": {"type": "swap", "tenor": 7.0}},
        strategies=[UNHEDGED, {"name": "swap", "type": Receiver}],
        simulation__horizon=0.5,
        simulation__paths=1,
    )


def test_on_a_frozen_curve_all_is_carry(small_study, tmp_path):
    run = backtest.run(on_curves(small_study, tmp_path, 0.0), tmp_path / "run", **QUIET)
    none, swap = (run.paths().filter(strategy=name).row(0, named=True) for name in run.strategies)
    for totals in (none, swap):
        assert (totals["rho_move"], totals["curve_move"]) == approx((0, 0), abs=1e-6)
        assert totals["carry"] == approx(totals["rho"] + totals["curve_basis"], abs=1e-6)
    # The rest of the swap's gain is the convexity that it paid for and did not get.
    assert swap["carry"] - none["carry"] == approx(swap["hedge_pnl"], 0.03)
    assert abs(swap["curve_basis"] - none["curve_basis"]) > 0.05 * swap["hedge_pnl"]
    labels = [row[0] for row in attribution_table(run.summary, "swap").rows]
    assert {"Carry and roll-down", "Vanna", "of which cross terms"} <= set(labels) and "Rho" not in labels


def test_a_parallel_rise_is_a_market_move_and_leaves_carry_alone(small_study, simulated, tmp_path):
    frozen, rising = (
        {
            part: found["swap"][part][0] - found["none"][part][0]
            for part in ("carry", "rho_move", "curve_move")
        }
        for rise in (0.0, 0.02)
        for found in [simulated(on_curves(small_study, tmp_path, rise))]
    )
    assert rising["carry"] == approx(frozen["carry"], 0.1)
    # A seven-year swap at about 3% has a duration near 6.
    assert rising["rho_move"] == approx(-100 * 6 * 0.01, 0.1)
    assert rising["curve_move"] == approx(0, abs=1e-6)


@pytest.mark.parametrize("name", ["gmab_curve", "glwb"])
def test_vega_along_paths_is_that_of_solving_again(small_study, simulated, name):
    keys = {"contract__term": 12, "simulation__horizon": 0.75, "hedge__vega_tenors": [1, 3, 10]}
    study = small_study(name, **keys, strategies=[UNHEDGED], contract__events_per_year=1)
    at = simulated(study, ledger=2)["none"]
    for path, step in ((0, 0), (0, 20), (1, 35)):
        state = {key: float(at[key][path, step]) for key in ("time", "index", "variance", "rate")}
        risks = Risks(vega_tenors=(1.0, 3.0, 10.0)).including("vega_by_maturity")
        exact = term_greeks(cohort_valuations(study, **state), [study.lapse], risks)[0]["vega_by_maturity"]
        found = [at[f"liability_vega_by_maturity_{tenor}y"][path, step] for tenor in (1, 3, 10)]
        assert found == approx(exact, abs=0.025 * exact.max())
        assert at["liability_parallel_vega"][path, step] == approx(exact.sum(), 0.005)


def test_a_run_says_how_much_vega_each_strategy_leaves_open(small_study, tmp_path):
    instruments = {"var": {"type": "variance_swap", "tenor": 2.0}, "far": {"type": "put", "tenor": 5.0}}
    strategies = [
        {"name": name, "type": "match", "params": {"delta": "index", **params}}
        for name, params in {
            "delta": {},
            "spot": {"vega": "var"},
            "all": {"parallel_vega": "var"},
            "half": {"parallel_vega": "far", "vega_ratio": 0.5},
        }.items()
    ]
    shock = {"at": 0.0, "volatility": {"tenors": [0.25, 1, 2, 3, 5, 7, 10], "changes": [0.01] * 7}}
    keys = {
        "contract__term": 10,
        "simulation__horizon": 1 / 52,
        "market__shocks": [shock],
        "simulation__paths": 50,
    }
    run = backtest.run(small_study(**keys, instruments=instruments, strategies=strategies), tmp_path, **QUIET)
    left = {name: entry["vega_open"] for name, entry in run.summary["strategies"].items()}
    assert [left[name] for name in ("delta", "all", "half")] == approx([1, 0, 0.5], abs=0.01)
    assert left["spot"] > 0.5
    # A point on every maturity then costs each strategy what it left open.
    owed = run.manifest["opening"]["parallel_vega"]["liability"] / 100
    for name, share in left.items():
        loss = -run.paths().filter(strategy=name)["volatility_basis"].mean()
        assert loss == approx(share * owed, abs=0.04 * owed), name
    assert [row[-1] for row in strategy_table(run.summary).rows] == approx([1, *left.values()])
