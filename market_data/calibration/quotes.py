"""One day's European option quotes, as prices or implied volatilities."""

import re
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from market_data.base.arrays import Floats, Mask
from market_data.base.errors import InputError
from market_data.base.settings import positive, within
from market_data.calibration.black import implied_volatility, time_value
from market_data.calibration.columns import Reading, flag
from market_data.files import read_table
from market_data.files.conventions import HIGHEST_RATE, LOWEST_RATE, Day
from market_data.files.table import InputTable, read_ratios
from market_data.world.one_curve import MATURITY, read_maturities

_STRIKE = ("strike", "strike price", "k")
_TERM = (*MATURITY, "days to expiry", "dte", "t", "expiry", "expiration", "expiration date", "expiry date")
_VOLATILITY = ("implied volatility", "implied vol", "iv", "volatility", "vol")
_PRICE = ("price", "mid", "mid price", "option price", "premium")
_KIND = ("type", "kind", "option type", "call put", "put call", "cp flag", "cp")
_SPOT = ("spot", "underlying", "underlying price", "index")
_RATE = ("rate", "interest rate", "zero rate", "risk-free rate")
_DIVIDENDS = ("dividend yield", "dividend", "dividends")
_DAY = ("date", "quote date", "trade date")
_DATED = re.compile(r"\d[-/.]\d+[-/.]\d|^\d{5,8}(\.0)?$|[^\W\d]{3}.*\d")

_LEAST_TIME_VALUE = 1e-5
"""Of the forward. Below this a price says nothing of volatility."""
_STALE = 0.005
"""How far below its intrinsic value a price may be and still be a stale quote, not a mistake."""
_PARITY_GAP = 0.005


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


@dataclass(frozen=True)
class Quotes:
    """An entry per quote."""

    name: str
    strikes: Floats
    """Over the forward price."""
    years: Floats
    volatility: Floats
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def read_quotes(source: Any, terms: QuoteTerms) -> Quotes:
    """Implied volatilities: the table's own if it has them, else those of its prices."""
    table = read_table(source, expect=_STRIKE + _TERM + _VOLATILITY + _PRICE + _KIND)
    warnings: list[str] = []
    years = np.clip(_years(table, terms), 0, 100)  # bad rows are flagged, and must not overflow meanwhile
    forward = _forward(table, terms, years, warnings)
    strikes = _positive(table, table.require(*_STRIKE)) / forward
    problem = "is not from 1/20 to 20 times the forward price. Give strikes and spot in the same units"
    table.flag((strikes < 0.05) | (strikes > 20), table.require(*_STRIKE), problem)

    if column := table.find(*_VOLATILITY):
        volatility = _volatility(table, column)
        table.check()
        values, calls = time_value(strikes, years, volatility), None
    else:
        values, calls = _time_values(table, strikes, forward * np.exp(-_rate(table, terms) * years))
        table.check()
        volatility = implied_volatility(strikes, years, values)

    used = values >= _LEAST_TIME_VALUE
    if not used.all():
        rows = ", ".join(map(str, table.lines[~used][:20])) + ", ..." * int((~used).sum() > 20)
        warnings.append(f"Quotes with almost no time value are left out: {(~used).sum():,}, in rows {rows}.")
    notes = list(table.notes)
    if calls is not None:
        used &= ~_twins_in_the_money(strikes, years, volatility, calls, used, notes, warnings)
    return Quotes(table.name, strikes[used], years[used], volatility[used], (*notes,), (*warnings,))


def _years(table: InputTable, terms: QuoteTerms) -> Floats:
    today = None if terms.date is None else np.datetime64(terms.date, "D")
    if quoted_on := table.find(*_DAY):
        quoted = terms.dates(table, quoted_on)
        today = quoted[0] if today is None else today
        table.flag(quoted != today, quoted_on, f"is not {today}. Keep one day's quotes")
    column = table.require(*_TERM)
    if np.mean([_DATED.search(cell) is not None for cell in table.text(column)]) <= 0.5:
        return read_maturities(table, column)
    if today is None:
        raise InputError(f'{table.name}: "{column}" holds dates. Give the day of the quotes with --date.')
    years = (terms.dates(table, column) - today) / np.timedelta64(365, "D")
    table.flag(years <= 0, column, "is not after the day of the quotes")
    return np.asarray(years)


def _forward(table: InputTable, terms: QuoteTerms, years: Floats, warnings: list[str]) -> Floats:
    if table.find("forward"):
        _refuse_both(table, ("forward",), terms.spot, "--spot")
        _refuse_both(table, ("forward",), terms.dividend_yield, "--dividend-yield")
        return _positive(table, "forward")
    _refuse_both(table, _SPOT, terms.spot, "--spot")
    spot = _positive(table, table.require(*_SPOT)) if table.find(*_SPOT) else terms.spot
    if spot is None:
        raise InputError(f'{table.name}: give the index level with --spot, or a "spot" column.')
    dividends = _yearly(table, terms, _DIVIDENDS, "dividend_yield")
    if dividends is None:
        warnings.append("No dividends are allowed for. For a price index, give --dividend-yield or forwards.")
    return np.asarray(spot * np.exp((_rate(table, terms) - (0 if dividends is None else dividends)) * years))


def _rate(table: InputTable, terms: QuoteTerms) -> Floats | float:
    rate = _yearly(table, terms, _RATE, "rate")
    if rate is None:
        raise InputError(
            f'{table.name}: give the interest rate with --rate, such as 0.03, or a "rate" column.'
        )
    return rate


def _yearly(table: InputTable, terms: QuoteTerms, names: tuple[str, ...], key: str) -> Floats | float | None:
    """A rate from its column or its option."""
    given, column = getattr(terms, key), table.find(*names)
    _refuse_both(table, names, given, flag(key))
    return terms.rates(table, column) if column else given


def _refuse_both(table: InputTable, names: tuple[str, ...], given: float | None, option: str) -> None:
    if given is not None and (column := table.find(*names)):
        raise InputError(f'{table.name} has the column "{column}", so {option} does not apply. Remove one.')


def _positive(table: InputTable, column: str) -> Floats:
    values = table.numbers(column)
    table.flag(values <= 0, column, "is not above zero")
    return np.where(values > 0, values, np.nan)


def _volatility(table: InputTable, column: str) -> Floats:
    volatility = read_ratios(table, column, ceiling=2)
    table.flag((volatility < 0.01) | (volatility > 3), column, "is not a volatility from 1% to 300%")
    return volatility


def _time_values(table: InputTable, strikes: Floats, discounted_forward: Floats) -> tuple[Floats, Mask]:
    """Per unit of the forward, and which quotes are calls."""
    if not table.find(*_PRICE) and table.find("bid") and table.find("ask"):
        column, bid, ask = "bid", table.numbers("bid"), table.numbers("ask")
        table.flag(bid > ask, "bid", "is above the ask")
        prices = np.where(bid == 0, 0, (bid + ask) / 2)
    elif found := table.find(*_PRICE):
        column, prices = found, table.numbers(found)
    else:
        raise InputError(f'{table.name}: add a column "implied volatility" or "price", or "bid" and "ask".')
    kinds = np.char.lower(table.text(*_KIND))
    calls = np.isin(kinds, ("c", "call", "calls"))
    table.flag(
        ~calls & ~np.isin(kinds, ("p", "put", "puts")), table.require(*_KIND), 'is not "call" or "put"'
    )

    values = prices / discounted_forward - np.maximum(np.where(calls, 1 - strikes, strikes - 1), 0)
    check = "Check it, and the type, spot, rate and dividend yield"
    table.flag(prices < 0, column, "is negative")
    table.flag((values < -_STALE) & (prices != 0), column, f"is below the option's intrinsic value. {check}")
    table.flag(values >= np.minimum(strikes, 1), column, f"is more than the option can be worth. {check}")
    return values, calls


def _twins_in_the_money(
    strikes: Floats,
    years: Floats,
    volatility: Floats,
    calls: Mask,
    used: Mask,
    notes: list[str],
    warnings: list[str],
) -> Mask:
    """Quotes whose put or call of the same terms is out of the money, and so the better measure."""
    outside = calls == (strikes >= 1)
    better = {(strikes[row], years[row]): volatility[row] for row in np.flatnonzero(outside & used)}
    other = np.array([better.get(terms, np.nan) for terms in zip(strikes, years, strict=True)])
    twins = ~outside & used & ~np.isnan(other)
    if twins.any():
        notes.append(f"{twins.sum():,} quotes in the money give way to the put or call of the same terms.")
        gap = np.median(np.where(calls, volatility - other, other - volatility)[twins])
        if abs(gap) > _PARITY_GAP:
            warnings.append(
                f"Calls are {100 * gap:+.1f} volatility points from puts of the same terms, so the forward "
                "price is wrong. Check the spot, rate and dividend yield."
            )
    return twins
