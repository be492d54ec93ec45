"""The calendar of an experience table."""

import re
from dataclasses import dataclass

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.calibration.flags import Reading
from market_data.files.table import InputTable, name_keys

PERIOD = ("period", "date", "quarter", "month", "calendar year", "year", "time")

_PER_YEAR = {"quarter": 4, "month": 12, "calendaryear": 1, "year": 1}
_COUNT = re.compile(r"\d{1,4}([.,]\d*)?")


@dataclass(frozen=True)
class Periods:
    times: Floats
    """Each row's time in years."""
    length: float
    """Years in one period."""


def read_periods(table: InputTable, per_year: int | None, reading: Reading) -> Periods | None:
    """From dates, calendar years or period numbers; None if the table has no such column."""
    column = table.find(*PERIOD)
    if column is None:
        return None
    year = table.find("calendar year", "year")
    if np.mean([_COUNT.fullmatch(cell) is not None for cell in table.text(column)]) <= 0.5:
        days = reading.dates(table, column)
        if len(np.unique(days)) > len(np.unique(days.astype("datetime64[M]"))):
            raise InputError(
                f'{table.name}: "{column}" has several days in one month. Give each period one date.'
            )
        times = np.where(np.isnat(days), np.nan, days.astype("datetime64[M]").astype(float) / 12)
    elif year not in (None, column) and (parts := _PER_YEAR.get(name_keys(column)[1])):
        times = table.numbers(str(year)) + table.numbers(column) / parts
    else:
        times = _counted(table, column, per_year)
    gaps = np.diff(np.unique(times[~np.isnan(times)]))
    length = 1 / (per_year or max(round(1 / gaps.min(initial=1)), 1))
    if len(gaps) and gaps.min() < length - 0.01:
        raise InputError(
            f'{table.name}: "{column}" has periods {gaps.min():.3g} years apart, so they are not '
            f"{length:.3g} years long. Correct them or --periods-per-year."
        )
    return Periods(times, length)


def _counted(table: InputTable, column: str, per_year: int | None) -> Floats:
    counts, header = table.numbers(column), name_keys(column)[1]
    known = counts[~np.isnan(counts)]
    if header == "time" or (known % 1).any() or ((known >= 1900) & (known <= 2200)).all():
        return counts
    per_year = per_year or _PER_YEAR.get(header)
    if per_year is None:
        raise InputError(
            f'{table.name}: "{column}" numbers the periods, and does not say how long they are. '
            "Set --periods-per-year, or give dates."
        )
    return counts / per_year
