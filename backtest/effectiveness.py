"""Effectiveness tests on a user's file of changes: reading its periods, and its sign convention."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.files import read_table
from market_data.files.cells import header_scale, month_number, readings
from market_data.files.table import AmbiguityError, Days, InputTable
from results.effectiveness import Rules, assess
from results.effectiveness.series import looks_like_levels, looks_reversed
from results.errors import ResultsError
from results.storage.shapes import Assessment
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
    warnings = list(table.notes)
    first, second = table.numbers(hedge), table.numbers(other)
    if (scale := header_scale(hedge)) == header_scale(other):  # results stay in the unit that both share
        first, second = first / scale, second / scale
    else:
        warnings = list(table.notes)  # which now also say how each column was scaled
    if _ends_with_total(table, period, np.array([first, second])):
        warnings.append(
            f"{table.name}: row {table.lines[-1]} is the sum of those above it, and was left out."
        )
        table.keep(np.arange(len(table)) < len(table) - 1)
        first, second = first[:-1], second[:-1]
    labels = table.text(period) if period else np.char.add("row ", table.lines.astype(str))
    table.check()

    order = np.arange(len(table))
    times = _period_times(table, period, warnings) if period and len(table) > 1 else None
    if times is None:
        warnings.append(
            "No column gives the periods as dates or numbers, so rows are taken as oldest first and missing "
            "periods cannot be seen. Name one with --period, with dates like 2024-03-31."
        )
    else:
        order = np.argsort(times, kind="stable")
        labels = times.astype(str) if times.dtype.kind == "M" else labels
        gaps = _gaps(table, times[order], labels[order], table.lines[order])
        if gaps and not allow_gaps:
            raise InputError(f"{table.name}: {gaps} Add the missing rows, or pass --allow-gaps.")
        warnings += [f"{gaps} The rows are tested as if they were consecutive."] if gaps else []
    return Changes(table.name, (hedge, other), first[order], second[order], labels[order].tolist(), warnings)


def _ends_with_total(table: InputTable, period: str | None, columns: Floats) -> bool:
    """Whether the last row, having no period of its own, holds each column's sum to within rounding."""
    label = table.text(period, optional=True)[-1] if period else ""
    if len(table) < 4 or label.isdigit() or month_number(label) or any(readings(label, 2068)):
        return False
    above = columns[:, :-1]
    return bool((np.abs(above.sum(axis=1) - columns[:, -1]) < 3e-4 * np.abs(above).sum(axis=1)).all())


def _ambiguous_dates(table: InputTable, column: str, warnings: list[str]) -> Days:
    """Dates with no day above 12 are read as a few working days, or else as the first of each month."""
    both = [table.dates(column, day_first=day_first) for day_first in (False, True)]
    daily = [days for days in both if np.ptp(days) < np.timedelta64(12, "D") and np.is_busday(days).all()]
    monthly = [days for days in both if (days == days.astype("datetime64[M]")).all()]
    if not daily + monthly:
        return table.dates(column)  # which refuses them
    days = (daily + monthly)[0]
    warnings.append(
        f'The dates in "{column}" could be day first or month first. They are read as running from '
        f"{days.min()} to {days.max()}."
    )
    return days


def _period_times(table: InputTable, column: str, warnings: list[str]) -> np.ndarray | None:
    """The column as days or numbers; None for labels that are neither, such as "first half"."""
    cells = table.text(column)
    months = np.array([month_number(cell) for cell in cells])
    if np.mean(months > 0) > 0.5:
        table.flag(months == 0, column, "is not a month. Remove any subtotal")
        table.check()
        if table.find("year"):
            return np.asarray(months + 12 * table.numbers("year"))
        return np.cumsum((np.diff(months, prepend=months[0]) + 5) % 12 - 5)  # the short way round the year
    counted = all(cell.replace(".", "", 1).isdigit() and float(cell) < 10_000 for cell in cells)
    # Numbers like 2025.09 are months.
    counted &= not any(re.fullmatch(r"\d{4}\.0[1-9]", cell) for cell in cells)
    try:
        times = cells.astype(float) if counted else table.dates(column)
    except AmbiguityError:
        times = _ambiguous_dates(table, column, warnings)
    if np.isnan(times).all():
        return None
    if counted and table.find("year") and column in (table.find("month"), table.find("quarter")):
        per_year = 12 if column == table.find("month") else 4
        times = times + per_year * table.numbers("year") * (times.max() <= per_year)
    table.check()
    return times


def _gaps(table: InputTable, times: np.ndarray, labels: np.ndarray, lines: Ints) -> str:
    """A sentence on steps that are much longer than the usual one, or "". A repeated period is refused."""
    steps = np.diff(times).astype(float)
    if (repeats := np.flatnonzero(steps == 0)).size:
        at = repeats[0]
        raise InputError(
            f'{table.name}: rows {lines[at]} and {lines[at + 1]} are both for period "{labels[at]}". '
            "Give one row per period, or name the right column with --period."
        )
    longest = max(1.5 * np.quantile(steps, 0.5, method="lower"), LONG_WEEKEND * (times.dtype.kind == "M"))
    gaps = [
        f"between {labels[at]} and {labels[at + 1]} (row {lines[at + 1]})"
        for at in np.flatnonzero(steps > longest)
    ]
    return f"There is a gap {some_of(gaps, 10)}." if gaps else ""


@dataclass(frozen=True)
class Convention:
    """What the column that the hedge's gain is compared with holds."""

    meaning: str
    perfect: str
    if_reversed: str
    sign: int = 1
    """Turns the column into what a perfect hedge would gain."""
    headings: tuple[str, str] = ("Hedge gain", "Liability rise")


class FileAssessment(Assessment):
    """What `gimmel effectiveness FILE --json` prints."""

    file: str
    against: str
    convention: str
    warnings: list[str]


CONVENTIONS = {
    "rise": Convention(
        "the rise in the liability (positive is a loss)",
        "A perfect hedge makes them equal.",
        "If it is positive when the insurer gains, pass --liability-sign gain.",
    ),
    "gain": Convention(
        "the insurer's gain on the liability (positive is a fall)",
        "A perfect hedge makes them cancel. Results show the liability's rise, with the sign turned.",
        "If it is positive when the liability rises, leave out --liability-sign gain.",
        sign=-1,
    ),
    "modelled": Convention(
        "the gain that the model gave for the same hedge",
        "A perfect model makes them equal.",
        "Give gains as positive in both columns.",
        headings=("Actual gain", "Modelled gain"),
    ),
}


def assess_changes(
    changes: Changes,
    against: str,
    rules: Rules,
    negligible: float | None = None,
    lags: int | None = None,
    cte_level: float = 0.95,
) -> FileAssessment:
    """`assess` on a file, with its `convention` and `warnings`. `against` is one of `CONVENTIONS`."""
    convention = CONVENTIONS[against]
    hedge, other = (f'column "{column}"' for column in changes.columns)
    target = convention.sign * changes.other + 0.0
    try:
        report = assess(
            changes.hedge,
            target,
            rules,
            negligible=negligible,
            lags=lags,
            labels=changes.labels,
            names=(hedge, other),
            cte_level=cte_level,
        )
    except ResultsError as error:
        raise InputError(f"{changes.name}: {error}") from error

    warnings = list(changes.warnings)
    if looks_reversed(report["regression"]):
        warnings.append(
            f"The signs look reversed: the slope is {report['regression']['slope']:.2f}, where a perfect "
            f"match gives 1. Check {other}. {convention.if_reversed}"
        )
    if looks_like_levels(target):
        warnings.append(
            f"The values in {other} follow each other closely, as levels or running totals do, and those can "
            "pass without any hedging. Give each period's change."
        )
    stated = f"The hedge's gain is {hedge}; {other} is {convention.meaning}. {convention.perfect}"
    if against != "modelled":
        stated += " Fees and benefits are in the hedged item only if that column includes them."
    return {"file": changes.name, "against": against, "convention": stated, **report, "warnings": warnings}
