"""Black's formula per unit of the forward price, undiscounted, and its inverse."""

import numpy as np
from scipy.special import ndtr

from market_data.base.arrays import Floats

HIGHEST_VOLATILITY = 5.0


def time_value(strikes: Floats, years: Floats, volatility: Floats) -> Floats:
    """The price of whichever of the put and the call is out of the money; strikes are over the forward."""
    spread, side = volatility * np.sqrt(years), np.where(strikes < 1, -1, 1)
    upper = spread / 2 - np.log(strikes) / spread
    return np.asarray(side * (ndtr(side * upper) - strikes * ndtr(side * (upper - spread))))


def implied_volatility(strikes: Floats, years: Floats, values: Floats) -> Floats:
    """The volatility that gives these time values, by bisection to the last digit."""
    volatility = np.full(np.shape(values), HIGHEST_VOLATILITY / 2)
    for halvings in range(2, 52):
        too_low = time_value(strikes, years, volatility) < values
        volatility += np.where(too_low, 1, -1) * HIGHEST_VOLATILITY / 2**halvings
    return volatility
