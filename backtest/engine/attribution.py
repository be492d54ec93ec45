"""Exposure times surprise: the market lines of the P&L attribution."""

import math
from functools import cache

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.compiled import kernel
from market_data.instruments.pricer import Pricer
from market_data.pricing.exposure import GAMMA, ROWS, VANNA, Exposure
from market_data.world.paths import MarketState

FACTORS = 5
"""Lines in the order delta, vega, rho, gamma, cross."""

LEVEL_TENOR = 10.0
"""An observed curve is taken to move in parallel by as much as this zero rate. The rest is its shape."""

Market = tuple[Floats, Floats, Floats, Floats]
"""Index, money, variance and rate."""
Process = tuple[float, float, float]
"""Long-run level, decay over the step, and the step's variance per unit of level."""

GROSS_GAMMA = 0
"""Nothing multiplies an exposure's value, so that row of the surprises holds 1/2 S^2 R^2."""


def surprises(pricer: Pricer, before: MarketState, after: MarketState) -> Floats:
    """What each row of an `Exposure` earns in a step: the move less its risk-neutral mean, discounted."""
    years, heston, cir = after.time - before.time, pricer.model.variance, pricer.model.rate
    rate, noise, fitted = after.rate, cir.sigma**2 * years, pricer.fitted(before)
    if pricer.observed_curve:
        rate = cir.expected(before.rate, years) + parallel_move(pricer, before, after)
        noise *= (cir.bond_terms(LEVEL_TENOR)[1] / LEVEL_TENOR) ** 2
    out = np.empty((ROWS, len(before.index)))
    covariance = heston.rho * heston.sigma * years
    _surprises(
        (before.index, before.money, before.variance, before.rate),
        (after.index, after.money, after.variance, rate),
        (heston.theta, math.exp(-heston.kappa * years), heston.sigma**2 * years),
        (cir.theta, math.exp(-cir.kappa * years), noise),
        covariance,
        years,
        out,
    )
    if fitted.scales:
        scale, expected = (
            fitted.mean_scale(before.time, after.time),
            before.index / before.money * before.variance,
        )
        out[GAMMA] -= (scale - 1) * expected * before.index * years / 2
        out[VANNA] -= (np.sqrt(scale) - 1) * expected * covariance
    return out


def parallel_move(pricer: Pricer, before: MarketState, after: MarketState) -> Floats:
    """The rise in an observed curve's level beyond what the curve before it implied."""
    expected = pricer.model.rate.expected(before.rate, after.time - before.time)
    implied, observed = (
        pricer.fitted(market).discount(after.time, after.time + LEVEL_TENOR, rate)[0]
        for market, rate in ((before, expected), (after, after.rate))
    )
    return np.asarray(np.log(implied / observed) / LEVEL_TENOR)


def attribute(lines: Floats, exposure: Exposure, units: Floats, surprise: Floats) -> None:
    """Adds to `lines` (factors, paths) what `units` of an exposure earned."""
    _attribute(lines, exposure.rows, _as_array(exposure.layout), units, surprise)


@cache
def _as_array(layout: tuple[int, ...]) -> Ints:
    return np.array(layout, dtype=np.int64)


@kernel
def _attribute(lines: Floats, exposure: Floats, layout: Ints, units: Floats, surprise: Floats) -> None:
    for place in range(1, len(layout)):
        row = layout[place]
        line, greek, move = lines[min(row, FACTORS) - 1], exposure[place], surprise[row]
        for i in range(len(units)):
            line[i] += units[i] * greek[i] * move[i]


@kernel
def _surprises(
    before: Market, after: Market, heston: Process, cir: Process, covariance: float, years: float, out: Floats
) -> None:
    index, money, variance, rate = before
    index_after, money_after, variance_after, rate_after = after
    gross, delta, vega, rho, gamma = out[0], out[1], out[2], out[3], out[4]
    vanna, vomma, convexity, delta_rho, vega_rho = out[5], out[6], out[7], out[8], out[9]
    discount, dv, dr = np.empty(len(index)), np.empty(len(index)), np.empty(len(index))
    # Several short loops, as the compiler vectorises only those with few arrays.
    for i in range(len(index)):
        discount[i] = 1 / money[i]
        delta[i] = index_after[i] / money_after[i] - index[i] * discount[i]
    for level, later, process, move, first, second in (
        (variance, variance_after, heston, dv, vega, vomma),
        (rate, rate_after, cir, dr, rho, convexity),
    ):
        theta, decay, noise = process
        for i in range(len(index)):
            move[i] = later[i] - theta - decay * (level[i] - theta)
        for i in range(len(index)):
            first[i] = move[i] * discount[i]
            second[i] = (move[i] * move[i] - noise * level[i]) * discount[i] / 2
    for i in range(len(index)):
        vanna[i] = delta[i] * dv[i] - index[i] * discount[i] * covariance * variance[i]
    for i in range(len(index)):
        delta_rho[i], vega_rho[i] = delta[i] * dr[i], vega[i] * dr[i]
    for i in range(len(index)):
        gross[i] = delta[i] * delta[i] * money[i] / 2
    for i in range(len(index)):
        gamma[i] = gross[i] - index[i] * index[i] * discount[i] * variance[i] * years / 2
