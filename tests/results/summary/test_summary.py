import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from results.analysis import samples
from results.display.answer import answer
from results.display.effectiveness import run_tables
from results.display.summary import strategy_table
from results.storage.columns import LINES
from results.summary.run import summarise


@pytest.fixture(scope="module")
def run(made_up_run):
    return made_up_run()


def nulls_without_reasons(entry):
    nulls = {key.removesuffix("_error") for key, value in entry.items() if value is None}
    return nulls - set(entry.get("reasons", ()))


def test_figures_match_pandas(run):
    for name, paths in run.paths(pandas=True).groupby("strategy"):
        entry, tail = run.summary["strategies"][name], paths.nsmallest(20, "pnl")
        basis = paths.lapse_shock + paths.lapse_sampling
        expected = {
            "mean": paths.pnl.mean(),
            "mean_error": paths.pnl.sem(),
            "std": paths.pnl.std(),
            "var95": -paths.pnl.nsmallest(21).iloc[-1],
            "cte95": -tail.pnl.mean(),
            "variance_reduction": 1 - paths.pnl.var() / paths.liability_pnl.var(),
            "costs": -paths.costs.mean(),
            "gimmel_gross": paths.gimmel_gross.mean(),
            "worst_loss": -paths.pnl.min(),
        }
        assert {key: entry[key] for key in expected} == pytest.approx(expected)
        assert entry["lines"]["gimmel"]["tail"] == pytest.approx(-tail.gimmel.mean())
        assert entry["lapse_basis"]["std"] == pytest.approx(basis.std())
        assert entry["lapse_basis"]["variance_share"] == pytest.approx(np.polyfit(paths.pnl, basis, 1)[0])


@pytest.mark.parametrize("share", ["mean_share", "variance_share", "tail_share"])
def test_shares_add_up_to_one(run, share):
    lines = run.summary["strategies"]["most"]["lines"]
    assert list(lines) == list(LINES)
    assert sum(line[share] for line in lines.values()) == pytest.approx(1)


def test_a_mean_that_may_be_zero_has_no_shares(run):
    line = run.summary["strategies"]["none"]["lines"]["delta"]
    assert line["mean_share"] is None
    assert line["reasons"] == {"mean_share": "the mean P&L is within sampling error of zero"}


def test_pairing_finds_a_lead_that_separate_errors_would_miss(made_up_run):
    summary = made_up_run(strategies={"worse": 0.505, "better": 0.5}).summary
    lead = summary["lead"]
    assert (lead["strategy"], lead["runner_up"], lead["significant"]) == ("better", "worse", True)
    assert 0 < lead["excess"]["worse"]["std"] < summary["strategies"]["better"]["std_error"]


def test_the_studys_levels_are_used_and_the_stored_ones_keep_their_meaning(made_up_run, run):
    report = {"currency": "€", "var_level": 0.99, "cte_level": 0.9}
    chosen = made_up_run(study=run.manifest["study"] | {"report": report}).summary
    entry, losses = chosen["strategies"]["most"], -np.sort(run.paths().filter(strategy="most")["pnl"])
    assert (entry["var"], entry["cte"]) == pytest.approx((losses[4], losses[:40].mean()))
    assert entry["cte95"] == pytest.approx(losses[:20].mean())
    assert strategy_table(chosen).headings[3:5] == ["VaR99", "CTE90"]
    assert "Its CTE90 of loss is €" in answer(chosen)[0]
    ours, usual = (
        summary["effectiveness"]["strategies"]["most"]["prospective"]["whole"]
        for summary in (chosen, run.summary)
    )
    assert ours["cte_reduction"] != ours["cte95_reduction"] == usual["cte_reduction"]
    assert "CTE90 reduction" in run_tables(chosen["effectiveness"])[1].headings


def test_a_tie_is_no_lead(made_up_run):
    lead = made_up_run(strategies={"far": 1, "one": 0.5, "twin": 0.5}).summary["lead"]
    assert (lead["significant"], lead["excess"]["far"]["significant"]) == (False, True)


def test_overlapping_windows_claim_no_sampling_errors(made_up_run):
    summary = made_up_run(kind="rolling").summary
    entry = summary["strategies"]["most"]
    for part in (entry, entry["lines"]["gimmel"], summary["liability"], summary["lead"]["excess"]["half"]):
        assert {value for key, value in part.items() if key.endswith("_error")} == {None}
        assert "overlap" in part["reasons"]["std"]
    assert summary["lead"]["significant"] is None


@pytest.mark.parametrize("paths", [1, 2, 25, 120])
@pytest.mark.parametrize("noise", [0, 1])
def test_every_null_has_a_reason(made_up_run, paths, noise):
    summary = made_up_run(paths, {"none": 1, "perfect": 0}, noise=noise).summary
    for entry in summary["strategies"].values():
        for part in (entry, entry["lapse_basis"], *entry["lines"].values()):
            assert not nulls_without_reasons(part)
    assert summary["lead"]["strategy"] == "perfect"


def test_one_path_is_measured_along_its_length(made_up_run):
    run = made_up_run(1, kind="history")
    entry = run.summary["strategies"]["half"]
    pnl = run.ledger().filter(pl.col("strategy") == "half")["pnl"].to_numpy()
    falls = [-pnl[start:end].sum() for end in range(pnl.size + 1) for start in range(end + 1)]
    assert entry["drawdown"] == pytest.approx(max(falls))
    assert entry["volatility"] == pytest.approx((12 * np.mean(pnl[1:] ** 2)) ** 0.5)
    assert sum(line["step_variance_share"] for line in entry["lines"].values()) == pytest.approx(1)
    assert (entry["std"], run.summary["lead"]["measure"]) == (None, "volatility")


def test_reading_a_column_at_a_time_changes_nothing(run, monkeypatch):
    monkeypatch.setattr(samples, "VALUES_AT_ONCE", 1)
    assert summarise(run)["strategies"] == run.summary["strategies"]


def test_summarising_imports_nothing_heavy(run):
    script = (
        "import sys, results, results.summary.run, results.display.summary\n"
        "results.display.summary.strategy_table(results.summary.run.summarise(results.load(sys.argv[1])))\n"
        "print(*{'pandas', 'matplotlib', 'scipy', 'jinja2', 'pyarrow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, run.location], text=True).strip() == ""
