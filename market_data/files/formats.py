"""Opens a table by what the file holds, whatever its name ends in."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl

from market_data.base.errors import InputError
from market_data.files.frames import to_polars
from market_data.files.layout import HEAD_ROWS, Row, header_hits, table_from_rows
from market_data.files.source import Frame, TableFile, is_frame
from market_data.files.table import InputTable
from market_data.files.text import read_bytes, read_text

_SEPARATORS = "\t;|,"
"""The comma is last because it may be a decimal mark, and a tie goes to the first."""


def load(source: Any, expect: tuple[str, ...], header: bool) -> InputTable:
    if isinstance(source, Frame) or is_frame(source):
        frame = source.data if isinstance(source, Frame) else to_polars(source)
        return _from_frame("the data frame", frame, header)
    options = source if isinstance(source, TableFile) else TableFile.model_construct(file=Path(source))
    signature = read_bytes(options.file, 4)
    if signature == b"PAR1":
        table = _from_frame(str(options.file), _parquet(options.file), header)
    elif signature == b"PK\x03\x04":
        table = _workbook(options, expect, header)
    elif signature == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{options.file}: this is an old or encrypted workbook. Save it as .xlsx or CSV")
    else:
        table = _delimited(options, expect, header)
    table.decimal = options.decimal
    return table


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
    table = table_from_rows(name, _split(name, text, separator), expect, header)
    table.usual_decimal = "." if separator == "," else None
    return table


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


def _workbook(options: TableFile, expect: tuple[str, ...], header: bool) -> InputTable:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that are not read
            book = openpyxl.load_workbook(BytesIO(read_bytes(options.file)), read_only=True, data_only=True)
            sheet = _choose_sheet(book.worksheets, options, expect)
            name = f'{options.file}, sheet "{sheet.title}"'
            return table_from_rows(name, _sheet_rows(sheet), expect, header, even_rows=False)
    except InputError:
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{options.file}: this is not a sound workbook. Save it as .xlsx or CSV") from None


def _choose_sheet(sheets: list[Any], options: TableFile, expect: tuple[str, ...]) -> Any:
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


def _sheet_score(sheet: Any, expect: tuple[str, ...]) -> tuple[int, bool, bool]:
    rows = [cells for _, cells in islice(_sheet_rows(sheet), HEAD_ROWS) if any(cells)]
    is_table = sum(sum(map(bool, cells)) > 1 for cells in rows) > 1
    hits = max((header_hits(cells, expect) for cells in rows), default=0)
    return hits, is_table, sheet.sheet_state == "visible"


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers state a wrong size
    for line, cells in enumerate(sheet.iter_rows(), start=1):
        yield line, [_cell_text(cell) for cell in cells]


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return f"{value * 100:.15g}%"
    # A fourth decimal keeps 1.234 from looking like a thousands separator.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
