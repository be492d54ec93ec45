"""Quoted implied volatilities by maturity and strike, on each day of a history.

They are kept as total variance (volatility squared times years) by log forward moneyness. A smile is a cubic
through its quotes that does not overshoot them. Beyond them it goes on in a straight line if that rises, and
is flat otherwise. Total variance is linear in time between maturities, and volatility is flat outside them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from market_data.base.arrays import Floats, Ints, Mask
from market_data.base.compiled import inlined, kernel
from market_data.pricing.black import black_time_value

PUTS, CALLS, BOTH = range(3)
"""Whose quote counts where a put and a call are both quoted: the last is their mean."""
EXTRAPOLATIONS = ("beyond_strikes", "before_maturities", "beyond_maturities")

_STEEPEST = 1.0
"""Of total variance in log moneyness, beyond the quotes. It is half of Lee's bound for no arbitrage."""
_NEAR = 2e-4
"""In years or in log moneyness, so little outside the quotes is only rounding."""
_STRIP = np.sinh(np.linspace(-4.5, 3.5, 161))
"""The strikes that replicate a variance swap, in at-the-money deviations."""


@dataclass(frozen=True, eq=False)
class Smiles:
    """The quotes of one maturity on one day are a smile. Smiles are in order of day, then of maturity."""

    first_smiles: Ints
    """Of each day, and then the number of smiles."""
    years: Floats
    first_quotes: Ints
    """Of each smile, and then the number of quotes."""
    moneyness: Floats
    """The logarithm of the strike over the forward price, rising within a smile."""
    totals: Floats
    """Shape (3, quotes): for `PUTS`, `CALLS` and `BOTH`."""

    def on_smiles(self, smiles: Ints, moneyness: Floats, side: int = BOTH) -> tuple[Floats, Mask]:
        """The total variance at a point of each of these smiles, and whether that is beyond its strikes."""
        return _on_smiles(self.first_quotes, self.moneyness, self.totals[side], smiles, moneyness)

    def swap_totals(self) -> tuple[Floats, Floats]:
        """Each smile's total variance by the log contract, and the share that is from beyond its strikes."""
        smiles = np.arange(len(self.years))
        deviation = np.sqrt(self.on_smiles(smiles, np.zeros(len(smiles)))[0])
        # The strip has a kink at the money, which costs no accuracy if Black's own strip is taken off.
        total, beyond, ones = deviation**2, np.zeros(len(smiles)), np.ones(len(smiles))
        for place, width in zip(_STRIP, np.gradient(_STRIP), strict=True):
            strikes = np.exp(np.clip(place * deviation, -50, 50))
            variance, outside = self.on_smiles(smiles, np.log(strikes))
            quoted, flat = (black_time_value(strikes, ones, each) for each in (np.sqrt(variance), deviation))
            total += 2 * width * deviation * (quoted - flat) / strikes
            beyond += 2 * width * deviation * outside * quoted / strikes
        return total, beyond / total

    def around(self, days: Ints, years: float) -> tuple[Ints, Floats]:
        """The smiles on either side of a maturity, and the weights of their total variances: (2, days)."""
        return _around(self.first_smiles, self.years, days, years)


class Implied(NamedTuple):
    """What a surface gives on each path."""

    total_variance: Floats
    extrapolated: Mask
    """A row for each of `EXTRAPOLATIONS`."""


class ImpliedSurface(NamedTuple):
    """The surface of each path's day."""

    smiles: Smiles
    swap_totals: Floats
    days: Ints

    def on(self, paths: Ints) -> "ImpliedSurface":
        return self._replace(days=self.days[paths])

    def option(self, years: float, moneyness: Floats, side: int) -> Implied:
        """At this log forward moneyness."""
        smiles, weights = self.smiles.around(self.days, years)
        totals, beyond = zip(*(self.smiles.on_smiles(each, moneyness, side) for each in smiles), strict=True)
        outside = (np.array(beyond) & (weights > _NEAR)).any(axis=0)
        return self._between(years, smiles, weights * totals, outside)

    def variance_swap(self, years: float) -> Implied:
        smiles, weights = self.smiles.around(self.days, years)
        parts = weights * self.swap_totals[smiles]
        return self._between(years, smiles, parts, np.zeros(len(self.days), np.bool_))

    def _between(self, years: float, smiles: Ints, parts: Floats, beyond_strikes: Mask) -> Implied:
        shorter, longer = self.smiles.years[smiles]
        outside = [beyond_strikes, years < shorter - _NEAR, years > longer + _NEAR]
        return Implied(parts.sum(axis=0), np.array(outside))


@kernel
def _around(first_smiles: Ints, maturities: Floats, days: Ints, years: float) -> tuple[Ints, Floats]:
    smiles, weights = np.empty((2, len(days)), np.int64), np.zeros((2, len(days)))
    for i in range(len(days)):
        first, last = first_smiles[days[i]], first_smiles[days[i] + 1] - 1
        longer = first
        while longer < last and maturities[longer] < years:
            longer += 1
        if longer == first or maturities[longer] < years:
            smiles[0, i], smiles[1, i], weights[1, i] = longer, longer, years / maturities[longer]
        else:
            share = (years - maturities[longer - 1]) / (maturities[longer] - maturities[longer - 1])
            smiles[0, i], smiles[1, i], weights[0, i], weights[1, i] = longer - 1, longer, 1 - share, share
    return smiles, weights


@inlined
def _slope(x: Floats, y: Floats, at: int, first: int, last: int) -> float:
    """At a quote: Fritsch and Butland's mean of the chords beside it, or the one chord at an end."""
    low, high = max(at - 1, first), min(at + 1, last)
    if at in (first, last):
        return float((y[high] - y[low]) / (x[high] - x[low])) if first < last else 0.0
    left, right = x[at] - x[low], x[high] - x[at]
    before, after = (y[at] - y[low]) / left, (y[high] - y[at]) / right
    if before * after <= 0:
        return 0.0
    return float(3 * (left + right) / ((left + 2 * right) / before + (2 * left + right) / after))


@kernel
def _on_smiles(first_quotes: Ints, x: Floats, y: Floats, smiles: Ints, points: Floats) -> tuple[Floats, Mask]:
    totals, beyond = np.empty(len(points)), np.zeros(len(points), np.bool_)
    for i in range(len(points)):
        first, last, point = first_quotes[smiles[i]], first_quotes[smiles[i] + 1] - 1, points[i]
        if point <= x[first] or point >= x[last]:
            end = first if point <= x[first] else last
            distance = abs(point - x[end])
            outwards = math.copysign(1.0, point - x[end]) * _slope(x, y, end, first, last)
            totals[i], beyond[i] = y[end] + min(max(outwards, 0.0), _STEEPEST) * distance, distance > _NEAR
            continue
        low = first
        while x[low + 1] < point:
            low += 1
        width = x[low + 1] - x[low]
        t, rise = (point - x[low]) / width, y[low + 1] - y[low]
        start, finish = width * _slope(x, y, low, first, last), width * _slope(x, y, low + 1, first, last)
        totals[i] = y[low] + t * rise + t * (1 - t) * ((1 - t) * (start - rise) + t * (rise - finish))
    return totals, beyond
