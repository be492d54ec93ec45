import io
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.console import Console

from results.display.summary import attribution_table, strategy_table
from results.display.tables import Column, Measured, Table, number

TABLE = Table(
    "<i>Title</i>",
    ["Name", "Amount", Column("Share", ".1%"), "Passes"],
    [["[bold]<b>\x1b[2J", Measured(1234.5678, 12.3), 0.256, True], ["b", Measured(None), None, False]],
)


def terminal(table, width=120):
    console = Console(file=io.StringIO(), width=width)
    console.print(table)
    return console.file.getvalue()


def test_digits_follow_the_error_and_missing_figures_are_marked():
    assert TABLE.shown()[0][1:] == [("1,235", "12"), ("25.6%", ""), ("yes", "")]
    assert TABLE.shown()[1][1:] == [("n/a", ""), ("n/a", ""), ("no", "")]


def test_text_stays_text():
    assert "[bold]<b> [2J" in terminal(TABLE)
    html = TABLE._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html and "<i>" not in html


def test_spreadsheets_get_errors_in_their_own_column():
    flat = TABLE.flat()
    assert flat.headings == ["Name", "Amount", "Amount, standard error", "Share", "Passes"]
    assert flat.rows[0][1:] == (1234.5678, 12.3, 0.256, True)


def test_a_coloured_column_marks_adverse_and_favourable_changes_only():
    columns = [Column("Level", "+.0f"), Column("Change", "+.0f", coloured=True)]
    table = Table("", columns, [[1.0, 2.0], [1.0, Measured(-2.0, 1.0)], [1.0, 0.1]])
    assert [row[1] for row in table.shown()] == [("+2", ""), ("-2", "1"), ("0", "")]
    assert re.findall('<td class="number ?(.*?)"', table._repr_html_()) == [
        "",
        "adverse",
        "",
        "favourable",
        "",
        "",
    ]


def test_the_unhedged_row_is_there_once(made_up_run):
    run = made_up_run(strategies={"half": 0.5})
    bare, hedged = strategy_table(run.summary).rows
    assert (bare[0], hedged[0]) == ("no hedge", "half")
    assert bare[2].value == pytest.approx(run.paths()["liability_pnl"].std())
    assert [row[0] for row in strategy_table(made_up_run().summary).rows] == ["none", "half", "most"]


def test_a_table_without_rows_shows_its_headings():
    empty = Table("Title", ["Key", "Value"], [], "None.")
    assert "Value" in terminal(empty) and "Value" in empty._repr_html_()
    assert empty.flat().rows == []


@given(st.floats(-1e15, 1e15).filter(lambda value: abs(value) >= 1e-4))
def test_a_number_reads_back_to_four_digits(value):
    assert float(number(value).replace(",", "")) == pytest.approx(value, rel=5.01e-4)


@pytest.mark.parametrize("width", [80, 140])
def test_no_figure_is_cut_in_a_terminal(made_up_run, width):
    table = strategy_table(made_up_run().summary)
    words = terminal(table, width).replace("±", "").split()
    assert {text for row in table.shown() for cell in row for text in cell if text} <= set(words)


@pytest.mark.parametrize("width", [40, 60, 80])
def test_a_wide_table_breaks_no_word_and_loses_no_column(width):
    headings = ["Assumed", *(f"rationality {number}" for number in range(8))]
    rows = [["steeper response", *(Measured(1000.0 + number, 12.0) for number in range(8))]]
    text = terminal(Table("Matrix", headings, rows), width)
    figures = [f"1,00{number}" for number in range(8)]
    assert [word for word in text.split() if word in figures] == figures
    assert text.split().count("rationality") == text.split().count("±12") == 8
    assert text.count("Assumed") == text.count("response") > 1


def test_the_attribution_table_adds_up_without_its_empty_lines(made_up_run):
    table = attribution_table(made_up_run().summary, "most").flat()
    *lines, total, _lapse_basis, _cross = table.rows
    assert "Mortality" not in [line[0] for line in lines]
    for heading in ("Mean", "Share of mean", "Share of variance", "Loss in CTE95", "Share of CTE95"):
        column = table.headings.index(heading)
        assert sum(line[column] for line in lines) == pytest.approx(total[column])
