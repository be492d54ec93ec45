"""Opens a table as delimited text, Parquet or a workbook, by what the file holds and not by its name."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import ZipFile

import numpy as np
import polars as pl

from market_data.base.errors import InputError
from market_data.files.frames import to_polars
from market_data.files.layout import HEAD_ROWS, Row, header_hits, table_from_rows
from market_data.files.source import Frame, TableFile, is_frame
from market_data.files.table import InputTable
from market_data.files.text import read_bytes, read_text

_SEPARATORS = "\t;|,"
"""The comma is last because it may be a decimal mark, and a tie goes to the first."""
_TITLE_ROWS = 3
"""A separator in no more rows than this may be the punctuation of a title."""

ZIPPED, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def load(source: Any, expect: tuple[str, ...], header: bool) -> InputTable:
    if isinstance(source, Frame) or is_frame(source):
        frame = source.data if isinstance(source, Frame) else to_polars(source)
        return _from_frame("the data frame", frame, header)
    options = source if isinstance(source, TableFile) else TableFile.model_construct(file=Path(source))
    signature = read_bytes(options.file, 4)
    if signature == b"PAR1":
        table = _from_frame(str(options.file), _parquet(options.file), header)
    elif signature in (ZIPPED, OLD_EXCEL):
        table = read_workbook(options, expect, header)
    else:
        table = _delimited(options, expect, header)
    table.decimal = options.decimal
    for column, wanted in (options.where or {}).items():
        _keep_where(table, column, wanted)
    return table


def _keep_where(table: InputTable, column: str, wanted: str | int | float) -> None:
    cells = table.text(column, optional=True)
    found = np.char.lower(cells) == str(wanted).lower()
    if not isinstance(wanted, str):
        found |= (pl.Series(cells).cast(pl.Float64, strict=False) == wanted).fill_null(False).to_numpy()
    if not found.any():
        raise InputError(
            f'{table.name}: no row has {wanted} in column "{column}". Set `where` to one of its values: '
            f"{table.choices(column)}"
        )
    table.keep(found)


def _from_frame(name: str, frame: pl.DataFrame, header: bool) -> InputTable:
    if frame.is_empty():
        raise InputError(f"{name}: there are no rows. Give a table that holds data")
    names = frame.columns if header else [str(place + 1) for place in range(frame.width)]
    return InputTable(name, [name.strip() for name in names], frame.get_columns())


def _parquet(path: Path) -> pl.DataFrame:
    try:
        return pl.read_parquet(BytesIO(read_bytes(path)))
    except (pl.exceptions.PolarsError, OSError):
        raise InputError(f"{path}: this Parquet file is damaged. Write it again") from None


def _delimited(options: TableFile, expect: tuple[str, ...], header: bool) -> InputTable:
    text, name = read_text(options.file, options.encoding), str(options.file)
    separator = max(_SEPARATORS, key=lambda candidate: _regular_rows(text, candidate))
    if _regular_rows(text, separator) <= _TITLE_ROWS and _is_aligned(text):
        text, separator = "\n".join(map(_tabbed, text.split("\n"))), "\t"
    table = table_from_rows(name, _split(name, text, separator), expect, header, options.header_row)
    table.usual_decimal = "." if separator == "," else None
    return table


def _is_aligned(text: str) -> bool:
    """Whether most of the first lines are columns with only spaces between them."""
    lines = [line for line in islice(_lines(text), HEAD_ROWS) if line.strip()]
    counts = Counter(len(line.split()) for line in lines if not set(line) & set(_SEPARATORS))
    return any(cells > 1 and rows > len(lines) / 2 for cells, rows in counts.items())


def _tabbed(line: str) -> str:
    """With tabs for the spaces, unless its punctuation shows the line to be a title."""
    return (" " if set(line) & set(_SEPARATORS) else "\t").join(line.split())


def _lines(text: str) -> Iterator[str]:
    return (line.group() for line in re.finditer(r".*\n|.+", text))


def _regular_rows(text: str, separator: str) -> float:
    """How many of the first lines this separator splits into the same number of cells."""
    lines = (re.sub(r'"[^"]*"', "", line) for line in islice(_lines(text), HEAD_ROWS))
    counts = Counter(line.count(separator) for line in lines if separator in line)
    return max(counts.values(), default=0.5 if separator == "," else 0)


def _split(name: str, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # An unclosed quote would swallow the rows below it without a trace.
            if reader.line_num > line and any(_holds_rows(cell, separator, len(cells)) for cell in cells):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{name}, row {line}: a quotation mark is not closed. Close or remove it") from None


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    return any(line.count(separator) >= max(width - 1, 1) for line in cell.split("\n")[1:])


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
            sheet = _choose_sheet(_xlsx_sheets(data) if is_xlsx else _other_sheets(data), options, expect)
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
    """Read by openpyxl, as calamine does not tell which cells are formatted as percent."""
    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some writers state a wrong size
        for line, cells in enumerate(sheet.iter_rows(), start=1):
            yield line, [_cell_text(cell.value, cell.number_format) for cell in cells]

    book = openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=True)
    return [
        _Sheet(sheet.title, sheet.sheet_state == "visible", partial(rows, sheet)) for sheet in book.worksheets
    ]


def _other_sheets(data: bytes) -> list[_Sheet]:
    """The sheets of an .xls, .xlsb or .ods file."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    def rows(title: str) -> Iterator[Row]:
        for line, cells in enumerate(book.get_sheet_by_name(title).to_python(skip_empty_area=False), start=1):
            whole = (int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in cells)
            yield line, [_cell_text(cell, "") for cell in whole]

    book = CalamineWorkbook.from_filelike(BytesIO(data))
    return [
        _Sheet(sheet.name, sheet.visible == SheetVisibleEnum.Visible, partial(rows, sheet.name))
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet
    ]


def _choose_sheet(sheets: list[_Sheet], options: TableFile, expect: tuple[str, ...]) -> _Sheet:
    if options.sheet is not None:
        found = [sheet for sheet in sheets if sheet.title.casefold() == options.sheet.casefold()]
    else:
        scores = [_sheet_score(sheet, expect) for sheet in sheets]
        found = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
    if len(found) != 1:
        titles = ", ".join(f'"{sheet.title}"' for sheet in found or sheets)
        cause = "several sheets could hold the table" if found else f'there is no sheet "{options.sheet}"'
        raise InputError(
            f"{options.file}: {cause}. Save one of {titles} as a file of its own, "
            'or name it in a study as { file = "...", sheet = "..." }'
        )
    return found[0]


def _sheet_score(sheet: _Sheet, expect: tuple[str, ...]) -> tuple[int, bool, bool]:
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
