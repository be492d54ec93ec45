"""`stored_run` is what version 0.1.0 wrote. Later versions must open it: fix the code, never the folder."""

import shutil
from pathlib import Path

import pytest
from pytest import approx

import backtest
import results
from results.display.stress_answer import first_table
from results.report.stress import stress_page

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
    assert "“full” leaves the least risk: a standard deviation of $0.30 (30 bp of account value)" in page
    assert "the largest day-one loss is $0.0655," in page
    assert all(f". {title}</h2>" in page for title in ("Hedge effectiveness", "Statutory view"))
    assert (
        "Its CTE95 of loss is $" in page
        and "CTE95 reduction" in page
        and '<td class="text">no hedge<' in page
    )
    assert "Opening reserve, above the cash surrender value of $100" in page
    assert "Effectiveness by quarter, whole liability, on path 0 of 100" in page


def test_a_stress_test_from_before_the_chosen_levels_still_reports():
    test = results.load_stress(STORED.with_name("stored_stress"))
    assert "cte" not in test.table()["measure"]
    assert test.figures("unstressed", "full", "cte") == test.figures("unstressed", "full", "cte95")
    table = first_table(test)
    # It holds neither the opening account nor the liability with no hedge, and nothing is made up.
    assert ([row[0] for row in table.rows], table.headings[-1]) == (["delta", "full"], "Change")
    page = stress_page(test)
    assert "its CTE95 rises by $" in page and "bp of account value" not in page
    assert all(f". {title}</h2>" in page for title in ("Reverse stress", "Cost against risk"))


def test_it_compares_with_a_run_of_its_study_today(run, tmp_path):
    assert backtest.load_study(STORED / "manifest.json").lapse.slope == 6
    today = backtest.run(STORED / "study.toml", tmp_path, report=False)
    comparison = results.compare(STORED, today)
    assert comparison["strategies"]["delta"]["a"]["std"] == approx(3.170, abs=5e-4)
    assert comparison["warnings"] == []


def test_a_run_of_format_2_holds_its_figures_and_its_report_is_built_again(tmp_path):
    run = results.load(shutil.copytree(STORED.with_name("stored_run_2"), tmp_path / "run"))
    paths, ledger = run.paths(), run.ledger()
    assert (paths.shape, run.monthly().shape, ledger.shape) == ((100, 29), (26, 53), (26, 83))
    assert paths["pnl"].sum() == approx(21.9801851)
    assert ledger["ladder_lot1_held"].sum() == approx(18.5711291)
    assert ledger["liability_key_rate_rho_2y"].sum() == approx(-1035.00411)
    assert run.summary["strategies"]["programme"]["cte"] == approx(2.26816248)
    results.write_report(run)
    assert "Its CTE90 of loss is €2.3" in (tmp_path / "run" / "report.html").read_text("utf-8")


def test_a_run_of_format_3_holds_its_figures_and_its_report_is_built_again(tmp_path):
    run = results.load(shutil.copytree(STORED.with_name("stored_run_3"), tmp_path / "run"))
    paths, earnings = run.paths(), run.table("gaap")
    assert (paths.shape, run.monthly().shape, run.ledger().shape) == ((50, 37), (14, 61), (14, 93))
    assert (paths["pnl"].sum(), paths["delta_bonds"].sum()) == approx((-2.33795922, 0.51262564))
    assert earnings["net_income"].sum() == approx(0.06465968)
    results.write_report(run)
    page = (tmp_path / "run" / "report.html").read_text("utf-8")
    assert all(words in page for words in ("Delta in bonds", "Vega open", "GAAP earnings"))
