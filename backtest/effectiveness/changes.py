"""A user's file of hedge and liability changes, a row per period."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.files import read_table
from market_data.files.table import AmbiguityError, InputTable
from results.wording import some_of

PERIOD_NAMES = ("date", "period end", "month end", "quarter end", "period", "month", "quarter", "time")
LONG_WEEKEND = 5
"""Days between rows of a daily file that are no gap."""


@dataclass(frozen=True)
class Changes:
    """Oldest first."""

    name: str
    columns: tuple[str, str]
    hedge: Floats
    other: Floats
    labels: list[str]
    warnings: list[str]


def read_changes(
    source: Any, hedge: str, other: str, period: str | None = None, *, allow_gaps: bool = False
) -> Changes:
    """Two columns of a table. A column of dates or period numbers orders the rows and shows up gaps."""
    table = read_table(source, expect=(hedge, other))
    hedge, other = table.require(hedge), table.require(other)
    if hedge == other:
        raise InputError(f'{table.name}: "{hedge}" would be tested against itself. Name two columns.')
    period = table.require(period) if period else table.find(*PERIOD_NAMES)
    first, second = table.numbers(hedge), table.numbers(other)
    labels = table.text(period) if period else np.char.add("row ", table.lines.astype(str))
    table.check()

    order, warnings = np.arange(len(table)), list(table.notes)
    clock = _clock(table, period) if period and len(table) > 1 else None
    if clock is None:
        warnings.append(
            "No column gives the periods as dates or numbers, so rows are taken as oldest first and missing "
            "periods cannot be seen. Name one with --period, with dates like 2024-03-31."
        )
    else:
        order = np.argsort(clock, kind="stable")
        labels = clock.astype(str) if clock.dtype.kind == "M" else labels
        gaps = _gaps(table, clock[order], labels[order], table.lines[order])
        if gaps and not allow_gaps:
            raise InputError(f"{table.name}: {gaps} Add the missing rows, or pass --allow-gaps.")
        warnings += [f"{gaps} The rows are tested as if they were consecutive."] if gaps else []
    return Changes(table.name, (hedge, other), first[order], second[order], labels[order].tolist(), warnings)


def _clock(table: InputTable, column: str) -> np.ndarray | None:
    """The column as days or numbers; None for labels that are neither, such as "first half"."""
    cells = table.text(column)
    counted = all(cell.replace(".", "", 1).isdigit() and float(cell) < 10_000 for cell in cells)
    try:
        clock = cells.astype(float) if counted else table.dates(column)
    except AmbiguityError:
        return None
    if np.isnan(clock).all():
        return None
    if counted and table.find("year") and column in (table.find("month"), table.find("quarter")):
        per_year = 12 if column == table.find("month") else 4
        clock = clock + per_year * table.numbers("year") * (clock.max() <= per_year)
    table.check()
    return clock


def _gaps(table: InputTable, clock: np.ndarray, labels: np.ndarray, lines: Ints) -> str:
    """A sentence on steps that are much longer than the usual one, or "". A repeated period is refused."""
    steps = np.diff(clock).astype(float)
    if (repeats := np.flatnonzero(steps == 0)).size:
        at = repeats[0]
        raise InputError(
            f'{table.name}: rows {lines[at]} and {lines[at + 1]} are both for period "{labels[at]}". '
            "Give one row per period, or name the right column with --period."
        )
    longest = max(1.5 * np.quantile(steps, 0.5, method="lower"), LONG_WEEKEND * (clock.dtype.kind == "M"))
    gaps = [
        f"between {labels[at]} and {labels[at + 1]} (row {lines[at + 1]})"
        for at in np.flatnonzero(steps > longest)
    ]
    return f"There is a gap {some_of(gaps, 10)}." if gaps else ""
