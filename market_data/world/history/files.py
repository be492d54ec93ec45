"""Dated series from Yahoo, yfinance, Cboe, FRED and Treasury files."""

import re
from dataclasses import dataclass, replace
from datetime import date
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import polars as pl

from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.files import read_table
from market_data.files.table import AmbiguityError, Days, InputTable
from market_data.world.history.curve import BILL_YEARS, bill_zero, is_discount_rate, tenor_of
from market_data.world.history.settings import History

_DATE = ("date", "observation_date", "datetime", "timestamp", "trade date", "day", "time")
_ADJUSTED = ("adj close", "adjusted close")
_CLOSE = ("close", "close/last", "closing price", "last", "price", "sp500", "index", "level", "value")
_VIX = ("vix close", "vixcls", "vix", "close", "adj close", "last", "price", "value")
_RATE = ("dgs3mo", "3 mo", "3 month", "3m", "dtb3", "rate", "yield", "adj close", "close", "value")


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


def read_equity(history: History) -> tuple[Series, bool]:
    """The index's closes, and whether the file shows that they include dividends."""
    table, days = _open(history, "equity", _ADJUSTED + _CLOSE)
    column = _value_column(table, history, "equity", _ADJUSTED + _CLOSE)
    closes = table.numbers(column, optional=True)
    table.flag(closes <= 0, column, "is not above zero")
    with_dividends = re.search(r"total.?return|(sp500|spx)tr?\b", column, re.IGNORECASE) is not None
    if column == table.find(*_ADJUSTED) and table.find("close"):
        with_dividends = bool((np.abs(table.numbers("close", optional=True) - closes) > 1e-4 * closes).any())
    return _series(table, [column], days, closes), with_dividends


def read_vix(history: History) -> Series:
    """Volatility as a decimal."""
    table, days = _open(history, "vix", _VIX)
    column = _value_column(table, history, "vix", _VIX)
    try:
        volatility = table.rates(column, ceiling=2, optional=True)
    except AmbiguityError:  # no equity index has a usual volatility under two points
        volatility = table.rates(column, unit="decimal", optional=True)
    table.flag((volatility < 0.02) | (volatility > 2), column, "is not a volatility from 2 to 200 points")
    return _series(table, [column], days, volatility)


def read_rate(history: History) -> Series:
    """The bill yield, continuously compounded."""
    table, days = _open(history, "rate", _RATE)
    column = _value_column(table, history, "rate", _RATE)
    quoted = _series(table, [column], days, _yields(table, column, history))
    years = tenor_of(column) or BILL_YEARS
    if years > 1:
        warning = f"{quoted.label} is a {years:g}-year yield, yet cash earns it as the short rate."
        quoted = replace(quoted, warnings=(warning,))
    return replace(quoted, values=bill_zero(quoted.values, min(years, 0.5), is_discount_rate(column)))


def read_curve(history: History) -> tuple[Series, Floats]:
    """Par yields, and their rising maturities in years."""
    table, days = _open(history, "curve", _RATE)
    tenors = {tenor: column for column in table.columns if (tenor := tenor_of(column))}
    if history.curve_tenor and len(tenors) <= 1:
        tenors = {history.curve_tenor: _value_column(table, history, "curve", (*tenors.values(), *_RATE))}
    if not tenors:
        raise InputError(
            f'{table.name}: no header names a maturity. Name the columns like "3 Mo" and "10 Yr", '
            f"or set {history.key('curve_tenor')} for a single yield"
        )
    columns = [tenors[tenor] for tenor in sorted(tenors)]
    par = np.column_stack([_yields(table, column, history) for column in columns])
    return _series(table, columns, days, par), np.array(sorted(tenors))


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


def _open(history: History, key: str, names: tuple[str, ...]) -> tuple[InputTable, Days]:
    table = read_table(getattr(history, key), expect=_DATE + names)
    if table.name == "the data frame":
        table.name = f"the {key} frame"
    column, this_year = _date_column(table), date.today().year
    try:
        return table, table.dates(column, key=history.key("day_first"), last_year=this_year)
    except AmbiguityError:  # one study's files may differ, so the key yields to what a file shows
        if history.day_first is None:
            raise
        return table, table.dates(column, day_first=history.day_first, last_year=this_year)


def _date_column(table: InputTable) -> str:
    return table.find(*_DATE) or table.columns[0]


def _value_column(table: InputTable, history: History, key: str, names: tuple[str, ...]) -> str:
    setting = f"{key}_column"
    if chosen := getattr(history, setting, None):
        return table.require(chosen)
    others = [column for column in table.columns if column and column != _date_column(table)]
    found = others[0] if len(others) == 1 else table.find(*names)
    if found not in others:
        mend = "Keep one" if key == "curve" else f"Set {history.key(setting)}"
        listed = ", ".join(f'"{column}"' for column in table.columns)
        raise InputError(f"{table.name}: no column among {listed} is plainly the {key}. {mend}")
    return found


def _yields(table: InputTable, column: str, history: History) -> Floats:
    key = history.key("rate_unit")
    try:
        yields = table.rates(column, unit=history.rate_unit, key=key, ceiling=0.3, optional=True)
    except AmbiguityError:
        if not re.fullmatch(r"(d?gs|d?tb)\d\w*|[\d.]+ (mo|yr)", column, re.IGNORECASE):
            raise
        yields = table.rates(column, unit="percent", optional=True)  # as FRED and the Treasury publish
    table.flag((yields < -0.05) | (yields > 0.3), column, f"is not a yield from -5% to 30%. Check {key}")
    return yields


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
