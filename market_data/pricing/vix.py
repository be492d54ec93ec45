"""Futures and options on sqrt(a + b v) at expiry, from the law of v: a noncentral chi-square."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import chndtr

from market_data.base.arrays import Floats
from market_data.pricing.models import SquareRootProcess

LEAST_SIGMA = 0.05
"""With less, variance at expiry is too nearly certain for these nodes."""
_STEP, _WIDTHS = 0.005, 9


class VixCalls:
    """Undiscounted calls with `years` to run, as a spline in today's variance and the strike."""

    def __init__(self, process: SquareRootProcess, years: float, a: float, b: float) -> None:
        from scipy.integrate import cumulative_simpson  # slow to import, and few studies need them
        from scipy.interpolate import RectBivariateSpline

        unit = max(process.sigma, LEAST_SIGMA) ** 2 * process.memory(years) / 4
        freedom = max(process.kappa * process.theta * process.memory(years) / unit, 1e-8)
        highest, width = max(1.2, math.sqrt(process.reach()[1])), _WIDTHS * math.sqrt(unit)
        today, roots = np.arange(0, highest, 2 * _STEP) ** 2, np.arange(0, highest + width + 0.1, _STEP)
        centres = np.sqrt(process.expected(today, years))[:, None]
        # The root of v is nearly normal, so the law is worked out only round its middle.
        above, near = 1.0 * (roots < centres), np.abs(roots - centres) < width + 2 * _STEP
        rows, columns = np.nonzero(near)
        above[near] = 1 - chndtr(
            roots[columns] ** 2 / unit, freedom, today[rows] * math.exp(-process.kappa * years) / unit
        )
        strikes = np.sqrt(a + b * roots**2)
        gained = cumulative_simpson(above * b * roots / np.maximum(strikes, 1e-300), dx=_STEP, initial=0.0)
        self.lowest = float(strikes[0])
        self._spline = RectBivariateSpline(today, strikes, gained[:, -1:] - gained)

    def at(self, variance: Floats, strike: Floats | float) -> Floats:
        """The price and its first two derivatives in v: shape (3, paths). A strike of 0 gives the future."""
        strikes = np.maximum(strike, self.lowest) + 0 * variance
        rows = np.array([self._spline.ev(variance, strikes, dx=order) for order in range(3)])
        rows[0] += strikes - strike
        return rows


vix_calls = lru_cache(maxsize=512)(VixCalls)
