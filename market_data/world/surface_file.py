"""A table of implied volatilities by date, maturity and strike."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from market_data.base.arrays import Floats, Ints, Mask
from market_data.base.errors import InputError
from market_data.files import TableSource
from market_data.files.conventions import Conventions
from market_data.files.table import Days, InputTable, read_ratios
from market_data.world.one_curve import read_maturities, time_unit
from market_data.world.quote_layout import (
    DAY,
    KIND,
    MONEYNESS,
    SPOT,
    STRIKE,
    TERM,
    VOLATILITY,
    holds_dates,
    read_calls,
    read_rows,
)
from market_data.world.series import Series, file_name, read_days

_LONGEST_YEARS = 30
_SAME_INDEX = 0.01
"""Index levels that strikes and moneyness imply may differ by this much through rounding."""


@dataclass(frozen=True)
class SurfaceQuotes:
    """Arrays have an entry per quote, in order of day, maturity and strike."""

    series: Series
    """The days, each with the mean of its volatilities."""
    rows: Ints
    """Each quote's row of `series`."""
    years: Floats
    strikes: Floats
    over: Literal["spot", "forward"] | None
    """What the strikes are divided by; None if they are in points."""
    index: Floats | None
    """The index that they are struck on, where the table shows it."""
    volatility: Floats
    calls: Mask


def read_surface(
    source: TableSource, conventions: Conventions, unit: str | None, over: Literal["spot", "forward"] | None
) -> SurfaceQuotes:
    """`unit` is that of the maturities, and `over` what divides a moneyness, as the study gives them."""
    table = read_rows(source)
    if table.name == "the data frame":
        table.name = "the surface frame"
    day, term, quoted = (table.require(*names) for names in (DAY, TERM, VOLATILITY))
    days = read_days(table, conventions, day)
    years = _years(table, term, days, conventions, unit)
    volatility = read_ratios(table, quoted, ceiling=2, optional=True)
    problem = "is not a volatility from 1 to 300 points. Write the whole column in percent, or in decimals"
    table.flag((volatility < 0.01) | (volatility > 3), quoted, problem)
    calls = read_calls(table) if table.find(*KIND) else np.zeros(len(table), np.bool_)
    strikes, over, index, used = _strikes(table, days, conventions, over)
    table.check()

    usable = ~np.isnan(volatility) & (years > 0)
    if not usable.any():
        raise InputError(f"{table.name}: no row has a volatility and time to run. Give a file that does")
    order = np.flatnonzero(usable)
    order = order[np.lexsort([key[order] for key in (calls, strikes, years, days)])]
    same = np.all([key[order[1:]] == key[order[:-1]] for key in (days, years, strikes, calls)], axis=0)
    clashes = same & (np.abs(np.diff(volatility[order])) > 1e-12)
    problem = (
        "differs from another row of the same date, maturity and strike. Keep one, pick one with `where`, "
        'or add a column "type" of calls and puts'
    )
    table.flag(np.isin(np.arange(len(table)), [order[1:][clashes], order[:-1][clashes]]), quoted, problem)
    table.check()

    order, label = order[np.append(True, ~same)], file_name(table)
    notes = [note.replace(table.name, label) for note in table.notes]
    if not usable.all():
        notes.append(
            f"{label}: {(~usable).sum():,} quotes have no volatility or have expired, and are left out."
        )
    used |= {day, term, quoted, table.find(*KIND)}
    unused = ", ".join(f'"{column}"' for column in table.columns if column and column not in used)
    warnings = (f"These columns of {label} are not used: {unused}.",) if unused else ()
    dates, rows = np.unique(days[order], return_inverse=True)
    means = np.bincount(rows, volatility[order]) / np.bincount(rows)
    return SurfaceQuotes(
        Series(table.name, label, dates, means, tuple(notes), warnings),
        rows,
        years[order],
        strikes[order],
        over,
        None if index is None else index[order],
        volatility[order],
        calls[order],
    )


def _years(table: InputTable, column: str, days: Days, conventions: Conventions, unit: str | None) -> Floats:
    key = conventions.key("surface_time_unit")
    if holds_dates(table, column):
        years, shown = (conventions.dates(table, column) - days) / np.timedelta64(365, "D"), "dates"
    elif any(cell[-1:].isalpha() for cell in table.text(column)[:1]):
        years, shown = read_maturities(table, column), "terms with their own units"
    else:
        shown = time_unit(column) or unit or _evident_unit(table, column, key)
        years = read_maturities(table, column, shown)
    if unit not in (None, shown):
        raise InputError(f'{table.name}: column "{column}" holds {shown}, and {key} is "{unit}". Remove it')
    problem = f"is not a maturity from 0 to {_LONGEST_YEARS} years. Check it, and {key}"
    table.flag((years < 0) | (years > _LONGEST_YEARS), column, problem)
    return np.asarray(years)


def _evident_unit(table: InputTable, column: str, key: str) -> str:
    """Only days run so high, and only years are as a rule in fractions."""
    numbers = table.numbers(column)
    table.check()
    if (numbers > 12 * _LONGEST_YEARS).mean() > 0.01:
        unit = "days"
    elif numbers.max() <= 10 and (numbers % 1 > 0).mean() > 0.25:
        unit = "years"
    else:
        raise InputError(
            f'{table.name}, column "{column}": maturities from {numbers.min():g} to {numbers.max():g} have '
            f'no unit. Set {key} to "days", "months" or "years"'
        )
    table.notes.append(f'{table.name}: column "{column}" is taken to count {unit}. {key} changes that.')
    return unit


def _strikes(
    table: InputTable, days: Days, conventions: Conventions, over: Literal["spot", "forward"] | None
) -> tuple[Floats, Literal["spot", "forward"] | None, Floats | None, set[str | None]]:
    """The first three as in `SurfaceQuotes`, and the columns that they are from."""
    strike, ratio, key = table.find(*STRIKE), table.find(*MONEYNESS), conventions.key("surface_moneyness")
    if strike and "%" in strike + table.text(strike)[0]:
        strike, ratio = None, strike
    forward, spot = table.find("forward", "forward price"), table.find(*SPOT)
    if ratio is None:
        strike, level = table.require(*STRIKE), forward or spot
        if over:
            raise InputError(f'{table.name} has no column "moneyness", so {key} does not apply. Remove it')
        points = _positive(table, strike)
        if level is None:
            return points, None, None, {strike}
        levels = _positive(table, level)
        return points / levels, "forward" if forward else "spot", None if forward else levels, {strike, level}
    ratios = read_ratios(table, ratio, ceiling=5)
    table.flag((ratios < 0.05) | (ratios > 20), ratio, "is not a strike from 5% to 2,000% of the index")
    if over == "forward" or strike is None:
        if over is None:
            table.notes.append(
                f"{table.name}: moneyness is taken to be strike over the index. {key} changes that."
            )
        return ratios, over or "spot", None, {ratio}
    points = _positive(table, strike)
    table.check()
    index, rows = points / ratios, np.unique(days, return_inverse=True)[1]
    usual = np.bincount(rows, np.log(index)) / np.bincount(rows)
    if np.quantile(np.abs(np.log(index) - usual[rows]), 0.9) > _SAME_INDEX:
        raise InputError(
            f'{table.name}: "{strike}" divided by "{ratio}" is not one index level on each day. If moneyness '
            f'is strike over the forward price, set {key} to "forward". Otherwise remove the wrong column'
        )
    return ratios, "spot", index, {strike, ratio}


def _positive(table: InputTable, column: str) -> Floats:
    numbers = table.numbers(column)
    table.flag(numbers <= 0, column, "is not above zero")
    return np.where(numbers > 0, numbers, np.nan)
