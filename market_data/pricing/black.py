"""Black's formula, its implied volatility, and the vega in which dealers quote their spreads.

All work on an option's time value, which is the price of whichever of the put and the call is out of the
money. With `low` and `high` the lesser and the greater of the forward and the strike, and `deviation` the
volatility times the root of the term:

    time value = low N(d) - high N(d - deviation),    d = deviation / 2 - ln(high / low) / deviation

    >>> strikes, years = np.array([1.0]), np.array([1.0])
    >>> value = black_time_value(strikes, years, np.array([0.2]))
    >>> value.round(4), implied_volatility(strikes, years, value).round(9)
    (array([0.0797]), array([0.2]))
"""

import math

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.compiled import inlined, kernel

LOWEST_VOLATILITY, HIGHEST_VOLATILITY = 1e-15, 5.0

_ENOUGH_FOR_COSTS = 1e-5
_ENOUGH_FOR_FITS = 1e-9
"""The solver's last step, as a share of its answer. A fit differentiates the answer, so it needs more."""


@inlined
def _value_and_slope(low: float, high: float, distance: float, deviation: float) -> tuple[float, float]:
    """The time value and its slope in the deviation. `distance` is ln(high / low)."""
    d = deviation / 2 - distance / deviation
    value = (low * math.erfc(-d / math.sqrt(2)) - high * math.erfc((deviation - d) / math.sqrt(2))) / 2
    return value, low * math.exp(-d * d / 2) / math.sqrt(2 * math.pi)


@inlined
def _solve(low: float, high: float, time_value: float, tolerance: float) -> tuple[float, float]:
    """The deviation that gives a time value between 0 and `low`, and the slope on the last step to it."""
    distance = math.log(high / low)
    # Newton's method always converges from the point of inflection.
    deviation = max(math.sqrt(2 * distance), 1e-4)
    for _ in range(100):
        value, slope = _value_and_slope(low, high, distance, deviation)
        step = (value - time_value) / slope
        deviation -= step
        if abs(step) < tolerance * deviation:
            break
    return deviation, slope


@kernel
def black_time_value(strikes: Floats, years: Floats, volatility: Floats) -> Floats:
    """Undiscounted. It and the strikes are per unit of the forward price."""
    values = np.empty(len(strikes))
    for i in range(len(strikes)):
        low, high = min(1.0, strikes[i]), max(1.0, strikes[i])
        values[i] = _value_and_slope(low, high, math.log(high / low), volatility[i] * math.sqrt(years[i]))[0]
    return values


@kernel
def implied_volatility(strikes: Floats, years: Floats, time_value: Floats) -> Floats:
    """The inverse of `black_time_value`, held between the lowest and the highest volatility.

    A time value that is missing or not above zero gives the lowest.
    """
    volatility = np.full(len(strikes), LOWEST_VOLATILITY)
    for i in range(len(strikes)):
        low, high, root = min(1.0, strikes[i]), max(1.0, strikes[i]), math.sqrt(years[i])
        if not time_value[i] > 0:
            continue
        if time_value[i] < _value_and_slope(low, high, math.log(high / low), HIGHEST_VOLATILITY * root)[0]:
            deviation = _solve(low, high, time_value[i], _ENOUGH_FOR_FITS)[0]
            volatility[i] = max(deviation / root, LOWEST_VOLATILITY)
        else:
            volatility[i] = HIGHEST_VOLATILITY
    return volatility


@kernel
def black_vega(index: Floats, strike: Floats, time_value: Floats, years: float) -> Floats:
    """Per unit of volatility. `strike` is discounted, and `time_value` is the price less the payoff on it."""
    vegas = np.zeros(len(index))
    for i in range(len(index)):
        low, high = min(index[i], strike[i]), max(index[i], strike[i])
        if 1e-9 * low < time_value[i] < low:
            vegas[i] = _solve(low, high, time_value[i], _ENOUGH_FOR_COSTS)[1] * math.sqrt(years)
    return vegas
