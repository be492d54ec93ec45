"""The sheets of a workbook as rows of text, and the choice among them."""

import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from io import BytesIO
from itertools import islice
from typing import Any, NamedTuple
from zipfile import ZipFile

from market_data.base.errors import InputError
from market_data.files.layout import HEAD_ROWS, Row, header_hits, table_from_rows
from market_data.files.source import TableFile
from market_data.files.table import InputTable
from market_data.files.text import read_bytes

ZIPPED, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class _Sheet(NamedTuple):
    title: str
    visible: bool
    rows: Callable[[], Iterator[Row]]


def read_workbook(options: TableFile, expect: tuple[str, ...], header: bool) -> InputTable:
    data = read_bytes(options.file)
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that are not read
            is_xlsx = data.startswith(ZIPPED) and not {"xl/workbook.bin", "content.xml"} & set(
                ZipFile(BytesIO(data)).namelist()
            )
            sheet = _choose(_xlsx_sheets(data) if is_xlsx else _other_sheets(data), options, expect)
            name = f'{options.file}, sheet "{sheet.title}"'
            table = table_from_rows(name, sheet.rows(), expect, header, options.header_row, even_rows=False)
    except (InputError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # the libraries pass on whatever their parsers raise, Rust's panics included
        raise InputError(
            f"{options.file}: this workbook is damaged or has a password. Save it as .xlsx or CSV"
        ) from None
    table.hides_percent = not is_xlsx
    return table


def _xlsx_sheets(data: bytes) -> list[_Sheet]:
    """By openpyxl, as calamine does not tell which cells are formatted as percent."""
    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some writers state a wrong size
        for line, cells in enumerate(sheet.iter_rows(), start=1):
            yield line, [_cell_text(cell.value, cell.number_format) for cell in cells]

    book = openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=True)
    return [_Sheet(one.title, one.sheet_state == "visible", partial(rows, one)) for one in book.worksheets]


def _other_sheets(data: bytes) -> list[_Sheet]:
    """Of .xls, .xlsb and .ods files."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    def rows(title: str) -> Iterator[Row]:
        for line, cells in enumerate(book.get_sheet_by_name(title).to_python(skip_empty_area=False), start=1):
            whole = (int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in cells)
            yield line, [_cell_text(cell, "") for cell in whole]

    book = CalamineWorkbook.from_filelike(BytesIO(data))
    return [
        _Sheet(one.name, one.visible == SheetVisibleEnum.Visible, partial(rows, one.name))
        for one in book.sheets_metadata
        if one.typ == SheetTypeEnum.WorkSheet
    ]


def _choose(sheets: list[_Sheet], options: TableFile, expect: tuple[str, ...]) -> _Sheet:
    if options.sheet is not None:
        found = [sheet for sheet in sheets if sheet.title.casefold() == options.sheet.casefold()]
    else:
        scores = [_score(sheet, expect) for sheet in sheets]
        found = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
    if len(found) != 1:
        titles = ", ".join(f'"{sheet.title}"' for sheet in found or sheets)
        cause = "several sheets could hold the table" if found else f'there is no sheet "{options.sheet}"'
        raise InputError(
            f"{options.file}: {cause}. Save one of {titles} as a file of its own, "
            'or name it in a study as { file = "...", sheet = "..." }'
        )
    return found[0]


def _score(sheet: _Sheet, expect: tuple[str, ...]) -> tuple[int, bool, bool]:
    rows = [cells for _, cells in islice(sheet.rows(), HEAD_ROWS) if any(cells)]
    is_table = sum(sum(map(bool, cells)) > 1 for cells in rows) > 1
    hits = max((header_hits(cells, expect) for cells in rows), default=0)
    return hits, is_table, sheet.visible


def _cell_text(value: Any, number_format: str) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if "%" in re.sub(r'"[^"]*"|\\.', "", number_format):
        return f"{value * 100:.15g}%"
    # A fourth decimal keeps 1.234 from looking like a thousands separator.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
