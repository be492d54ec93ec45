"""One day's table of option quotes, as arrays with an entry per quote."""

import re
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np

from market_data.base.arrays import Floats, Mask
from market_data.base.errors import InputError
from market_data.base.settings import positive, within
from market_data.calibration.flags import Reading
from market_data.files.cells import readings
from market_data.files.conventions import HIGHEST_RATE, LOWEST_RATE, Day
from market_data.files.table import Days, InputTable, read_ratios
from market_data.world.one_curve import read_maturities, time_unit
from market_data.world.quote_layout import (
    DAY,
    KIND,
    MONEYNESS,
    PRICE,
    STRIKE,
    TERM,
    VOLATILITY,
    holds_dates,
    read_calls,
    read_rows,
)

_SYMBOL = re.compile(r"\w+ *(\d{6})([CP])\d{8}")
"""The Options Clearing Corporation's: the expiry, call or put, and the strike."""
_LONGEST_YEARS = 30


class QuoteTerms(Reading):
    """What a table of quotes may leave out."""

    spot: Annotated[float, positive()] | None = None
    """The index level."""
    rate: Annotated[float, within(LOWEST_RATE, HIGHEST_RATE)] | None = None
    """The interest rate, continuously compounded."""
    dividend_yield: Annotated[float, within(LOWEST_RATE, HIGHEST_RATE)] | None = None
    """The index's dividend yield, continuously compounded."""
    date: Day | None = None
    """The day of the quotes, where expiries are dates."""
    time_unit: Literal["years", "months", "days"] | None = None
    """The unit of the terms, where the table leaves it open."""


@dataclass(frozen=True)
class Chain:
    """NaN stands for no quote."""

    table: InputTable
    strikes: Floats
    relative: bool
    """Whether strikes are over the spot."""
    years: Floats
    calls: Mask
    prices: Floats | None
    """None where there are only volatilities."""
    spreads: Floats | None
    volatility: Floats | None
    """The implied volatilities that the table gives, if any."""
    stale: Mask
    """Last traded over a week before the latest trade. Yahoo keeps such an option's old bid and ask."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_chain(source: Any, terms: QuoteTerms) -> Chain:
    table = read_rows(source)
    notes: list[str] = []
    column = table.find(*STRIKE) or table.find(*MONEYNESS) or table.require(*STRIKE)
    relative = not table.find(*STRIKE) or "%" in column + table.text(column)[0]
    strikes = read_ratios(table, column, ceiling=5) if relative else table.numbers(column)
    table.flag(strikes <= 0, column, "is not above zero")

    symbols = _symbols(table)
    traded = _last_trades(table, terms)
    years = _years(table, terms, symbols, traded, notes)
    stale = np.zeros(len(table), bool) if traded is None else traded < np.nanmax(traded) - 7

    quoted = table.find(*VOLATILITY)
    volatility = read_ratios(table, quoted, ceiling=2, optional=True) if quoted else None
    has_prices = table.find(*PRICE) or (table.find("bid") and table.find("ask"))
    if not (has_prices or quoted):
        raise InputError(f'{table.name}: add a column "implied volatility" or "price", or "bid" and "ask".')
    calls, prices, spreads = np.zeros(len(table), bool), None, None
    if has_prices and (table.find(*KIND) or symbols or not quoted):
        calls, (prices, spreads) = _calls(table, symbols), _prices(table)
    table.check()
    chain = Chain(table, strikes, relative, years, calls, prices, spreads, volatility, stale, notes)
    if has_prices and prices is None:
        chain.warnings.append(
            'Without a column "type" of calls and puts the prices are not used, and the file\'s implied '
            "volatilities are taken on trust."
        )
    return chain


def _symbols(table: InputTable) -> list[re.Match[str]]:
    column = table.find("contract symbol", "option symbol", "contract name", "symbol")
    found = [_SYMBOL.fullmatch(cell) for cell in table.text(column, optional=True)] if column else []
    return [symbol for symbol in found if symbol] if all(found) else []


def _last_trades(table: InputTable, terms: QuoteTerms) -> Days | None:
    if not (column := table.find("last trade date")):
        return None
    days = table.dates(column, day_first=terms.day_first, key=terms.key("day_first"), optional=True)
    return None if np.isnat(days).all() else days


def _years(
    table: InputTable, terms: QuoteTerms, symbols: list[re.Match[str]], traded: Days | None, notes: list[str]
) -> Floats:
    today = _given_day(table, terms)
    column = table.find(*TERM) if symbols else table.require(*TERM)
    if column and holds_dates(table, column):
        expiries = terms.dates(table, column)
    elif column and (not symbols or terms.time_unit or time_unit(column) or (today is traded is None)):
        return _terms(table, column, terms)
    else:
        expiries = np.array([readings(f"20{symbol[1]}", 2099)[0] for symbol in symbols], "datetime64[D]")
    if today is None:
        title = re.search(r"Date:\s*(.+?)(?: at |\t|$)", table.titles, re.MULTILINE)
        month_first, day_first = readings(title[1], 2068) if title else (None, None)
        if month_first and month_first == day_first:
            today, source = np.datetime64(month_first, "D"), "as the title says"
        elif traded is not None:
            today, source = np.nanmax(traded), "the day of the latest trade"
        else:
            raise InputError(f"{table.name}: the expiries are dates. Give the day of the quotes with --date.")
        notes.append(f"Terms are counted from {today}, {source}. --date changes that.")
    return np.asarray((expiries - today) / np.timedelta64(365, "D"))


def _given_day(table: InputTable, terms: QuoteTerms) -> np.datetime64 | None:
    today = None if terms.date is None else np.datetime64(terms.date, "D")
    if column := table.find(*DAY):
        quoted = terms.dates(table, column)
        today = quoted[0] if today is None else today
        table.flag(quoted != today, column, f"is not {today}. Keep one day's quotes")
    return today


def _terms(table: InputTable, column: str, terms: QuoteTerms) -> Floats:
    years = read_maturities(table, column, terms.time_unit)
    if not (terms.time_unit or time_unit(column)) and (years > _LONGEST_YEARS).any():
        raise InputError(
            f'{table.name}, column "{column}": terms of up to {np.nanmax(years):g} are hardly years. Set '
            '--time-unit to "days", "months" or "years".'
        )
    table.flag((years < 0) | (years > 100), column, "is not from 0 to 100 years")
    return years


def _calls(table: InputTable, symbols: list[re.Match[str]]) -> Mask:
    if symbols and not table.find(*KIND):
        return np.array([symbol[2] == "C" for symbol in symbols])
    return read_calls(table)


def _prices(table: InputTable) -> tuple[Floats, Floats | None]:
    """With the spreads between bid and ask, where the prices are their middles."""
    if column := table.find(*PRICE):
        prices = table.numbers(column, optional=True)
        table.flag(prices < 0, column, "is negative")
        return np.where(prices > 0, prices, np.nan), None
    bid, ask = table.numbers("bid", optional=True), table.numbers("ask", optional=True)
    return np.where((bid > 0) & (bid <= ask), (bid + ask) / 2, np.nan), ask - bid
