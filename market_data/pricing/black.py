"""Black and Scholes's vega at an option's implied volatility, in which dealers quote their spreads."""

import math

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.compiled import kernel


@kernel
def black_vega(index: Floats, strike: Floats, time_value: Floats, years: float) -> Floats:
    """Per unit of volatility. `strike` is discounted, and `time_value` is the price less the payoff on it."""
    vegas = np.zeros(len(index))
    for i in range(len(index)):
        low, high = min(index[i], strike[i]), max(index[i], strike[i])
        if not 1e-9 * low < time_value[i] < low:
            continue
        # Newton's method converges from the point of inflection.
        distance = math.log(high / low)
        spread = max(math.sqrt(2 * distance), 1e-4)
        for _ in range(40):
            d = spread / 2 - distance / spread
            price = (low * math.erfc(-d / math.sqrt(2)) - high * math.erfc((spread - d) / math.sqrt(2))) / 2
            slope = low * math.exp(-d * d / 2) / math.sqrt(2 * math.pi)
            step = (price - time_value[i]) / slope
            spread -= step
            if abs(step) < 1e-5 * spread:
                break
        vegas[i] = slope * math.sqrt(years)
    return vegas
