"""Whole runs on history and on scenario files."""

import numpy as np
import polars as pl
import pytest

from backtest.runner.running import run
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study

FILES = {"equity": "yahoo_GSPC_1927_2020.csv", "vix": "VIX_History.csv", "rate": "DGS3MO.csv"}
DAILY = {"hedge.rebalances_per_year": 252}


@pytest.fixture
def backtest(tmp_path_factory):
    def run_with(overrides, study="gmab", report=False):
        folder = tmp_path_factory.mktemp("observed") / "run"
        return run(load_study(bundled_study(study), overrides), folder, report=report), folder

    return run_with


@pytest.fixture
def history(shared):
    return {key: shared(f"data/{name}") for key, name in FILES.items()}


def by_strategy(frame, figure):
    return dict(frame.group_by("strategy").agg(figure).iter_rows())


def test_the_financial_crisis_replayed_daily(backtest, history):
    period = {"start": "2007-10-09", "end": "2012-10-09"}
    result, folder = backtest({"market.history": history | period, **DAILY}, report=True)
    ledger = result.ledger()
    assert ledger["date"].n_unique() == 1262
    swings = by_strategy(ledger, pl.col("pnl").std())
    assert swings["unhedged"] > swings["delta"] > swings["delta-rho"] > 10 * swings["full"]
    assert by_strategy(ledger, pl.col("unexplained").std())["delta-rho"] < 0.04 * swings["delta-rho"]

    autumn = ledger.filter(pl.col("date").is_between(pl.date(2008, 9, 1), pl.date(2008, 10, 31)))
    offset = by_strategy(autumn, -pl.col("hedge_pnl").sum() / pl.col("liability_pnl").sum())
    assert offset["unhedged"] == pytest.approx(0, abs=1e-9)
    assert 0.1 < offset["delta"] < offset["delta-rho"] < 0.8 < offset["full"] < 1.25
    assert "assumed dividend yield" in (folder / "report.html").read_text("utf-8")


def test_rolling_five_year_backtests_start_in_every_month(backtest, history):
    result, _ = backtest({"market.history": history | {"mode": "rolling"}, "simulation.horizon": 5})
    paths = result.paths()
    assert set(by_strategy(paths, pl.len()).values()) == {312}
    spread = by_strategy(paths, pl.col("pnl").std())
    assert spread["unhedged"] > spread["delta"] > spread["delta-rho"] > spread["full"]

    # Unhedged P&L hardly depends on the dates between, so a window must match its own replay.
    single, _ = backtest({"market.history": history | {"start": "2008-01-02"}, "simulation.horizon": 5})
    window = paths.filter(strategy="unhedged", path=18 * 12)["pnl"].item()
    assert window == pytest.approx(single.paths().filter(strategy="unhedged")["pnl"].item(), abs=0.01)


def test_simulated_paths_saved_as_a_long_table_give_the_same_results(backtest):
    keys = {"simulation.paths": 20, "contract.term": 2, "hedge.rebalances_per_year": 12}
    # A table's cash accrues at each step's opening rate, which is exact only if the rate is constant.
    keys |= {"market.rate.sigma": 0.0, "market.rate.theta": 0.03}
    simulated, _ = backtest(keys)
    table = simulated.monthly().filter(strategy="full").select("path", "time", "index", "rate", "variance")
    replayed, _ = backtest({**keys, "market.scenarios.table": table})
    assert np.allclose(replayed.paths()["pnl"], simulated.paths()["pnl"], atol=1e-9)


def test_the_academy_s_scenarios_drive_a_run(backtest, shared):
    files = {"equity": shared("data/airg_US.csv"), "money": shared("data/airg_MONEY.csv")}
    paths = backtest({"market.scenarios": files, "contract.term": 3})[0].paths()
    spread = by_strategy(paths, pl.col("pnl").std())
    assert len(paths) == 4 * 200
    assert spread["unhedged"] > spread["delta"] > spread["full"]


def test_the_bundled_study_of_2008_needs_no_files(backtest):
    pytest.importorskip("arch.data")
    result, _ = backtest({}, "crisis-2008")
    pnl = by_strategy(result.paths(), pl.col("pnl").sum())
    assert str(result.ledger()["date"].max()) == "2008-12-31"
    assert pnl["unhedged"] < pnl["delta"] < pnl["full, static Greeks"] < pnl["full"]
