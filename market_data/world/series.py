"""Dated series from the files of Yahoo, yfinance, Cboe, FRED, the Treasury and the Federal Reserve."""

import re
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl

from market_data.base.arrays import Floats, Ints, Mask
from market_data.base.errors import InputError
from market_data.base.extras import package_folder
from market_data.files import read_table
from market_data.files.cells import BLANKS
from market_data.files.conventions import HIGHEST_RATE, LOWEST_RATE, Conventions
from market_data.files.table import AmbiguityError, Days, InputTable, read_ratios
from market_data.world.yields import (
    BILL_YEARS,
    Quoting,
    bill_zero,
    is_discount_rate,
    is_zero_yield,
    tenor_of,
    unit_warnings,
    yield_columns,
)

_DATE = ("date", "observation_date", "datetime", "timestamp", "trade date", "time period", "day", "time")
_ADJUSTED = ("adj close", "adjusted close")
_CLOSE = ("close", "close/last", "closing price", "last", "price", "sp500", "index", "level", "value")
_VIX = ("vix close", "vixcls", "vix", "close", "adj close", "last", "price", "value")
_RATE = ("dgs3mo", "3 mo", "3 month", "3m", "dtb3", "rate", "yield", "adj close", "close", "value")
_SPREAD = ("own_credit", "credit spread", "spread", "baa10y", "value")
_PUBLISHED = re.compile(r"(d?gs|d?tb|svenp?y)\d\w*|riflgfc\S+|[\d.]+\s(mo|yr)", re.IGNORECASE)
"""Headers of FRED, the Federal Reserve and the Treasury, which publish in percent."""
_TOTAL_RETURN = re.compile(r"total.?return|(sp500|spx)tr?\b|(?<![a-z])(sp|spx)?tr(?![a-z])", re.IGNORECASE)
_AFTER_MIDNIGHT = re.compile(r"[T\s](?!0?0:00)\d\d?:\d\d")

Dividends = Literal["adjusted", "named"] | None
"""What shows that prices include dividends: an adjusted close unlike the close, or only a name."""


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


def read_prices(named: Named, conventions: Conventions) -> tuple[Series, Dividends]:
    """The closes of an index or a fund, and what shows that they include dividends."""
    table = _open(named, _ADJUSTED + _CLOSE)
    column = _value_column(table, named, conventions, _ADJUSTED + _CLOSE)
    closes = table.numbers(column, optional=True)
    table.flag(closes <= 0, column, "is not above zero")
    # A file's name says nothing of a column that was picked from among other series.
    of_the_file = not named.column or column in (table.find(*_ADJUSTED), table.find("close"))
    is_named = _TOTAL_RETURN.search(column) or (of_the_file and _TOTAL_RETURN.search(file_name(table)))
    dividends: Dividends = "named" if is_named else None
    if column == table.find(*_ADJUSTED) and table.find("close"):
        adjusted = (np.abs(table.numbers("close", optional=True) - closes) > 1e-4 * closes).any()
        dividends = "adjusted" if adjusted else dividends
    return _series(table, [column], closes, conventions), dividends


def read_volatility(named: Named, conventions: Conventions) -> Series:
    """A volatility index, as decimals."""
    table = _open(named, _VIX)
    column = _value_column(table, named, conventions, _VIX)
    return _series(table, [column], volatilities(table, column, optional=True), conventions)


def read_volatilities(named: Named, conventions: Conventions) -> Curves:
    """Volatilities with a column per maturity, as decimals."""
    table = _open(named, ())
    columns = yield_columns(table.columns, None)[0]
    _check_years(table, columns, longest=30)
    quotes = np.column_stack([volatilities(table, column, optional=True) for column in columns.values()])
    return Curves(_series(table, list(columns.values()), quotes, conventions), np.array(list(columns)), "par")


def volatilities(table: InputTable, column: str, optional: bool = False) -> Floats:
    # No equity index has a usual volatility under two points.
    quotes = read_ratios(table, column, ceiling=2, optional=optional)
    table.flag((quotes < 0.02) | (quotes > 2), column, "is not a volatility from 2 to 200 points")
    return quotes


def read_rate(named: Named, conventions: Conventions) -> Series:
    """The bill yield, continuously compounded. Without one, the shortest yield of up to a year."""
    table = _open(named, _RATE)
    bills = [column for column in table.columns if tenor_of(column) == BILL_YEARS]
    short = sorted((tenor_of(name) or 0, not is_zero_yield(name), name) for name in table.columns)
    names = (*_RATE[:5], *bills, *_RATE[5:], *(name for tenor, _, name in short if 0 < tenor <= 1))
    column = _value_column(table, named, conventions, names)
    if re.search(r"return|per.(day|month)", column, re.IGNORECASE) or (
        column == table.find("rf") and table.find("mkt-rf")
    ):
        raise InputError(
            f'{table.name}: column "{column}" holds returns over a day or a month, not yearly rates. Give '
            "bill yields, such as FRED's DGS3MO"
        )
    quoted = _yields(table, [column], conventions)
    years, rates = tenor_of(column) or BILL_YEARS, quoted.values[:, 0]
    if years > 0.5:
        warning = f"{quoted.label} is a {years:g}-year yield, yet cash earns it as the short rate."
        quoted = replace(quoted, warnings=(*quoted.warnings, warning))
    if not is_zero_yield(column):
        rates = bill_zero(rates, min(years, 0.5), is_discount_rate(column))
    return replace(quoted, values=rates)


def read_spread(named: Named, conventions: Conventions, highest: float) -> Series:
    """A credit spread over the risk-free rate, as decimals."""
    table = _open(named, _SPREAD)
    column, key = _value_column(table, named, conventions, _SPREAD), conventions.key("rate_unit")
    spreads = table.rates(column, unit=conventions.rate_unit, key=key, ceiling=highest, optional=True)
    problem = f"is not a spread from 0 to {highest:.0%}. Give it in percent or as a decimal, and check {key}"
    table.flag((spreads < 0) | (spreads > highest), column, problem)
    series = _series(table, [column], spreads, conventions)
    if 0 < series.values.max() < 0.0005:
        warning = f"{series.label} is read as spreads that never pass {series.values.max():.4%}. Check {key}."
        return replace(series, warnings=(warning,))
    return series


def read_curves(
    named: Named, conventions: Conventions, quoting: Quoting | None, tenor: float | None = None
) -> Curves:
    """Yields with a column per maturity. `tenor` is that of a single yield whose header does not say."""
    table = _open(named, _RATE)
    columns, taken = yield_columns(table.columns, quoting)
    if tenor and len(columns) <= 1:
        columns = {tenor: _value_column(table, named, conventions, (*columns.values(), *_RATE))}
    else:
        _check_years(table, columns, longest=150)  # as far as EIOPA's curves run
    if not columns:
        raise InputError(
            f'{table.name}: no header names a maturity. Name the columns like "3 Mo" and "10 Yr", '
            f"or set {conventions.key('curve_tenor')} for a single yield"
        )
    series = _yields(table, list(columns.values()), conventions)
    says_how = (_PUBLISHED.fullmatch(name) or "par" in name.casefold() for name in columns.values())
    if quoting is None and taken == "par" and not any(says_how):
        key = conventions.key(
            "curve_quoting" if "curve_quoting" in type(conventions).model_fields else "quoting"
        )
        warning = f"{series.label} is taken to hold par yields. Set {key} to par, continuous or annual."
        series = replace(series, warnings=(*series.warnings, warning))
    return Curves(series, np.array(list(columns)), taken)


def _check_years(table: InputTable, columns: dict[float, str], longest: float) -> None:
    """A header that is only a number is taken as years. One so large counts days or months."""
    beyond_twelve = [tenor for tenor in columns if tenor > 12]
    if 24 in beyond_twelve and all(tenor % 6 == 0 for tenor in beyond_twelve):
        longest = 12  # such as 24, 60 and 120, with no 15 or 20
    for tenor, header in columns.items():
        if tenor > longest and header.replace(".", "").isdecimal():
            raise InputError(
                f'{table.name}: column "{header}" is hardly a maturity in years. Give each header its unit, '
                'like "30D", "3 Mo" or "10 Yr"'
            )


def _yields(table: InputTable, columns: list[str], conventions: Conventions) -> Series:
    """Decimals, of shape (days, columns). The columns share one unit, so any of them may show it."""
    key, unit = conventions.key("rate_unit"), conventions.rate_unit
    published = not table.hides_percent and any(map(_PUBLISHED.fullmatch, columns))
    if unit is None and (published or any(plainly_percent(table, column) for column in columns)):
        unit = "percent"
    found = [
        table.rates(column, unit=unit, key=key, ceiling=HIGHEST_RATE, optional=True) for column in columns
    ]
    for column, yields in zip(columns, found, strict=True):
        outside = (yields < LOWEST_RATE) | (yields > HIGHEST_RATE)
        table.flag(outside, column, f"is not a yield from -5% to 30%. Check {key}")
    series = _series(table, columns, np.column_stack(found), conventions)
    if published and unit == "percent":
        return series
    return replace(series, warnings=unit_warnings(series.label, series.values, key))


def plainly_percent(table: InputTable, column: str) -> bool:
    """Whether most of a column's rates are too large to be decimals."""
    sizes = np.abs(table.numbers(column, optional=True))
    return bool((sizes > 0).any() and np.median(sizes[sizes > 0]) > HIGHEST_RATE)


def read_arch() -> tuple[Series, Series]:
    """The S&P 500 and the one-month bill rate that the arch package carries."""
    folder = package_folder("arch", 'The dataset "arch"') / "data"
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


def _open(named: Named, names: tuple[str, ...]) -> InputTable:
    table = read_table(named.source, expect=_DATE + ((named.column,) if named.column else names))
    if table.name == "the data frame":
        table.name = f"the {named.key} frame"
    return table


def read_days(table: InputTable, conventions: Conventions, column: str) -> Days:
    """A column of past trading days."""
    this_year = date.today().year
    try:
        days = table.dates(column, key=conventions.key("day_first"), last_year=this_year)
    except AmbiguityError:  # one study's files may differ, so the key yields to what a file shows
        if conventions.day_first is None:
            raise
        days = table.dates(column, day_first=conventions.day_first, last_year=this_year)
    weekend = weekend_closes(days)
    timed = [cell for cell in table.text(column)[weekend].tolist() if _AFTER_MIDNIGHT.search(cell)]
    # A file with every day of the week has as many Saturdays as Sundays.
    sundays = np.is_busday(days[weekend], "Sun").sum()
    if len(timed) > 0.02 * len(days) and not 0.4 < sundays / weekend.sum() < 0.6:
        raise InputError(
            f'{table.name}: {len(timed):,} rows are dated on a weekend, such as "{timed[0]}". A time zone '
            "seems to have moved each to another day. Write the market's own dates, without a time"
        )
    return days


def weekend_closes(days: Days) -> Mask:
    """Which days of a daily series are Saturdays or Sundays. A week or a month may well end on one."""
    gaps = np.diff(np.unique(days[~np.isnat(days)])).astype(int)
    return np.is_busday(days, "Sat Sun") & bool(len(gaps) and np.median(gaps) < 3)


def file_name(table: InputTable) -> str:
    return re.split(r"[/\\]", table.name)[-1]


def _date_column(table: InputTable) -> str:
    return table.find(*_DATE) or table.columns[0]


def _value_column(table: InputTable, named: Named, conventions: Conventions, names: tuple[str, ...]) -> str:
    """The column to read. The table loses any rows of remarks among the blanks before that series starts."""
    others = [column for column in table.columns if column and column != _date_column(table)]
    found = (
        table.require(named.column) if named.column else others[0] if len(others) == 1 else table.find(*names)
    )
    if found not in others:
        advice = f"Set {conventions.key(named.column_key)}" if named.column_key else "Keep one"
        listed = ", ".join(f'"{column[:60]}"' for column in table.columns)
        raise InputError(f"{table.name}: no column among {listed} is plainly the {named.key}. {advice}")
    cells = table.text(found, optional=True)
    first = next((row for row, cell in enumerate(cells) if re.search(r"\d", cell)), 0)
    if first and cells[first - 1].lower() in BLANKS:
        table.keep(np.arange(len(table)) >= first)
    return found


def _series(table: InputTable, columns: list[str], values: Floats, conventions: Conventions) -> Series:
    """Sorted, without empty rows. A day may be repeated only with the same values."""
    days = read_days(table, conventions, _date_column(table))
    cells = values.reshape(len(days), -1)
    rows = np.flatnonzero(~np.isnan(cells).all(axis=1))
    rows = rows[np.argsort(days[rows], kind="stable")]
    repeats = days[rows[1:]] == days[rows[:-1]]
    clashes = repeats & ~np.isclose(cells[rows[1:]], cells[rows[:-1]], 1e-12, 0, equal_nan=True).all(axis=1)
    clashing = np.isin(days, days[rows[1:]][clashes])
    problem = "is in the file more than once, with different values. Keep one series, or pick it with `where`"
    table.flag(clashing, _date_column(table), problem)
    table.check()
    if not len(rows):
        raise InputError(f'{table.name}: column "{columns[0]}" is empty. Give a file that holds values')
    rows = rows[np.append(True, ~repeats)]
    label = file_name(table) + (f' ("{columns[0]}")' if len(columns) == 1 else "")
    notes = tuple(note.replace(table.name, label) for note in table.notes)
    return Series(table.name, label, days[rows], values[rows], notes)
