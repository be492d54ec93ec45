"""A run's tables as an Excel workbook or as CSV files."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from results.display.tables import Table, printable
from results.errors import ResultsError
from results.report.page import Beside
from results.storage.folder import Location, save
from results.storage.run import StoredRun, open_run
from results.storage.store import GAAP

EXCEL_ROWS = 1_048_575
"""What a sheet holds under its headings."""
_AS_STORED = "As stored in the run."


@dataclass(frozen=True)
class _Sheet:
    title: str
    note: str
    headings: Sequence[str]
    rows: Iterable[Sequence[Any]]
    formats: Sequence[str] = ()


def export(
    run: StoredRun | Location,
    out: Location,
    *,
    data: Sequence[str] = (),
    stress: Location | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Writes every table of the report, unrounded, with a list of contents that gives their units.

    Args:
        run: A run, or its folder or URL.
        out: A workbook if it ends in .xlsx, and otherwise a folder for CSV files.
        data: Stored tables to add in full, such as "paths" or "ledger".
        stress: A folder that `gimmel stress` wrote; by default `stress/` in the run's folder, if it is there.
        overwrite: Replace files that exist.

    Returns:
        The files written.

    Example:
        >>> import results
        >>> results.export("run", "tables.xlsx", data=["paths"])
        ['tables.xlsx']
    """
    from results.report.sections import report_sections  # Matplotlib is slow to import

    run, out = open_run(run), os.fspath(out)
    excel = out.lower().endswith(".xlsx")
    if out.lower().endswith((".csv", ".xls", ".xlsm", ".ods")):
        raise ResultsError(
            f"{out} cannot hold the tables. Give a file ending in .xlsx, or a folder for CSV files."
        )
    stored = [_stored(run, name, excel) for name in dict.fromkeys(data)]
    if "gaap" in run.summary:
        first = run.scan(GAAP).filter(path=0).collect()
        stored.insert(0, _Sheet("GAAP by quarter, path 0", _AS_STORED, first.columns, first.iter_rows()))
    blocks = [block for section in report_sections(run, stress) for block in section.blocks]
    tables = [block.table if isinstance(block, Beside) else block for block in blocks]
    sheets = _named([_shown(table) for table in tables if isinstance(table, Table)] + stored)
    if excel:
        files = {out: _workbook(sheets)}
    else:
        files = {f"{out.rstrip('/')}/{name}.csv": _csv(sheet) for name, sheet in sheets.items()}
    save(files, overwrite)
    return list(files)


def export_table(table: Table, out: str, overwrite: bool) -> None:
    """One table, unrounded: a workbook if `out` ends in .xlsx, and otherwise a CSV file."""
    sheet = _shown(table)
    save({out: _workbook(_named([sheet])) if out.lower().endswith(".xlsx") else _csv(sheet)}, overwrite)


def _shown(table: Table) -> _Sheet:
    flat = table.flat()
    return _Sheet(flat.title, flat.note, flat.headings, flat.rows, flat.formats)


def _stored(run: StoredRun, name: str, excel: bool) -> _Sheet:
    table = run.scan(name)
    rows = table.select(pl.len()).collect().item()
    if excel and rows > EXCEL_ROWS:
        raise ResultsError(
            f'The table "{name}" has {rows:,} rows, and a sheet holds {EXCEL_ROWS:,}. '
            "Export to a folder of CSV files."
        )
    frame = table.collect()
    return _Sheet(name, _AS_STORED, frame.columns, frame.iter_rows())


def _named(sheets: list[_Sheet]) -> dict[str, _Sheet]:
    """A list of contents and the sheets, under names that suit a sheet or a file whatever the title."""
    named = {}
    for place, sheet in enumerate(sheets, 1):
        words = re.findall("[a-z0-9]+", sheet.title.lower().replace("p&l", "pnl"))
        named["-".join([f"{place:02}", *words])[:31].rstrip("-")] = sheet
    contents = [[name, sheet.title, sheet.note] for name, sheet in named.items()]
    return {"00-contents": _Sheet("Contents", "", ["Name", "Table", "Units and notes"], contents), **named}


def without_formula(value: Any) -> Any:
    """CSV has no types, so an apostrophe keeps a spreadsheet from running text as a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _csv(sheet: _Sheet) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        map(without_formula, row) for part in ([sheet.headings], sheet.rows) for row in part
    )
    # Without the byte-order mark, Excel reads the file in the machine's code page.
    return text.getvalue().encode("utf-8-sig")


def _workbook(sheets: dict[str, _Sheet]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    for name, sheet in sheets.items():
        page = book.create_sheet(name)
        page.freeze_panes = "A2"
        for place, heading in enumerate(sheet.headings, 1):
            page.column_dimensions[get_column_letter(place)].width = max(
                len(heading) + 3, 32 if place == 1 else 14
            )
        page.append(list(_cells(page, sheet.headings, (), bold=True)))
        for row in sheet.rows:
            page.append(list(_cells(page, row, sheet.formats)))
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _cells(page: Any, row: Sequence[Any], formats: Sequence[str], bold: bool = False) -> Iterator[Any]:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font

    for place, value in enumerate(row):
        cell = WriteOnlyCell(page, printable(value) if isinstance(value, str) else value)
        if isinstance(value, str):
            # Otherwise text that starts with "=" is stored as a formula.
            cell.data_type = "s"
        elif formats and formats[place].endswith("%"):
            cell.number_format = "0.00%"
        if bold:
            cell.font = Font(bold=True)
        yield cell
