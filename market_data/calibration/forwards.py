"""The forward price and the discount factor of each quote: as given, or else as the prices show them."""

import re

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.calibration.chain import Chain, QuoteTerms
from market_data.calibration.flags import flag
from market_data.files.conventions import HIGHEST_RATE, LOWEST_RATE
from market_data.files.table import InputTable
from market_data.world.quote_layout import SPOT

_RATE = ("rate", "interest rate", "zero rate", "risk-free rate")
_DIVIDENDS = ("dividend yield", "dividend", "dividends")

_NEAR_PAIRS = 5
"""Parity is read from this many strikes at the money, where early exercise adds least."""
_SHORT = 0.25
"""Years within which interest and dividends hardly move a price."""
_DEEP = 1.2
"""ln(strike / spot) over root years beyond which time value is negligible: four deviations at 30%."""
_FEWEST_DEEP = 3
_STALE_SPOT = 0.002

Pairs = dict[float, tuple[Floats, Floats]]
"""By expiry, strikes and the call less the put at each, from the money outwards."""


def forwards(chain: Chain, terms: QuoteTerms) -> tuple[Floats, Floats, Floats]:
    """Strikes in index points, forward prices and discount factors. Assumptions are added to `chain`."""
    table, years = chain.table, np.maximum(chain.years, 0)
    strikes = chain.strikes * _spot(chain, terms) if chain.relative else chain.strikes
    pairs = _put_call_pairs(chain, strikes)
    if table.find("forward"):
        _refuse_both(table, ("forward",), None if chain.relative else terms.spot, "--spot")
        _refuse_both(table, ("forward",), terms.dividend_yield, "--dividend-yield")
        rate = 0.0 if chain.prices is None else _rate(chain, terms, pairs)
        return strikes, _positive(table, "forward"), np.exp(-rate * years)

    discount = np.exp(-_rate(chain, terms, pairs) * years)
    dividends = _given_rate(table, terms, _DIVIDENDS, "dividend_yield")
    # Parity is preferred to the last price in a title, which is from another moment than the quotes.
    if pairs and (dividends is None or not (terms.spot or table.find(*SPOT))):
        if dividends is not None:
            chain.warnings.append("The dividend yield is not used, as put-call parity gives the forwards.")
        return strikes, _by_parity(chain, pairs, discount), discount
    spot, dividends = _spot_and_dividends(chain, terms, strikes, discount, dividends)
    return strikes, spot * np.exp(-dividends * years) / discount, discount


def _put_call_pairs(chain: Chain, strikes: Floats) -> Pairs:
    found: Pairs = {}
    if (prices := chain.prices) is None:
        return found
    for years in np.unique(chain.years[chain.years > 0]).tolist():
        quoted = (chain.years == years) & ~np.isnan(prices)
        calls, puts = quoted & chain.calls, quoted & ~chain.calls
        both, of_call, of_put = np.intersect1d(strikes[calls], strikes[puts], return_indices=True)
        gaps = prices[calls][of_call] - prices[puts][of_put]
        if len(both):
            found[years] = both[np.argsort(np.abs(gaps))], gaps[np.argsort(np.abs(gaps))]
    return found


def _by_parity(chain: Chain, pairs: Pairs, discount: Floats) -> Floats:
    """Call - put = discount (forward - strike). An expiry without a pair takes its neighbours' dividends."""
    logs = [
        np.log(np.median((gaps + discount[chain.years == years][0] * strikes)[:_NEAR_PAIRS]))
        for years, (strikes, gaps) in pairs.items()
    ]
    forward = np.exp(np.interp(chain.years, list(pairs), logs)) / discount
    first, last = (forward[chain.years == years][0] for years in (min(pairs), max(pairs)))
    chain.notes.append(
        f"Forward prices are from put-call parity at {len(pairs)} expiries: {first:,.6g} at the first and "
        f"{last:,.6g} at the last. --spot with --dividend-yield overrides them."
    )
    return np.asarray(forward)


def _rate(chain: Chain, terms: QuoteTerms, pairs: Pairs) -> Floats | float:
    if (given := _given_rate(chain.table, terms, _RATE, "rate")) is not None:
        return given
    if pairs and chain.years.max() <= _SHORT:
        chain.warnings.append(
            "The interest rate is taken as 0, as no expiry is over three months. Give --rate."
        )
        return 0.0
    shown = [
        -np.log(max(-_median_slope(strikes, gaps), 1e-9)) / years
        for years, (strikes, gaps) in pairs.items()
        if years > _SHORT and len(strikes) >= _NEAR_PAIRS
    ]
    if not shown or not LOWEST_RATE < (rate := float(np.median(shown))) < HIGHEST_RATE:
        raise InputError(
            f'{chain.table.name}: give the interest rate with --rate, such as 0.03, or a "rate" column.'
        )
    chain.warnings.append(
        f"The interest rate is taken as {rate:.2%}, from put-call parity. Early exercise distorts that, so "
        "give --rate for American options."
    )
    return rate


def _median_slope(x: Floats, y: Floats) -> float:
    """The median slope between two points, which a few stale quotes do not move."""
    first, second = np.triu_indices(len(x), 1)
    return float(np.median((y[first] - y[second]) / (x[first] - x[second])))


def _spot_and_dividends(
    chain: Chain, terms: QuoteTerms, strikes: Floats, discount: Floats, dividends: Floats | float | None
) -> tuple[Floats, Floats | float]:
    """From options deep in the money: the opposite option is worthless, so put-call parity applies."""
    spot, years = _spot(chain, terms), np.maximum(chain.years, 0)
    prices = np.full(len(years), np.nan) if chain.prices is None else chain.prices
    side = np.where(chain.calls, 1, -1)
    prepaid = strikes * discount + side * prices
    deep = (
        (side * np.log(spot / strikes) > _DEEP * np.sqrt(years)) & (prepaid > 0) & ~chain.stale & (years > 0)
    )

    short, long = deep & (years <= _SHORT), deep & (years > _SHORT)
    ratio, shown = 1.0, 0.0 if dividends is None else dividends
    for _ in range(3):  # each of the two depends a little on the other
        if short.sum() >= _FEWEST_DEEP:
            ratio = float(np.median((prepaid * np.exp(shown * years) / spot)[short]))
        if long.sum() >= _FEWEST_DEEP and dividends is None:
            shown = float(np.median(np.log(ratio * spot[long] / prepaid[long]) / years[long]))
    if abs(ratio - 1) > _STALE_SPOT:
        advice = "Check --spot." if terms.spot else "That level is used; --spot sets another."
        chain.warnings.append(
            f"Options deep in the money were quoted with the index at {ratio * spot[0]:,.6g}, not "
            f"{spot[0]:,.6g}. {advice}"
        )
        spot = spot if terms.spot else ratio * spot
    if dividends is not None:
        return spot, dividends
    if long.sum() >= _FEWEST_DEEP:
        chain.warnings.append(
            f"The dividend yield is taken as {shown:.2%}, from {long.sum()} options deep in the money. "
            "That is rough: give --dividend-yield, or both puts and calls."
        )
        return spot, shown
    chain.warnings.append(
        "No dividends are allowed for. For a price index, give --dividend-yield or forwards: each 1% moves "
        "the volatility of a one-year price by over a point."
    )
    return spot, 0.0


def _spot(chain: Chain, terms: QuoteTerms) -> Floats:
    table = chain.table
    if terms.spot is not None:
        return np.full(len(table), terms.spot)
    if column := table.find(*SPOT):
        return _positive(table, column)
    if title := re.search(r"Last:\s*([1-9]\d*(,\d{3})*(\.\d+)?)(\s|$)", table.titles):
        chain.notes.append(f"The spot is {title[1]}, as the title says.")
        return np.full(len(table), float(title[1].replace(",", "")))
    raise InputError(f'{table.name}: give the index level with --spot, or a "spot" column.')


def _given_rate(
    table: InputTable, terms: QuoteTerms, names: tuple[str, ...], key: str
) -> Floats | float | None:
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
    table.check()
    return values
