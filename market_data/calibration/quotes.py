"""One day's implied volatilities, from the quotes that are fit to use."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from market_data.base.arrays import Floats, Mask
from market_data.base.errors import InputError
from market_data.calibration.chain import Chain, QuoteTerms, read_chain
from market_data.calibration.forwards import forwards
from market_data.files.table import row_ranges
from market_data.pricing.black import black_time_value, implied_volatility

POINT = 0.01
_LEAST_TIME_VALUE = 1e-5
"""Of the forward. Below this a price says nothing of volatility."""
_ROUNDING = 0.005
"""How far below its intrinsic value a price may be without casting doubt on the forward."""
_CLEAR_GAP = 0.5 * POINT

_WHOLE_CHAIN = 100
"""A table with more bids and asks than this is a whole chain, of which only liquid quotes are used."""
_SHORTEST = 14 / 365
_FARTHEST = 1.645
"""Black's d1 at a delta of 5% or 95%."""
_WIDEST = 2 * POINT
_OFF_THE_SMILE = 1.5 * POINT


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
    whole_chain: bool = False


class _Selection:
    """The quotes still in use, and why each of the others is not."""

    def __init__(self, chain: Chain) -> None:
        self.lines, self.used = chain.table.lines, np.ones(len(chain.table), bool)
        self.reasons: list[str] = []

    def drop(self, quotes: Mask, reason: str) -> None:
        if (fresh := quotes & self.used).any():
            self.reasons.append(
                f"{fresh.sum():,} {reason}, in rows {row_ranges(np.unique(self.lines[fresh]), 4)}"
            )
            self.used &= ~fresh


def read_quotes(source: Any, terms: QuoteTerms) -> Quotes:
    """Implied volatilities, from the table's prices if it has them, and else as it gives them."""
    chain = read_chain(source, terms)
    points, forward, discount = forwards(chain, terms)
    table, selection = chain.table, _Selection(chain)
    table.check()
    strikes, years = points / forward, np.maximum(chain.years, 1e-9)
    if np.abs(np.log(strikes)).min() > 0.4:
        raise InputError(
            f"{table.name}: no strike is near the forward price of {forward[0]:,.6g}. Give strikes and "
            "spot in the same units, or strikes with percent signs."
        )
    selection.drop(chain.years <= 0, "expired")
    if chain.prices is None:
        assert chain.volatility is not None
        volatility = chain.volatility
        selection.drop(~((volatility >= 0.01) & (volatility <= 3)), "with no volatility from 1% to 300%")
        values = black_time_value(strikes, years, np.where(selection.used, volatility, 1.0))
    else:
        selection.drop(np.isnan(chain.prices), "with no price, no bid or a bid above the ask")
        intrinsic = np.maximum(np.where(chain.calls, 1 - strikes, strikes - 1), 0)
        values = chain.prices / (forward * discount) - intrinsic
        _drop_impossible(chain, selection, (values < -_ROUNDING) | (values >= np.minimum(strikes, 1)))
        volatility = implied_volatility(strikes, years, values)
    selection.drop(~(values >= _LEAST_TIME_VALUE), "with almost no time value")
    selection.drop((strikes < 0.05) | (strikes > 20), "with a strike over 20 times off the forward price")

    whole = chain.spreads is not None and len(table) > _WHOLE_CHAIN
    if whole and chain.spreads is not None:
        _drop_illiquid(chain, selection, strikes, volatility, chain.spreads / (forward * discount))
    elif chain.prices is not None:
        # Stale prices deep in the money give absurd volatilities.
        usual = np.median(volatility[selection.used]) if selection.used.any() else np.inf
        in_the_money = chain.calls != (strikes >= 1)
        selection.drop(in_the_money & (volatility > 2 * usual), "in the money, at twice the usual volatility")
    used = selection.used
    if selection.reasons:
        left_out = f"{(~used).sum():,} of {len(used):,} quotes are left out"
        chain.warnings.append(f"{left_out}: {'; '.join(selection.reasons)}.")
    if chain.prices is not None:
        used = used & ~_paired_in_the_money(chain, strikes, volatility, used)
        _compare_with_file(chain, volatility, used)
    notes = dict.fromkeys([*chain.notes, *table.notes])
    return Quotes(
        table.name, strikes[used], years[used], volatility[used], (*notes,), (*chain.warnings,), whole
    )


def _drop_impossible(chain: Chain, selection: _Selection, impossible: Mask) -> None:
    """A few impossible prices are stale, and are dropped. Many mean that the spot or rates are wrong."""
    if (count := (impossible & selection.used).sum()) > max(selection.used.sum() / 4, 2):
        raise InputError(
            f"{chain.table.name}: {count:,} of {selection.used.sum():,} prices are below the option's "
            "intrinsic value, or above what it can be worth. Check the type, spot, rate and dividend yield."
        )
    selection.drop(impossible, "below intrinsic value or above what the option can be worth")


def _drop_illiquid(
    chain: Chain, selection: _Selection, strikes: Floats, volatility: Floats, spreads: Floats
) -> None:
    root = np.sqrt(np.maximum(chain.years, 1e-9))
    d1 = volatility * root / 2 - np.log(strikes) / (volatility * root)
    vega = root * np.exp(-(d1**2) / 2) / np.sqrt(2 * np.pi)
    selection.drop(chain.years < _SHORTEST, "with under 14 days to run")
    selection.drop(chain.stale, "not traded for over a week")
    selection.drop(np.abs(d1) > _FARTHEST, "with a delta outside 5% to 95%")
    selection.drop(spreads > _WIDEST * vega, "with bid and ask over 2 volatility points apart")
    off = np.zeros(len(strikes), bool)
    for years, calls in set(zip(chain.years[selection.used], chain.calls[selection.used], strict=True)):
        rows = np.flatnonzero(selection.used & (chain.years == years) & (chain.calls == calls))
        rows = rows[np.argsort(strikes[rows])]
        off[rows] = (
            np.abs(volatility[rows] - median_filter(volatility[rows], 5, mode="nearest")) > _OFF_THE_SMILE
        )
    selection.drop(off, "over 1.5 volatility points from the strikes beside them")


def _paired_in_the_money(chain: Chain, strikes: Floats, volatility: Floats, used: Mask) -> Mask:
    """Quotes in the money whose strike and expiry also have a quote out of the money, which is better."""
    out_of_the_money = chain.calls == (strikes >= 1)
    better = {
        (strikes[row], chain.years[row]): volatility[row] for row in np.flatnonzero(out_of_the_money & used)
    }
    other = np.array([better.get(terms, np.nan) for terms in zip(strikes, chain.years, strict=True)])
    paired = ~out_of_the_money & used & ~np.isnan(other)
    if paired.any():
        chain.notes.append(
            f"{paired.sum():,} quotes in the money give way to the put or call of the same terms."
        )
        gap = np.median(np.where(chain.calls, volatility - other, other - volatility)[paired])
        if abs(gap) > _CLEAR_GAP:
            chain.warnings.append(
                f"Calls are {gap / POINT:+.1f} volatility points from puts of the same terms, so the forward "
                "price is wrong. Check the spot and rate, or leave out --dividend-yield to use "
                "put-call parity."
            )
    return paired


def _compare_with_file(chain: Chain, volatility: Floats, used: Mask) -> None:
    if chain.volatility is None or not (both := used & (chain.volatility > 0)).any():
        return
    if (gap := np.median(np.abs(chain.volatility - volatility)[both])) > _CLEAR_GAP:
        chain.warnings.append(
            f"The file's implied volatilities are typically {gap / POINT:.1f} points from those of its "
            "prices. The prices are fitted. To fit the volatilities, remove the price columns."
        )
