"""Exposure times surprise: the market lines of the P&L attribution."""

from functools import cache

import numpy as np

from market_data.arrays import Floats, Ints
from market_data.compiled import kernel
from market_data.exposure import ROWS, Exposure
from market_data.models import HestonCIR
from market_data.paths import MarketState

FACTORS = 5
"""Lines in the order delta, vega, rho, gamma, cross."""

GROSS_GAMMA = 0
"""Nothing multiplies an exposure's value, so that row of the surprises holds 1/2 S^2 R^2."""


def surprises(model: HestonCIR, before: MarketState, after: MarketState) -> Floats:
    """What each row of an `Exposure` earns in a step: the move less its risk-neutral mean, discounted."""
    years, heston, cir = after.time - before.time, model.variance, model.rate
    out = np.empty((ROWS, len(before.index)))
    dv = after.variance - heston.expected(before.variance, years)
    dr = after.rate - cir.expected(before.rate, years)
    _surprises(
        before.index, before.money, before.variance, before.rate, after.index, after.money, dv, dr,
        years, heston.rho * heston.sigma, heston.sigma**2, cir.sigma**2, out,
    )  # fmt: skip
    return out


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
    index: Floats, money: Floats, variance: Floats, rate: Floats, index_after: Floats, money_after: Floats,
    dv: Floats, dr: Floats, years: float, covariance: float, variance_noise: float, rate_noise: float,
    out: Floats,
) -> None:  # fmt: skip
    # Several short loops, as the compiler vectorises only those with few arrays.
    gross, delta, vega, rho, gamma = out[0], out[1], out[2], out[3], out[4]
    vanna, vomma, convexity, delta_rho, vega_rho = out[5], out[6], out[7], out[8], out[9]
    for i in range(len(index)):
        delta[i] = index_after[i] / money_after[i] - index[i] / money[i]
    for i in range(len(index)):
        discount = 1 / money[i]
        vega[i], rho[i] = dv[i] * discount, dr[i] * discount
        gross[i] = discount
    for i in range(len(index)):
        vanna[i] = delta[i] * dv[i] - index[i] * gross[i] * covariance * variance[i] * years
    for i in range(len(index)):
        vomma[i] = (dv[i] * dv[i] - variance_noise * variance[i] * years) * gross[i] / 2
    for i in range(len(index)):
        convexity[i] = (dr[i] * dr[i] - rate_noise * rate[i] * years) * gross[i] / 2
    for i in range(len(index)):
        delta_rho[i], vega_rho[i] = delta[i] * dr[i], vega[i] * dr[i]
    for i in range(len(index)):
        squared = delta[i] * delta[i] * money[i] / 2
        gamma[i] = squared - index[i] * index[i] * gross[i] * variance[i] * years / 2
        gross[i] = squared
