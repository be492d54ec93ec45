"""The command, the stored folder and its displays, on real stress tests."""

import json
import shutil
import textwrap
from pathlib import Path

import pytest
from matplotlib.colors import to_hex

from backtest.cli import main
from results import load_stress, plots
from results.display import stress as tables
from results.display.money import Money
from results.display.stress_answer import answer, first_table, main_tables
from results.display.tables import Measured, as_text
from results.errors import ResultsError
from results.plots.style import ADVERSE, FAVOURABLE
from results.report.stress import stress_page, stress_sections

SWEPT = {
    "strategies.0": {"name": "delta", "type": "delta"},
    "report": {"currency": "€", "var_level": 0.98, "cte_level": 0.9},
    "contract.policies": 3,
    "simulation.horizon": 1,
}


def gimmel(*arguments):
    with pytest.raises(SystemExit) as end:
        main(["stress", *map(str, arguments)])
    return end.value.code


def test_the_command_sweeps_reports_and_guards_its_folder(study_file, tmp_path, capsys):
    sweeps = ["--sweep", "lapse.slope=3,6", "--sweep", "strategies.1.greeks=static, dynamic"]
    named = ["--set", "strategies.1.name=<b>$x$"]
    assert gimmel(study_file, "--out", tmp_path, *sweeps, *named) == 0
    assert "The sweep: change in CTE95 after day one" in capsys.readouterr().out
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "The sweep: day one" in page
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
    assert row[1] == -standard.figures("rationality 0: assumption changes", "full", "revaluation")["value"]
    assert plots.matrix(standard).axes[0].images[0].get_array()[3, 1] == figures["value"]


def test_the_tornado_is_sorted_and_draws_every_change(standard):
    changes = standard.table().filter(strategy="full", measure="cte95")
    changes = changes.filter(changes["part"].is_in(["lapse", "market"]))["change"]
    widths = [bar.get_width() for bar in plots.tornado(standard).axes[0].patches]
    assert sorted(widths) == pytest.approx(sorted(changes))
    assert max(map(abs, widths[:2])) == changes.abs().max()


def test_the_answer_names_the_worst_cases_and_the_breaches(standard, searched):
    text, money = " ".join(answer(standard)), Money(account=100.0)
    loss = -standard.figures("optimal lapse: assumption changes", "full", "revaluation")["value"]
    assert f"day-one loss is ${loss:.2f} ({100 * loss:.0f} bp of account value), with “optimal lapse”" in text
    rows = standard.table().filter(strategy="full", measure="cte95")
    worst = rows.filter(rows["part"].is_in(["lapse", "market"])).sort("change").row(-1, named=True)
    rise = money(worst["change"], worst["change_error"])
    assert text.startswith(f"The worst stress for “full” is “{worst['cell']}”: its CTE95 rises by {rise} (")
    assert "If the assumption is wrong, the worst case is “optimal lapse”: CTE95 rises" in text
    [story] = [cell["cell"] for cell in standard.cells("market") if "unlocked" in cell["cell"]]
    unlock = standard.figures(story, "full", "lapse_unlock")
    assert f"the unlock alone is a mean loss of {money(-unlock['value'], unlock['error'])} (" in text
    assert (
        f"Solvency II lapse risk is {money(max(standard.manifest['solvency']['losses'].values()))} (" in text
    )
    down, up = (each["factor"] for each in searched.manifest["breaches"][4:6])
    assert f"CTE95 of $3.00 once lapses are {1 - down:.0%} below or {up - 1:.0%} above" in answer(searched)[1]


def test_every_change_is_a_loss_with_the_colour_of_its_sign(standard):
    stored = standard.figures("optimal lapse: assumption is wrong", "full", "mean")
    table = tables.change_table(standard, "assumption is wrong", "mean")
    assert table.headings == ["Stress", "none", "full"]
    assert table.rows[-1][2] == Measured(-stored["change"], stored["change_error"])
    assert table.shown()[-1][2][0].startswith("+$") and stored["change"] < 0
    bars = plots.tornado(standard, "full", "mean").axes[0].patches
    assert -stored["change"] in [bar.get_width() for bar in bars]
    colours = {(bar.get_width() > 0, to_hex(bar.get_facecolor()).upper()) for bar in bars}
    assert colours == {(True, ADVERSE), (False, FAVOURABLE)}


def test_no_label_is_cut(standard):
    labels = {
        tick.get_text().replace("\n", " ") for tick in plots.tornado(standard).axes[0].get_yticklabels()
    }
    assert labels == {cell["stress"] for cell in standard.cells("lapse", "market")}


@pytest.fixture(scope="module")
def swept(stressed):
    """One key of the riskier strategy, at other levels, with no unhedged strategy."""
    return stressed(SWEPT | {"stress.sweep": {"strategies.delta.hedge_ratio": [1.0, 0.5]}})


def test_the_first_page_is_about_the_strategy_that_was_swept(swept):
    assert answer(swept)[0].startswith("Across the sweep, the CTE90 of “delta” runs from €")
    first = stress_page(swept).partition("</section>")[0]
    assert (first.count("<table"), first.count("<img")) == (1, 1)
    assert "CTE95" not in first
    ratios, losses = plots.sweep(swept).axes[0].lines[0].get_data()
    cells = [f"strategies.delta.hedge_ratio = {ratio}" for ratio in (0.5, 1.0)]
    assert list(ratios) == [0.5, 1.0]
    assert list(losses) == [swept.figures(cell, "delta", "cte")["value"] for cell in cells]


def test_the_levels_the_account_and_the_unhedged_row_are_a_runs(swept, ran):
    run = ran(SWEPT)
    assert swept.manifest["opening"]["account"] == run.manifest["opening"]["account"]
    assert swept.manifest["format_version"] == 1
    for key in ("var", "cte", "var95", "cte95"):
        assert swept.figures("unstressed", "delta", key)["value"] == run.summary["strategies"]["delta"][key]
    bare, delta, _ = first_table(swept).rows
    assert bare[:2] == ["no hedge", "none is adverse"]
    assert bare[2].value == pytest.approx(run.summary["liability"]["cte"])
    assert delta[4].value == pytest.approx(delta[3].value - delta[2].value)
    assert delta[5].value == pytest.approx(1e4 * delta[4].value / 300)


def test_the_unlock_at_the_horizon_is_said(stressed):
    test = stressed({"simulation.horizon": 0.75, "stress.sweep": {"experience.lapse.level": [0.2]}})
    found = test.figures("experience.lapse.level = 0.2", "full", "unlock_at_horizon")
    assert f"would add a mean loss of up to {Money()(-found['value'], found['error'])}," in answer(test)[-1]


def test_the_trade_off_runs_alone(study_file, tmp_path, capsys):
    small = ["--set", "simulation.paths=40", "--set", "simulation.horizon=0.5", "--no-report"]
    assert gimmel(study_file, "--out", tmp_path, "--trade-off", *small) == 0
    assert {cell["part"] for cell in load_stress(tmp_path).cells()} == {"unstressed", "trade_off"}
    assert capsys.readouterr().out.startswith(
        "For “full”, the least risk on these paths comes from rebalancing 12 times"
    )


def test_the_standard_set_takes_one_screen(standard):
    text = textwrap.fill(" ".join(answer(standard)), 100) + "\n\n" + as_text(main_tables(standard), 100)
    assert len(text.splitlines()) <= 24


def test_a_page_has_the_sections_that_were_run(searched):
    page = stress_page(searched)
    assert all(f". {title}</h2>" in page for title in ("Reverse stress", "Cost against risk"))
    assert "fails unstressed" in page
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
