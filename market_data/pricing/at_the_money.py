"""The model fitted to at-the-money volatilities: Black's, for options struck at the forward price.

A skew puts them below the variance-swap volatilities in which the rest of the model is stated. Arrays have
an entry for each of several markets, such as the days of a history.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import erf, erfinv

from market_data.base.arrays import Floats, Mask
from market_data.pricing.fitted import LOWEST_SCALE, FittedModel, Span
from market_data.pricing.models import HestonCIR
from market_data.pricing.options import log_transform

_EDGES = np.append(0.0, 2.0 ** np.arange(9))
_HALVES, (_POINTS, _SHARES) = np.diff(_EDGES)[:, None] / 2, legendre.leggauss(8)
_NODES = (_EDGES[:-1, None] + _HALVES * (1 + _POINTS)).reshape(-1, 1)
_WEIGHTS = (_HALVES * _SHARES).reshape(-1, 1)
"""Of the Fourier integral, in units of one over the deviation of the log return."""
_TOLERANCE = 1e-7
"""As a share of the total variance."""
_HIGHEST = 1e4


class AtTheMoneyFit(NamedTuple):
    """Each has shape (tenors, markets)."""

    volatilities: Floats
    """The variance-swap volatilities of the model that meets the quotes."""
    missed: Mask
    """Quotes that it cannot meet, as a rule because they leave no forward variance."""
    out_of_reach: Mask
    """Those of them that are too high for any scale, as where v sinks to 0 and stays there."""


def fit_at_the_money(
    model: HestonCIR, tenors: Sequence[float], quotes: Floats, variance: Floats
) -> AtTheMoneyFit:
    """Solves the scale from one tenor to the next, when v is `variance`."""
    spans: list[Span] = []
    misses = []
    for (start, end), quote in zip(pairwise([0.0, *tenors]), quotes, strict=True):
        wanted = quote**2 * end

        def miss(scale: Floats, start: float = start, end: float = end, wanted: Floats = wanted) -> Floats:
            return _total_variance(model, [*spans, Span(start, end, scale)], variance, wanted) / wanted - 1

        slope = (model.variance.integral(variance, start, end) + 1e-30) / wanted
        scale, left = _solve(miss, np.ones_like(wanted), slope, LOWEST_SCALE)
        spans.append(Span(start, end, scale))
        misses.append(left)
    fitted = FittedModel(model, scales=tuple(span._replace(size=span.size - 1) for span in spans))
    missed = ~(np.abs(misses) < 1e3 * _TOLERANCE)
    volatilities = np.array(fitted.volatilities(tenors, 0.0, variance))
    return AtTheMoneyFit(volatilities, missed, missed & ~(np.array(misses) > 0))


def variance_at_the_money(model: HestonCIR, tenor: float, quote: Floats, lowest: float) -> Floats:
    """The v at which the model meets one tenor's quote without a scale, or `lowest` if that is more."""
    wanted = quote**2 * tenor

    def miss(variance: Floats) -> Floats:
        return _total_variance(model, [Span(0.0, tenor, 1.0)], variance, wanted) / wanted - 1

    return _solve(miss, quote**2, model.variance.memory(tenor) / wanted, lowest)[0]


def _solve(
    miss: Callable[[Floats], Floats], level: Floats, slope: Floats, lowest: float
) -> tuple[Floats, Floats]:
    """Where a rising function is 0, by the secant method, and what is left of it there."""
    left = miss(level)
    for _ in range(40):
        step = np.where(
            np.abs(left) < _TOLERANCE, 0.0, np.clip(level - left / slope, lowest, _HIGHEST) - level
        )
        if not (moved := np.abs(step) > 1e-14 * level).any():
            break
        level, before = level + step, left
        left = miss(level)
        secant = (left - before) / np.where(moved, step, 1.0)
        slope = np.where(secant > 0, secant, slope)
    return level, left


def _total_variance(model: HestonCIR, scales: list[Span], variance: Floats, near: Floats) -> Floats:
    """Black's, at the forward price, up to the end of `scales`. It is expected to be about `near`.

    Lewis's formula gives the price less that at a total variance of `near`, which has no poles to resolve.
    No curve enters: the shift that fits one moves the forward price and the strike alike.
    """
    years, deviation = scales[-1].end, np.sqrt(near)
    z = 0.5 + 1j * _NODES / deviation
    exponent, in_variance, _ = log_transform(model, scales, z, years, (1.0, 0.0, 0.0))
    level, duration = model.rate.bond_terms(years)
    exponent += in_variance * (variance - model.variance.initial)
    exponent += (z - 1) * (level - duration * model.rate.initial)
    poles = (z - z * z).real
    gap = (_WEIGHTS * (np.exp(-poles * near / 2) - np.exp(exponent).real) / poles).sum(axis=0)
    price = erf(deviation / np.sqrt(8)) + gap / (np.pi * deviation)
    return np.asarray(8 * erfinv(np.clip(price, 0.0, 1 - 1e-12)) ** 2)
