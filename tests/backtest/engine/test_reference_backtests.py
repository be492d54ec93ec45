"""The benchmark studies against an independent run, and how their errors shrink with the step."""

import numpy as np
import pytest

from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study

STATIC = {"name": "static", "type": "augmented", "greeks": "static"}
FULL = [{"name": "full", "type": "augmented"}]


@pytest.fixture(scope="module")
def benchmark(simulated):
    study = load_study(bundled_study("gmab"))
    return simulated(load_study(study, {"strategies": [*study.origin[0]["strategies"], STATIC]}))


@pytest.mark.parametrize(
    ("strategy", "mean", "std", "cte95"),
    [
        ("unhedged", 6.1, 12.8, 35),
        ("delta", 0, 3.37, 9.0),
        ("delta-rho", 0, 2.67, 6.4),
        ("full", 0, 0.256, 0.60),
        ("static", 0.8, 2.9, 9.6),
    ],
)
def test_the_benchmark_meets_the_independent_run(benchmark, strategy, mean, std, cte95):
    pnl = benchmark[strategy]["pnl"]
    assert pnl.mean() == pytest.approx(mean, abs=0.05 + 4 * std / 100)
    assert pnl.std() == pytest.approx(std, rel=0.05)
    assert -np.sort(pnl)[:500].mean() == pytest.approx(cte95, rel=0.05)


def test_the_lines_meet_it_and_little_is_unexplained(benchmark):
    lines = benchmark["delta-rho"]
    found = [lines[line].std() for line in ("vega", "gamma", "gimmel", "unexplained")]
    assert found == pytest.approx([2.55, 0.455, 0.217, 0.067], rel=0.05)
    assert lines["unexplained"].std() <= 0.04 * lines["pnl"].std()


@pytest.mark.parametrize("name", ["gmab", "glwb"])
def test_the_full_hedges_error_falls_like_the_root_of_the_step(small_study, simulated, name):
    coarse, fine = (
        simulated(small_study(name, strategies=FULL, simulation__paths=1500, hedge__rebalances_per_year=n))[
            "full"
        ]
        for n in (48, 192)
    )
    assert fine["pnl"].std() / coarse["pnl"].std() == pytest.approx(0.5, abs=0.08)
    assert fine["unexplained"].std() < 0.45 * coarse["unexplained"].std()


def test_ratchet_dates_leave_little_unexplained(small_study, simulated):
    ledger = simulated(small_study("glwb", strategies=FULL, simulation__paths=600), ledger=600)["full"]
    on_ratchets = np.isin(ledger["step"][0], [52, 104])
    assert (np.diff(ledger["benefit_base"] / ledger["in_force"])[:, on_ratchets[1:]] > 1).mean() > 0.2
    variance = ledger["unexplained"].var(axis=0)
    assert variance[on_ratchets].sum() < 0.02 * ledger["pnl"].sum(axis=1).var()
