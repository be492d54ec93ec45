"""The command, the stored folder and its displays, on real stress tests."""

import json
import shutil
from pathlib import Path

import pytest

from backtest.cli import main
from results import load_stress, plots
from results.display import stress as tables
from results.display.stress_answer import answer
from results.display.tables import Measured
from results.errors import ResultsError
from results.report.stress import stress_page, stress_sections


def gimmel(*arguments):
    with pytest.raises(SystemExit) as end:
        main(["stress", *map(str, arguments)])
    return end.value.code


def test_the_command_sweeps_reports_and_guards_its_folder(study_file, tmp_path, capsys):
    sweeps = ["--sweep", "lapse.slope=3,6", "--sweep", "strategies.1.greeks=static, dynamic"]
    named = ["--set", "strategies.1.name=<b>$x$"]
    assert gimmel(study_file, "--out", tmp_path, *sweeps, *named) == 0
    assert "The sweep: day one" in capsys.readouterr().out
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "&lt;b&gt;$x$" in page
    assert "<b>$x" not in page
    test = load_stress(tmp_path)
    shown = plots.sweep(test).axes[0].images[0].get_array()
    cell = 'lapse.slope = 6, strategies.1.greeks = "static"'
    assert shown[1, 0] == test.figures(cell, "<b>$x$", "cte95")["value"]
    assert gimmel(study_file, "--out", tmp_path) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_flags_keep_what_the_study_sets_and_json_is_clean(study_file, tmp_path, capsys):
    flags = ["--reverse", "--set", "stress.reverse.highest=2", "--cte-limit", 1000, "--trade-off"]
    small = ["--sweep", "lapse.level=[1]", "--set", "simulation.paths=20", "--set", "simulation.horizon=0.25"]
    assert gimmel(study_file, "--out", tmp_path, *flags, *small, "--json", "--no-report") == 0
    found = json.loads(capsys.readouterr().out)
    assert [each.get("searched_to") for each in found["breaches"][:4]] == [0, 2, None, None]
    assert {row["part"] for row in found["table"]} == {"unstressed", "sweep", "trade_off", "reverse"}
    assert not (tmp_path / "report.html").exists()


@pytest.mark.parametrize("sweep", ["lapse.slope", "lapse.slope=1,,2", "lapse.slope=[1,"])
def test_an_unreadable_sweep_is_named(study_file, tmp_path, capsys, sweep):
    assert gimmel(study_file, "--out", tmp_path, "--sweep", sweep) == 2
    assert f"--sweep {sweep}" in capsys.readouterr().err


def test_the_matrix_has_assumed_down_and_actual_across(standard):
    table = tables.matrix_table(standard, "full", "cte95")
    figures = standard.figures("assumed rationality 0, actual lapses -50%", "full", "cte95")
    row = next(row for row in table.rows if row[0] == "rationality 0")
    assert row[table.headings.index("lapses -50%")] == Measured(figures["value"], figures["error"])
    assert row[1] == standard.figures("rationality 0: assumption changes", "full", "revaluation")["value"]
    assert plots.matrix(standard).axes[0].images[0].get_array()[3, 1] == figures["value"]


def test_the_tornado_is_sorted_and_draws_every_change(standard):
    changes = standard.table().filter(strategy="full", measure="cte95")
    changes = changes.filter(changes["part"].is_in(["lapse", "market"]))["change"]
    widths = [bar.get_width() for bar in plots.tornado(standard).axes[0].patches]
    assert sorted(widths) == pytest.approx(sorted(changes))
    assert max(map(abs, widths[:2])) == changes.abs().max()


def test_the_answer_names_the_worst_cases_and_the_breaches(standard, searched):
    day_one, wrong, *_ = answer(standard)
    loss = -standard.figures("optimal lapse: assumption changes", "full", "revaluation")["value"]
    assert f"{loss:.2f} with “optimal lapse”" in day_one
    assert "“full” is “optimal lapse”: its CTE95 rises" in wrong
    down, up = (each["factor"] for each in searched.manifest["breaches"][4:6])
    assert f"CTE95 of 3.00 once lapses are {1 - down:.0%} below or {up - 1:.0%} above" in answer(searched)[0]


def test_a_page_has_the_sections_that_were_run(searched):
    page = stress_page(searched)
    assert all(f"<h2>{title}</h2>" in page for title in ("Reverse stress", "Cost against risk"))
    assert "fails with no error" in page
    assert "Market shocks" not in page
    with pytest.raises(ResultsError, match="no matrix cells"):
        plots.matrix(searched)


def test_a_runs_report_finds_its_stress_test_and_says_if_the_study_differs(standard, ran):
    run = ran({"simulation.paths": 2000, "lapse.slope": 5.0})
    assert stress_sections(run) == []
    shutil.copytree(standard.location, Path(run.location) / "stress")
    [section] = stress_sections(run)
    assert section.blocks[0].sentences == ["This stress test is of another study: it differs in lapse.slope."]
    headings = [getattr(block, "text", None) for block in section.blocks]
    assert {"The assumption changes", "The assumption is wrong", "Assumed against actual"} <= set(headings)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("stress.parquet", "x", "stress.parquet is damaged"),
        ("stress.parquet", None, "stress.parquet is missing"),
        ("stress.json", None, "no finished stress test"),
        ("stress.json", "{", "stress.json is damaged"),
        ("stress.json", "{}", "it lacks format_version"),
        ("stress.json", '{"format_version": 99}', "Upgrade"),
    ],
)
def test_a_damaged_folder_is_named(searched, tmp_path, name, content, message):
    folder = shutil.copytree(searched.location, tmp_path / "copy")
    assert load_stress(folder).table().equals(searched.table())
    (folder / name).unlink()
    if content:
        (folder / name).write_text(content)
    with pytest.raises(ResultsError, match=message):
        load_stress(folder)
