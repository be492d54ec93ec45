"""Finds the table among rows of text: titles above it, extra header rows and totals below."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from statistics import median_high

import numpy as np
import polars as pl

from market_data.base.errors import InputError
from market_data.files.table import InputTable, name_keys

Row = tuple[int, list[str]]
"""A row's number in the file, and its cells."""

HEAD_ROWS = 60
"""The header is looked for among this many rows."""

_BATCH_CELLS = 100_000
_VALUE = re.compile(r"[\d\W]*\d[\d\W]*([eE][-+]?\d+)?")
_UNIT = re.compile(
    r"|[(\[].*[)\]]|[-%$€£]|USD|EUR|GBP|(?i:percent|years?|points?|units?|[ymd]+[-/.][-/.ymd]+)"
)
# Not "Total Bond Market", which may be a fund.
_TOTAL = re.compile(
    r"(\d{4} )?(grand )?(totals?|sum|ytd|year.to.date)(\W|\d|for|the|year|ytd|fy|q)*", re.IGNORECASE
)
_REMARK = re.compile(r"#.*|`{3}.*|[^\W\d]+:.*|www\.\S+|[*\s]*[^\W\d]\S* +\S+ .*")


def header_hits(cells: list[str], expect: tuple[str, ...]) -> int:
    """How many of the expected names are among `cells`."""
    return len({name_keys(name)[0] for name in expect} & {key for cell in cells for key in name_keys(cell)})


def table_from_rows(
    name: str,
    rows: Iterator[Row],
    expect: tuple[str, ...],
    header: bool,
    header_row: int | None = None,
    even_rows: bool = True,
) -> InputTable:
    """With `even_rows`, a row with more or fewer cells than the header is a bad row."""
    rows = (row for row in rows if any(map(str.strip, row[1])))
    head = [
        (line, [cell.strip() for cell in cells])
        for line, cells in islice(rows, HEAD_ROWS + (header_row or 0))
    ]
    if not head:
        raise InputError(f"{name}: this is empty. Give a table that holds data")
    if header:
        place = _header_place(name, head, expect, header_row)
        titles, (names, body) = head[:place], _merge_header_rows(head[place][1], head[place + 1 :])
    else:
        titles, (names, body) = (
            [],
            _number_columns([row for row in head if row[0] > (header_row or 0)] or head),
        )
    notes: list[str] = []
    uneven: list[int] = []
    data = _without_footer(name, chain(body, rows), len(names), notes)
    lines, columns = _gather(data, names, uneven if even_rows else [])
    if not lines:
        raise InputError(f"{name}: there are no rows under the header. Give a table that holds data")
    table = InputTable(name, names, columns, np.array(lines), notes)
    table.titles = "\n".join("\t".join(cells).strip() for _, cells in titles)
    table.flag(
        np.isin(table.lines, uneven),
        None,
        f"does not have the table's {_extent(names)} cells. Look for a missing or stray separator",
    )
    return table


def _extent(cells: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


def _words(cells: list[str]) -> set[str]:
    return {cell for cell in cells if cell and not _VALUE.fullmatch(cell)}


def _header_place(name: str, head: list[Row], expect: tuple[str, ...], header_row: int | None) -> int:
    if header_row is not None:
        if header_row not in (lines := [line for line, _ in head]):
            raise InputError(f"{name}: row {header_row} is empty. Set header_row to the row of column names")
        return lines.index(header_row)
    width = median_high(_extent(cells) for _, cells in head[len(head) // 2 :])

    def likeness(place: int) -> tuple[int, bool, int, bool]:
        line, cells = head[place]
        wide = _extent(cells) >= width and not cells[0].endswith(":")
        rows_follow = place + 1 < len(head) and head[place + 1][0] == line + 1
        return header_hits(cells, expect) * (_extent(cells) > 1), wide, len(_words(cells)), rows_follow

    # No header stands below a full row of values.
    values = (p for p, (_, cells) in enumerate(head) if _extent(cells) >= width and not _words(cells))
    place = max(range(next(values, len(head) - 1) + 1), key=likeness)
    if not _words(head[place][1]):
        raise InputError(
            f"{name}: there is no header row. Add one that names the columns or, if there is one, name it in "
            'a study as { file = "...", header_row = 3 }'
        )
    return place


def _merge_header_rows(names: list[str], body: list[Row]) -> tuple[list[str], list[Row]]:
    """Takes in yfinance's rows of tickers and of the date's name, a row of units, and further names."""
    while body:
        cells = body[0][1] + [""] * len(names)
        if cells[0].casefold() == "ticker":
            if len(set(names)) < len(names):
                names = [f"{name} {ticker}" for name, ticker in zip(names, cells, strict=False)]
        elif cells[0].casefold() in ("date", "datetime") and not any(cells[1:]):
            names = [cells[0], *names[1:]]
        elif all(_UNIT.fullmatch(cell) and not _VALUE.fullmatch(cell) for cell in cells):
            units = (f" ({cell.strip('()[]')})" if cell else "" for cell in cells)
            names = [name + unit for name, unit in zip(names, units, strict=False)]
        elif cells[0] or names[0] or not all(re.match(r"[^\W\d]|$", cell) for cell in cells):
            break
        body = body[1:]
    return names, body


def _number_columns(head: list[Row]) -> tuple[list[str], list[Row]]:
    numeric = (p for p, (_, cells) in enumerate(head) if 2 * len(_words(cells)) < sum(map(bool, cells)))
    body = head[next(numeric, 0) :]
    return [str(place + 1) for place in range(median_high(_extent(cells) for _, cells in body))], body


def _without_footer(name: str, rows: Iterator[Row], width: int, notes: list[str]) -> Iterator[Row]:
    """Totals and remarks at the very end are left out. Elsewhere they are rows like any other."""
    held: list[Row] = []
    for row in rows:
        if _TOTAL.fullmatch(row[1][0].strip()) or (width > 1 and _is_remark(row[1])):
            held.append(row)
            continue
        yield from held
        held.clear()
        yield row
    if held:
        line, text = held[0][0], next(filter(None, map(str.strip, held[0][1])))[:40]
        more = f" So were the {len(held) - 1} under it." * (len(held) > 1)
        notes.append(f'{name}: row {line}, "{text}", is not data and was left out.{more}')


def _is_remark(cells: list[str]) -> bool:
    filled = list(filter(None, cells))
    return len(filled) == 1 and _REMARK.fullmatch(filled[0].strip()) is not None


def _gather(rows: Iterator[Row], names: list[str], uneven: list[int]) -> tuple[list[int], list[pl.Series]]:
    """Row numbers and columns, built in batches so that few cells are Python strings at once."""
    width, named = len(names), _extent(names)
    lines: list[int] = []
    columns = [pl.Series(dtype=pl.String) for _ in names]
    while batch := list(islice(rows, _BATCH_CELLS // width + 1)):
        for line, cells in batch:
            lines.append(line)
            if len(cells) != width:
                if len(cells) < named or any(map(str.strip, cells[width:])):
                    uneven.append(line)
                cells[:] = (cells + [""] * width)[:width]
        for column, part in zip(columns, zip(*(cells for _, cells in batch), strict=True), strict=True):
            column.append(pl.Series(part, dtype=pl.String))
    return lines, columns
