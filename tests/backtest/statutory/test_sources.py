"""The statutory view and the effectiveness tests on each kind of market paths, and on a book."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from backtest import run
from backtest.cli import main
from backtest.study.bundled import bundled_study
from market_data import InputError
from results import load, plots

SMALL = {
    "valuation": {"moneyness_step": 0.05, "variance_nodes": 8, "rate_nodes": 4},
    "strategies": [{"name": "hedged", "type": "delta_rho"}],
    "simulation": {"paths": 3, "horizon": 1},
    "statutory": {"paths": 2, "inner_paths": 100},
}


def scenarios(folder, per_year):
    times = np.arange(per_year + 1) / per_year
    waves = [(path, time, np.sin(9 * time * path)) for path in (1, 2, 3) for time in times]
    rows = [(path, time, 100 + 9 * wave, 0.03 + wave / 100) for path, time, wave in waves]
    pl.DataFrame(rows, ["scenario", "time", "index", "rate"], orient="row").write_csv(folder / "paths.csv")
    return {"market.scenarios.table": str(folder / "paths.csv")}


def own_reserves(folder):
    rows = "".join(f"{quarter},{1e5 + 1e4 * quarter},100,9\n" for quarter in range(5))
    (folder / "own.csv").write_text(f"quarter,reserve,change_from_rates,duration\n{rows}")
    return {
        "statutory.reserve_file": str(folder / "own.csv"),
        "book.max_cohorts": 6,
        "book.check_policies": 0,
    }


def history(mode, start):
    return lambda folder: {"market.history.mode": mode, "market.history.start": start}


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("crisis-2008", history("rolling", "2007-10-15")),
        ("crisis-2008", history("bootstrap", "2002-01-15")),
        ("gmab", lambda folder: scenarios(folder, 12)),
        ("book", own_reserves),
    ],
    ids=["rolling", "bootstrap", "scenarios", "book"],
)
def test_income_discounts_to_the_pnl_and_the_reserve_released(name, keys, tmp_path):
    stored = run(bundled_study(name), tmp_path / "run", SMALL | keys(tmp_path), report=False)
    schedule = stored.table("statutory").filter(path=0, run_off=False)
    quarters = stored.monthly().filter(path=0)[::3]
    margin = (schedule["reserve"] - quarters["liability"]) / quarters["money"]
    income = (schedule["income_without_deferral"] / quarters["money"]).sum()
    assert income == approx(stored.paths()["pnl"][0] + margin[0] - margin[-1])
    assert (
        stored.summary["effectiveness"]["strategies"]["hedged"]["prospective"]["rho"]["offset"]["pass_rate"]
        == 1
    )


def test_on_history_the_command_shows_the_schedule_and_the_plots_have_dates(tmp_path, capsys):
    keys = [f"valuation.{key}={value}" for key, value in SMALL["valuation"].items()]
    options = [f"--set={key}" for key in (*keys, "statutory.inner_paths=100")]
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(bundled_study("crisis-2008")), f"--out={tmp_path}", "--no-report", *options])
    printed = capsys.readouterr().out
    assert "this run replays history" in printed and "Deferred hedge results" in printed
    for plot in (plots.deferred_balance, plots.statutory_income):
        days = plot(load(tmp_path)).axes[0].lines[0].get_xdata()
        assert (str(days[0]), str(days[4])[:7]) == ("2007-12-31", "2008-12")


def test_a_quarterly_market_is_refused_before_anything_is_simulated(tmp_path):
    with pytest.raises(InputError, match="at least 12 steps a year"):
        run(bundled_study("gmab"), tmp_path / "run", SMALL | scenarios(tmp_path, 4))
    assert not (tmp_path / "run").exists()
