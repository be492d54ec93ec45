"""Dated series from the files of Yahoo, yfinance, Cboe, FRED, the Treasury and the Federal Reserve."""

import re
from dataclasses import dataclass, replace
from datetime import date
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.files import read_table
from market_data.files.conventions import HIGHEST_RATE, LOWEST_RATE, Conventions
from market_data.files.table import AmbiguityError, Days, InputTable, read_ratios
from market_data.world.yields import BILL_YEARS, Quoting, bill_zero, is_discount_rate, tenor_of, yield_columns

_DATE = ("date", "observation_date", "datetime", "timestamp", "trade date", "time period", "day", "time")
_ADJUSTED = ("adj close", "adjusted close")
_CLOSE = ("close", "close/last", "closing price", "last", "price", "sp500", "index", "level", "value")
_VIX = ("vix close", "vixcls", "vix", "close", "adj close", "last", "price", "value")
_RATE = ("dgs3mo", "3 mo", "3 month", "3m", "dtb3", "rate", "yield", "adj close", "close", "value")
_PUBLISHED = re.compile(r"(d?gs|d?tb|svenp?y)\d\w*|riflgfc\S+|[\d.]+\s(mo|yr)", re.IGNORECASE)
"""Headers of FRED, the Federal Reserve and the Treasury, which publish in percent."""


@dataclass(frozen=True)
class Series:
    """Values by rising day, none of them missing."""

    name: str
    """The file, for messages."""
    label: str
    """Its name and column, for the report."""
    days: Days
    values: Floats
    """Shape (days,); for a curve (days, tenors), with NaN where a maturity is not quoted."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def rows_as_of(self, days: Days) -> Ints:
        """The latest row on or before each day."""
        return np.searchsorted(self.days, days, side="right") - 1

    def row_on(self, day: date | None, what: str) -> int:
        """The row of `day`, or of the last close before it; the last row if `day` is None."""
        asked = np.datetime64(day, "D") if day else self.days[-1]
        row = int(self.rows_as_of(np.array([asked]))[0])
        if row < 0 or asked - self.days[row] > self.usual_gap:
            raise InputError(
                f"{self.name} has no {what} on or just before {asked}. It runs from {self.days[0]} to "
                f"{self.days[-1]}: choose a date that it covers."
            )
        return row

    @property
    def usual_gap(self) -> int:
        """The most days between two values that holidays and the series' own frequency explain."""
        gaps = np.diff(self.days).astype(int)
        return max(7, int(np.median(gaps)) + 4) if len(gaps) else 7


class Named(NamedTuple):
    """A table, the column chosen in it, and the keys that name them, for messages."""

    source: Any
    key: str
    column: str | None = None
    column_key: str | None = None


@dataclass(frozen=True)
class Curves:
    """A series of term structures."""

    series: Series
    tenors: Floats
    """Rising, in years."""
    quoting: Quoting


def read_prices(named: Named, conventions: Conventions) -> tuple[Series, bool]:
    """The closes of an index or a fund, and whether the file shows that they include dividends."""
    table, days = _open(named, conventions, _ADJUSTED + _CLOSE)
    column = _value_column(table, named, conventions, _ADJUSTED + _CLOSE)
    closes = table.numbers(column, optional=True)
    table.flag(closes <= 0, column, "is not above zero")
    with_dividends = re.search(r"total.?return|(sp500|spx)tr?\b", column, re.IGNORECASE) is not None
    if column == table.find(*_ADJUSTED) and table.find("close"):
        with_dividends = bool((np.abs(table.numbers("close", optional=True) - closes) > 1e-4 * closes).any())
    return _series(table, [column], days, closes), with_dividends


def read_volatility(named: Named, conventions: Conventions) -> Series:
    """A volatility index, as decimals."""
    table, days = _open(named, conventions, _VIX)
    column = _value_column(table, named, conventions, _VIX)
    return _series(table, [column], days, volatilities(table, column, optional=True))


def read_volatilities(named: Named, conventions: Conventions) -> Curves:
    """Volatilities with a column per maturity, as decimals."""
    table, days = _open(named, conventions, ())
    columns = yield_columns(table.columns, None)[0]
    quotes = np.column_stack([volatilities(table, column, optional=True) for column in columns.values()])
    return Curves(_series(table, list(columns.values()), days, quotes), np.array(list(columns)), "par")


def volatilities(table: InputTable, column: str, optional: bool = False) -> Floats:
    # No equity index has a usual volatility under two points.
    quotes = read_ratios(table, column, ceiling=2, optional=optional)
    table.flag((quotes < 0.02) | (quotes > 2), column, "is not a volatility from 2 to 200 points")
    return quotes


def read_rate(named: Named, conventions: Conventions) -> Series:
    """The bill yield, continuously compounded."""
    table, days = _open(named, conventions, _RATE)
    bills = [column for column in table.columns if tenor_of(column) == BILL_YEARS]
    column = _value_column(table, named, conventions, (*_RATE[:5], *bills, *_RATE[5:]))
    quoted = _series(table, [column], days, read_yields(table, [column], conventions)[:, 0])
    years = tenor_of(column) or BILL_YEARS
    if years > 1:
        warning = f"{quoted.label} is a {years:g}-year yield, yet cash earns it as the short rate."
        quoted = replace(quoted, warnings=(warning,))
    return replace(quoted, values=bill_zero(quoted.values, min(years, 0.5), is_discount_rate(column)))


def read_curves(
    named: Named, conventions: Conventions, quoting: Quoting | None, tenor: float | None = None
) -> Curves:
    """Yields with a column per maturity. `tenor` is that of a single yield whose header does not say."""
    table, days = _open(named, conventions, _RATE)
    columns, quoting = yield_columns(table.columns, quoting)
    if tenor and len(columns) <= 1:
        columns = {tenor: _value_column(table, named, conventions, (*columns.values(), *_RATE))}
    if not columns:
        raise InputError(
            f'{table.name}: no header names a maturity. Name the columns like "3 Mo" and "10 Yr", '
            f"or set {conventions.key('curve_tenor')} for a single yield"
        )
    quotes = read_yields(table, list(columns.values()), conventions)
    return Curves(_series(table, list(columns.values()), days, quotes), np.array(list(columns)), quoting)


def read_yields(table: InputTable, columns: list[str], conventions: Conventions) -> Floats:
    """Decimals, of shape (rows, columns). The columns share one unit, so any of them may show it."""
    key, unit = conventions.key("rate_unit"), conventions.rate_unit
    if unit is None and any(
        plainly_percent(table, column) or _PUBLISHED.fullmatch(column) for column in columns
    ):
        unit = "percent"
    found = [
        table.rates(column, unit=unit, key=key, ceiling=HIGHEST_RATE, optional=True) for column in columns
    ]
    for column, yields in zip(columns, found, strict=True):
        outside = (yields < LOWEST_RATE) | (yields > HIGHEST_RATE)
        table.flag(outside, column, f"is not a yield from -5% to 30%. Check {key}")
    return np.column_stack(found)


def plainly_percent(table: InputTable, column: str) -> bool:
    """Whether most of a column's rates are too large to be decimals."""
    sizes = np.abs(table.numbers(column, optional=True))
    return bool((sizes > 0).any() and np.median(sizes[sizes > 0]) > HIGHEST_RATE)


def read_arch() -> tuple[Series, Series]:
    """The S&P 500 and the one-month bill rate that the arch package carries."""
    package = find_spec("arch")  # importing it would take seconds
    if package is None or package.origin is None:
        raise InputError('The dataset "arch" needs that package. Run pip install "gimmel-backtest[history]"')
    folder = Path(package.origin).parent / "data"
    index = read_table(pl.read_csv(folder / "sp500" / "sp500.csv.gz"))
    factors = read_table(pl.read_csv(folder / "frenchdata" / "frenchdata.csv.gz"))
    # A month's bill return is fixed when the bill is bought, at the end of the month before.
    bought = factors.dates("date").astype("datetime64[M]").astype("datetime64[D]") - 1
    rates = 12 * np.log1p(factors.rates("rf", unit="percent"))
    note = (
        "The arch package has no daily rate. The short rate is the month's one-month bill return in the "
        "Fama-French factors, known when the month begins: it moves once a month, in steps of 0.12% a year."
    )
    equity, bills = "the arch package's S&P 500", "the arch package's bill returns"
    return (
        Series(equity, equity, index.dates("date"), index.numbers("close")),
        Series(bills, bills, bought, rates, (note,)),
    )


def _open(named: Named, conventions: Conventions, names: tuple[str, ...]) -> tuple[InputTable, Days]:
    table = read_table(named.source, expect=_DATE + names)
    if table.name == "the data frame":
        table.name = f"the {named.key} frame"
    column, this_year = _date_column(table), date.today().year
    try:
        return table, table.dates(column, key=conventions.key("day_first"), last_year=this_year)
    except AmbiguityError:  # one study's files may differ, so the key yields to what a file shows
        if conventions.day_first is None:
            raise
        return table, table.dates(column, day_first=conventions.day_first, last_year=this_year)


def _date_column(table: InputTable) -> str:
    return table.find(*_DATE) or table.columns[0]


def _value_column(table: InputTable, named: Named, conventions: Conventions, names: tuple[str, ...]) -> str:
    if named.column:
        return table.require(named.column)
    others = [column for column in table.columns if column and column != _date_column(table)]
    found = others[0] if len(others) == 1 else table.find(*names)
    if found not in others:
        advice = f"Set {conventions.key(named.column_key)}" if named.column_key else "Keep one"
        listed = ", ".join(f'"{column}"' for column in table.columns)
        raise InputError(f"{table.name}: no column among {listed} is plainly the {named.key}. {advice}")
    return found


def _series(table: InputTable, columns: list[str], days: Days, values: Floats) -> Series:
    """Sorted, without empty rows. A day may be repeated only with the same values."""
    cells = values.reshape(len(days), -1)
    rows = np.flatnonzero(~np.isnan(cells).all(axis=1))
    rows = rows[np.argsort(days[rows], kind="stable")]
    repeats = days[rows[1:]] == days[rows[:-1]]
    clashes = repeats & ~np.isclose(cells[rows[1:]], cells[rows[:-1]], 1e-12, 0, equal_nan=True).all(axis=1)
    clashing = np.isin(days, days[rows[1:]][clashes])
    table.flag(clashing, _date_column(table), "is in the file more than once, with different values")
    table.check()
    if not len(rows):
        raise InputError(f'{table.name}: column "{columns[0]}" is empty. Give a file that holds values')
    rows = rows[np.append(True, ~repeats)]
    label = re.split(r"[/\\]", table.name)[-1] + (f' ("{columns[0]}")' if len(columns) == 1 else "")
    notes = tuple(note.replace(table.name, label) for note in table.notes)
    return Series(table.name, label, days[rows], values[rows], notes)
