"""One day's yields or volatilities, from a file of many days or from a table with a row per maturity."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.files import read_table
from market_data.files.table import InputTable
from market_data.world.series import (
    Curves,
    Named,
    read_curves,
    read_volatilities,
    read_volatility,
    volatilities,
)
from market_data.world.today import OneDay, Volatility
from market_data.world.yields import QUOTED_AS, Quoting, tenor_of, unit_warnings

MATURITY = ("maturity", "tenor", "term", "years", "years to maturity", "time to maturity", "months", "days")
_OF_SWAPS = ("variance swap volatility", "variance swap vol", "variance swap")
_AT_THE_MONEY = ("at-the-money volatility", "atm volatility", "atm implied volatility", "atm vol", "atm")
_VOLATILITY = ("volatility", "vol", "vols", "implied volatility", *_OF_SWAPS, *_AT_THE_MONEY)
_ZERO = ("zero", "zero yield", "zero rate", "spot rate", "spot yield", "spot")
_PAR = ("par", "par yield", "par rate")
_YIELD = (*_PAR, *_ZERO, "yield", "rate")
_PER_YEAR = {"years": 1, "months": 12, "weeks": 52, "days": 365}


@dataclass(frozen=True)
class YieldCurve:
    """Yields as decimals, by rising maturity in years."""

    name: str
    maturities: Floats
    yields: Floats
    quoting: Quoting
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class VolatilityCurve(NamedTuple):
    """Volatilities as decimals, by rising maturity in years."""

    name: str
    maturities: Floats
    quotes: Floats
    quoting: str | None = None
    """What their source shows them to be, as `Volatility.quoting`."""


def read_one_curve(source: Any, terms: OneDay) -> YieldCurve:
    """The curve in `source`; where that has a row per date, that of one day."""
    table = _table(source, _YIELD, terms.key("date") if terms.date else None)
    if table is None:
        return curve_on(read_curves(Named(source, "curve"), terms, terms.quoting), terms.date)
    column = table.find(*_YIELD) or table.require("yield")
    maturities, yields = _by_maturity(table, terms.rates(table, column))
    quoting, warnings = terms.quoting, []
    if quoting is None:
        quoting = "continuous" if column == table.find(*_ZERO) else "par"
        warning = (
            f'Column "{column}" is taken to hold {QUOTED_AS[quoting]}. '
            f"Set {terms.key('quoting')} to par, continuous or annual."
        )
        warnings = [warning] * (column != table.find(*_PAR))
    warnings += unit_warnings(table.name, yields, terms.key("rate_unit"))
    return YieldCurve(table.name, maturities, yields, quoting, (*table.notes,), (*warnings,))


def curve_on(curves: Curves, day: date | None, what: str = "curve") -> YieldCurve:
    """The latest row on or before `day`."""
    series = curves.series
    row = series.row_on(day, what)
    quoted, name = ~np.isnan(series.values[row]), f"{series.label} on {series.days[row]}"
    yields = series.values[row, quoted]
    return YieldCurve(name, curves.tenors[quoted], yields, curves.quoting, series.notes, series.warnings)


def read_one_volatility_curve(terms: Volatility) -> VolatilityCurve:
    if terms.indices:
        indices = sorted(terms.indices, key=lambda index: index.tenor)
        named = (Named(index.file, "volatility", index.column, "indices.column") for index in indices)
        found = [read_volatility(each, terms) for each in named]
        day = terms.date or min(series.days[-1] for series in found).item()
        quotes = np.array([series.values[series.row_on(day, "close")] for series in found])
        name = f"{', '.join(series.label for series in found)} on {day}"
        return VolatilityCurve(name, np.array([index.tenor for index in indices]), quotes, "variance_swap")
    table = _table(terms.file, _VOLATILITY, terms.key("date") if terms.date else None)
    if table is None:
        one = curve_on(read_volatilities(Named(terms.file, "volatility"), terms), terms.date, "volatilities")
        return VolatilityCurve(one.name, one.maturities, one.yields)
    column = table.require(*MATURITY)
    if not time_unit(column):
        problem = 'is over 30 years. Call the column "days", "months" or "years"'
        table.flag(read_maturities(table, column) > 30, column, problem)
    headers = {"variance_swap": table.find(*_OF_SWAPS), "at_the_money": table.find(*_AT_THE_MONEY)}
    column = headers[terms.quoting or "variance_swap"] or table.require(*_VOLATILITY)
    shown = next((quoting for quoting, header in headers.items() if header == column), None)
    if shown and terms.quoting not in (None, shown):
        raise InputError(
            f'{table.name}: column "{column}" is not what {terms.key("quoting")} says. Correct one of them'
        )
    return VolatilityCurve(table.name, *_by_maturity(table, volatilities(table, column)), shown)


def _table(source: Any, names: tuple[str, ...], date_key: str | None) -> InputTable | None:
    """The table, if it has a row per maturity; None if it has a column for each."""
    table = read_table(source, expect=(*MATURITY, *names, "date", "time period"))
    if not table.find(*MATURITY) and any(map(tenor_of, table.columns)):
        return None
    table.require(*MATURITY)
    if date_key:
        raise InputError(f"{table.name} holds one curve, so {date_key} does not apply. Remove it.")
    return table


def _by_maturity(table: InputTable, quotes: Floats) -> tuple[Floats, Floats]:
    maturities = read_maturities(table, table.require(*MATURITY))
    problem = 'is not above 0 and at most 100 years. For other units call the column "months" or "days"'
    table.flag((maturities <= 0) | (maturities > 100), table.require(*MATURITY), problem)
    repeated = (maturities[:, None] == maturities).sum(axis=1) > 1
    table.flag(
        repeated, table.require(*MATURITY), "is there more than once. Keep one curve, or pick it with `where`"
    )
    table.check()
    return np.sort(maturities), quotes[np.argsort(maturities)]


def read_maturities(table: InputTable, column: str, unit: str | None = None) -> Floats:
    """Years, from cells like "3 Mo" or from numbers. Those are in the header's unit, `unit`, or years."""
    cells = table.text(column)
    if np.mean([re.search(r"\d[\s-]*[dwmy]", cell, re.IGNORECASE) is not None for cell in cells]) > 0.5:
        years = np.array([tenor_of(cell.replace(",", ".")) or np.nan for cell in cells])
        table.flag(np.isnan(years), column, 'is not a maturity. Write it like "3 Mo" or "10 Yr"')
        return years
    return table.numbers(column) / _PER_YEAR[time_unit(column) or unit or "years"]


def time_unit(header: str) -> str | None:
    """The unit of time that a header names."""
    spellings = {
        "months": r"month|\(m\w{0,3}\)",
        "weeks": r"weeks|\(wk?s?\)",
        "days": r"day|dte|\(d\)",
        "years": r"year|\(yr?s?\)",
    }
    return next(
        (unit for unit, spelling in spellings.items() if re.search(spelling, header, re.IGNORECASE)), None
    )
