import csv

import openpyxl
import pytest

from results import export
from results.errors import ResultsError
from results.report import spreadsheets

NAMES = ["=SUM(1,2)", "../é:*?[x]", "#N/A"]


@pytest.fixture(scope="module")
def run(made_up_run):
    return made_up_run(120, dict(zip(NAMES, (1, 0.5, 0.1), strict=True)))


def test_a_workbook_holds_unrounded_numbers_and_names_as_text(run, tmp_path):
    export(run, tmp_path / "new" / "tables.xlsx", data=["paths"])
    book = openpyxl.load_workbook(tmp_path / "new" / "tables.xlsx")
    headings, *rows = book.worksheets[1].rows
    assert [(row[0].value, row[0].data_type) for row in rows] == [(name, "s") for name in NAMES]
    shown = {heading.value: cell.value for heading, cell in zip(headings, rows[1], strict=True)}
    entry = run.summary["strategies"][NAMES[1]]
    assert (shown["Std dev"], shown["Std dev, standard error"]) == pytest.approx(
        (entry["std"], entry["std_error"]), rel=1e-14
    )
    assert [row[0] for row in book.worksheets[0].values][1:] == book.sheetnames[1:]
    assert book.worksheets[-1].max_row == 1 + 3 * 120
    assert not [cell for sheet in book for row in sheet.rows for cell in row if cell.data_type in "fe"]


def test_csv_files_have_plain_names_and_no_formulas_and_are_not_replaced_unasked(run, tmp_path):
    files = export(run, tmp_path)
    assert sorted(files) == sorted(map(str, tmp_path.iterdir()))
    with open(files[1], encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["Strategy"] for row in rows] == [f"'{NAMES[0]}", *NAMES[1:]]
    assert float(rows[2]["Mean P&L"]) == run.summary["strategies"][NAMES[2]]["mean"] < 0
    with pytest.raises(ResultsError, match="add --overwrite"):
        export(run, tmp_path)


@pytest.mark.parametrize(
    ("out", "data", "message"),
    [
        ("t.csv", [], "or a folder"),
        ("t.xlsx", ["path"], 'no table "path"'),
        ("t.xlsx", ["paths"], "has 360 rows"),
    ],
)
def test_what_cannot_be_exported_is_refused(run, tmp_path, monkeypatch, out, data, message):
    monkeypatch.setattr(spreadsheets, "EXCEL_ROWS", 359)
    with pytest.raises(ResultsError, match=message):
        export(run, tmp_path / out, data=data)
    assert not list(tmp_path.iterdir())
