"""`stored_run` is what version 0.1.0 wrote. Later versions must open it: mend the code, never the folder."""

import shutil
from pathlib import Path

import pytest
from pytest import approx

import backtest
import results

STORED = Path(__file__).with_name("stored_run")


@pytest.fixture(scope="module")
def run():
    return results.load(STORED)


@pytest.mark.parametrize(
    ("table", "shape", "column", "total"),
    [
        ("paths", (200, 22), "pnl", 1.30839184),
        ("monthly", (78, 45), "hedge_pnl", 58.9557652),
        ("ledger", (78, 66), "put_held", 26.6567884),
        ("gimmel_map", (732, 3), "gimmel", 0.529042562),
        ("statutory", (28, 22), "reserve", 421.852264),
    ],
)
def test_its_tables_hold_their_figures(run, table, shape, column, total):
    frame = run.table(table, pandas=True)
    assert (frame.shape, frame[column].sum()) == (shape, approx(total))


def test_its_summary_and_its_stress_test_hold_theirs(run):
    summary = run.summary
    assert (run.strategies, summary["lead"]["strategy"]) == (["delta", "full"], "full")
    assert summary["strategies"]["full"]["std"] == approx(0.29637121)
    assert summary["strategies"]["delta"]["cte95"] == approx(8.3130917)
    assert summary["statutory"]["reserve"]["strategies"]["full"]["cte70_best_efforts"] == approx(3.7602789)
    stressed = results.load_stress(STORED / "stress").table().filter(strategy="full", measure="revaluation")
    assert stressed["value"].to_list() == approx([0, 0.12481987, -0.06552484])


def test_its_report_is_built_again(tmp_path):
    copy = shutil.copytree(STORED, tmp_path / "run")
    results.write_report(copy)
    page = (copy / "report.html").read_text("utf-8")
    assert "“full” leaves the least risk: a standard deviation of 0.296" in page
    assert "the largest day-one loss is 0.0655" in page
    assert all(f"<h2>{title}</h2>" in page for title in ("Hedge effectiveness", "Statutory view"))


def test_it_compares_with_a_run_of_its_study_today(run, tmp_path):
    assert backtest.load_study(STORED / "manifest.json").lapse.slope == 6
    today = backtest.run(STORED / "study.toml", tmp_path, report=False)
    comparison = results.compare(STORED, today)
    assert comparison["strategies"]["delta"]["a"]["std"] == approx(3.170, abs=5e-4)
    assert comparison["warnings"] == []
