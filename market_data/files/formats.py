"""Opens a table by what the file holds, whatever its name ends in."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from market_data.base.errors import InputError
from market_data.files.frames import to_polars
from market_data.files.layout import HEAD_ROWS, Row, table_from_rows
from market_data.files.source import Frame, TableFile, is_frame
from market_data.files.table import InputTable
from market_data.files.text import read_bytes, read_text
from market_data.files.workbooks import OLD_EXCEL, ZIPPED, read_workbook

_SEPARATORS = "\t;|,"
"""The comma is last because it may be a decimal mark, and a tie goes to the first."""
_TITLE_ROWS = 3
"""A separator in no more rows than this may be the punctuation of a title."""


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
