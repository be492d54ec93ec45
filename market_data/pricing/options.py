"""European options in the market model, by Fourier inversion. The grid's solver shares nothing with it."""

import math
from typing import Literal

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.special import expm1, log1p, spherical_jn

from market_data.base.arrays import Complexes, Floats
from market_data.base.errors import InputError
from market_data.pricing.exposure import DELTA, GAMMA, RATE_CONVEXITY, RHO, ROWS, VALUE, Exposure
from market_data.pricing.fitted import FittedModel, Span
from market_data.pricing.models import HestonCIR, SquareRootProcess

FundRisks = tuple[float, float, float]
"""A fund's beta, its volatility that is independent of the market, and what it loses per unit of r."""

_DEGREES = np.arange(20)
_NODES, _WEIGHTS = legendre.leggauss(len(_DEGREES))
_TO_LEGENDRE = legendre.legvander(_NODES, _DEGREES[-1]) * _WEIGHTS[:, None] * (_DEGREES + 0.5)
_EDGES = np.concatenate([[0.0], 2.0 ** np.arange(-2, 26)])


def european(
    model: HestonCIR,
    spot: float,
    strikes: ArrayLike,
    years: float,
    kind: Literal["put", "call"] = "put",
    dividend_yield: float = 0.0,
    fitted: FittedModel | None = None,
    time: float = 0.0,
    fund: FundRisks = (1.0, 0.0, 0.0),
) -> Exposure:
    """Prices and Greeks at the model's initial variance and rate, one entry per strike.

    A put is K Z - E[min(S_T, K) / C_T] and a call is S exp(-q T) less the same term, which Lewis's formula
    gives to about 1e-13 of the strike. `fitted` lends its curve and its scale, from `time` on. With `fund`,
    the option is on that fund, and its Greeks in r hold the fund's price.

    >>> model = HestonCIR(
    ...     variance=dict(initial=0.04, kappa=1.5, theta=0.04, sigma=0.4, rho=-0.7),
    ...     rate=dict(initial=0.03, kappa=0.3, theta=0.035, sigma=0.06),
    ... )
    >>> european(model, 100.0, [90.0, 100.0], years=1.0).value.round(2)
    array([3.12, 6.03])
    """
    strike = np.atleast_1d(np.asarray(strikes, dtype=np.float64))
    amounts = np.append(strike, [spot, years])
    if strike.ndim > 1 or kind not in ("put", "call") or not np.all((amounts > 0) & np.isfinite(amounts)):
        raise InputError('An option is a "put" or a "call". Give it a spot, strikes and years above 0.')
    carry = math.exp(-dividend_yield * years)
    fitted = fitted or FittedModel(model)
    strike = strike * np.exp(-fitted.shift(time, time + years))
    scales = fitted.scale_spans(time, time + years) if fitted.scales else [Span(0.0, years, 1.0)]
    rows = -strike * _capped_index(model, scales, np.log(spot * carry / strike), years, spot, fund)
    level, slope = (part.real for part in riccati(model.rate, np.array([-1.0 + 0j]), 0.0, years))
    cash = strike * np.exp(level + slope * model.rate.initial)
    if kind == "put":
        rows[[VALUE, RHO, RATE_CONVEXITY]] += [cash, slope * cash, slope**2 * cash]
    else:
        rows[[VALUE, DELTA]] += [[spot * carry], [carry]]
    # Far from the money, rounding alone could take a price below its bound.
    rows[VALUE] = np.maximum(rows[VALUE], np.maximum((cash - spot * carry) * (1 if kind == "put" else -1), 0))
    rows[GAMMA] = np.maximum(rows[GAMMA], 0.0)
    return Exposure(rows)


def _capped_index(
    model: HestonCIR,
    scales: list[Span],
    log_moneyness: Floats,
    years: float,
    spot: float,
    fund: FundRisks,
) -> Floats:
    """E[min(S_T / K, 1) / C_T] and its derivatives, in the rows of an `Exposure`.

    Filon's rule on panels that double in width: the oscillation is integrated exactly, so one set of
    nodes serves every strike, from a day to a century.
    """
    at_edges = log_transform(model, scales, 0.5 + 1j * _EDGES, years, fund)[0]
    panels = min(int(np.count_nonzero(at_edges.real > at_edges[0].real - 38)), len(_EDGES) - 1)
    half = np.diff(_EDGES)[:panels, None] / 2
    middle = _EDGES[:panels, None] + half
    turn = np.diff(at_edges.imag)[:panels, None] / 2

    z = 0.5 + 1j * (middle + half * _NODES)
    exponent, v, r = log_transform(model, scales, z, years, fund)
    s = z / spot
    factors = np.stack([np.ones_like(z), s, v, r, s * (z - 1) / spot, s * v, v * v, r * r, s * r, v * r])
    smooth = factors * (np.exp(exponent - 1j * turn * _NODES) / (z - z * z))

    x = log_moneyness[:, None, None]
    angle = half * x + turn
    # Older SciPy gives NaN at a negative angle, so the sign is taken out first.
    waves = spherical_jn(_DEGREES, np.abs(angle)) * (2 * np.where(angle < 0, -1j, 1j) ** _DEGREES * half)
    waves *= np.exp((0.5 + 1j * middle) * x)
    return np.asarray(((smooth @ _TO_LEGENDRE).reshape(ROWS, -1) @ waves.reshape(len(x), -1).T).real / np.pi)


def log_transform(
    model: HestonCIR, scales: list[Span], z: Complexes, years: float, fund: FundRisks
) -> tuple[Complexes, Complexes, Complexes]:
    """ln E[(S_T / S)^z / C_T], and its slopes in today's variance and rate."""
    heston, rate, (beta, tracking_error, loading) = model.variance, model.rate, fund
    level_v = years * (
        (z * z - z) / 2 * tracking_error**2 + (model.jumps.growth_rate(z, beta) if model.jumps else 0)
    )
    slope_v = np.zeros_like(z)
    for start, end, scale in reversed(scales):
        # What is added to the slope reached so far obeys the same kind of equation, from 0.
        tilt = heston.rho * heston.sigma * beta * np.sqrt(scale) * z
        load = (z * z - z) / 2 * beta**2 * scale + slope_v * (
            heston.sigma**2 * slope_v / 2 + tilt - heston.kappa
        )
        level, slope = riccati(heston, load, tilt + heston.sigma**2 * slope_v, end - start)
        level_v = level_v + level + heston.kappa * heston.theta * slope_v * (end - start)
        slope_v = slope_v + slope
    swing = loading * rate.sigma**2
    level_r, slope_r = riccati(rate, z - 1 + (z * z - z) / 2 * loading * swing, -swing * z, years)
    return level_v + level_r + slope_v * heston.initial + slope_r * rate.initial, slope_v, slope_r


def riccati(
    process: SquareRootProcess, load: Complexes, tilt: Complexes | float, years: Floats | float
) -> tuple[Complexes, Complexes]:
    """A and B from 0, with B' = sigma^2 B^2 / 2 - (kappa - tilt) B + load and A' = kappa theta B.

    Nothing is divided by sigma, so a sigma of 0 or 1e-8 loses no digits.
    """
    # A pull of 1e-30 changes no digit, and keeps kappa = sigma = 0 from dividing by zero.
    pull = process.kappa - tilt + 1e-30
    root = np.sqrt(pull * pull - 2 * process.sigma**2 * load)
    memory = -expm1(-root * years) / root
    limit = 2 * load / (pull + root)
    y = process.sigma**2 * limit * memory / 2
    stretch = np.divide(log1p(y), y, out=np.ones_like(y), where=np.abs(y) > 1e-20)
    return process.kappa * process.theta * limit * (years - memory * stretch), load * memory / (1 + y)
