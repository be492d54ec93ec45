"""Least squares of the hedge's gain on the liability's rise, with errors robust to autocorrelation."""

import math
from dataclasses import dataclass

import numpy as np

from results.analysis.statistics import ROUNDING, Floats
from results.effectiveness.rules import Mask, Rules
from results.storage.effectiveness_shapes import RegressionLine

CONFIDENCE = 0.95
SHORT = 100
"""On fewer periods Newey-West's intervals cover the truth markedly less often than they claim."""


@dataclass(frozen=True)
class Fit:
    """hedge = intercept + slope x liability. A constant series gives a correlation of 0, which fails."""

    slope: Floats
    intercept: Floats
    correlation: Floats

    def passes(self, rules: Rules) -> Mask:
        return rules.in_band(self.slope) & (self.correlation**2 >= rules.r_squared * (1 - ROUNDING))


def fit(hedge: Floats, liability: Floats) -> Fit:
    """One regression along the last axis for each entry of the others."""
    count, x, y = hedge.shape[-1], liability, hedge
    x_sum, y_sum = np.einsum("...i->...", x), np.einsum("...i->...", y)
    x_squares, products, y_squares = (np.einsum("...i,...i->...", *pair) for pair in ((x, x), (x, y), (y, y)))
    xx, xy, yy = x_squares - x_sum**2 / count, products - x_sum * y_sum / count, y_squares - y_sum**2 / count
    varies = (xx > ROUNDING * x_squares) & (yy > ROUNDING * y_squares)
    slope = np.divide(xy, xx, out=np.zeros_like(xy), where=varies)
    correlation = np.divide(xy, np.sqrt(np.abs(xx * yy)), out=np.zeros_like(xy), where=varies)
    return Fit(slope, (y_sum - slope * x_sum) / count, np.clip(correlation, -1, 1))


def is_constant(series: Floats) -> bool:
    """Whether it varies by too little, beside its size, for `fit` to measure."""
    low, high = series.min(), series.max()
    return bool(high - low <= math.sqrt(ROUNDING) * max(-low, high))


def default_lags(periods: int) -> int:
    """Newey and West's rule: floor(4 (n / 100)^(2/9))."""
    return math.floor(4 * (periods / 100) ** (2 / 9))


def regress(hedge: Floats, liability: Floats, lags: int) -> RegressionLine:
    """The regression of one history, with 95% intervals. Neither series may be constant.

    Errors are Newey-West's, scaled by n / (n - 2), with Student's t on n - 2 degrees of freedom.
    R-squared's interval is the correlation's, taken on Fisher's z scale and squared.
    """
    from scipy.special import stdtrit

    count, line = len(hedge), fit(hedge, liability)
    slope, intercept, correlation = float(line.slope), float(line.intercept), float(line.correlation)
    quantile = float(stdtrit(count - 2, (1 + CONFIDENCE) / 2))

    residual = hedge - intercept - slope * liability
    x, y = ((series - series.mean()) / series.std() for series in (liability, hedge))
    on_slope = x * residual / liability.std()
    slope_error = _error(on_slope, lags)
    intercept_error = _error(residual - liability.mean() * on_slope, lags)
    correlation_error = _error(x * y - correlation * (x * x + y * y) / 2, lags)
    return {
        "slope": slope,
        "slope_error": slope_error,
        "slope_interval": [slope - quantile * slope_error, slope + quantile * slope_error],
        "intercept": intercept,
        "intercept_error": intercept_error,
        "intercept_interval": [
            intercept - quantile * intercept_error,
            intercept + quantile * intercept_error,
        ],
        "r_squared": correlation**2,
        "r_squared_interval": _squared_interval(correlation, quantile * correlation_error),
        "correlation": correlation,
        "lags": lags,
        "confidence": CONFIDENCE,
        "caution": f"On under {SHORT} periods such intervals are too narrow." if count < SHORT else None,
    }


def _error(influence: Floats, lags: int) -> float:
    """An estimate's standard error from each period's influence on it, with Bartlett weights."""
    count = len(influence)
    total = influence @ influence + 2 * sum(
        (1 - lag / (lags + 1)) * (influence[lag:] @ influence[:-lag]) for lag in range(1, lags + 1)
    )
    return math.sqrt(max(float(total), 0.0) / (count * (count - 2)))


def _squared_interval(correlation: float, margin: float) -> list[float]:
    if 1 - abs(correlation) < ROUNDING:
        return [correlation**2] * 2
    centre, width = math.atanh(abs(correlation)), margin / (1 - correlation**2)
    return [math.tanh(max(centre - width, 0.0)) ** 2, math.tanh(centre + width) ** 2]
