"""The effectiveness tests and their thresholds: dollar offset and regression, by period and by quarter.

The regression is least squares of the hedge's gain on the liability's rise, with errors that allow for
autocorrelation. The quarterly tests take many paths at once, as arrays of (paths, months).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from results.analysis.statistics import ROUNDING, Floats
from results.storage.shapes import PassStatistics, RegressionLine, Risk, Test, Unavailable

Mask = NDArray[np.bool_]

FEWEST_PERIODS = 6
"""A shorter series is not tested at all."""
FEWEST_FOR_REGRESSION = 12
"""On a shorter series the regression gives no verdict."""

TESTS: dict[Test, str] = {
    "offset": "Offset in the quarter",
    "cumulative": "Offset to date",
    "regression": "Regression",
}

CONFIDENCE = 0.95
"""Of the regression's intervals."""
SHORT_HISTORY = 100
"""On fewer periods Newey-West's intervals cover the truth markedly less often than they claim."""


@dataclass(frozen=True)
class Rules:
    """The keys of a study's `[effectiveness]` section, with the same defaults.

    `assess` uses only `low`, `high` and `r_squared`. The others are for the tests of a run.

    Args:
        test: The test behind pass rates and deferrals: "offset" in the quarter, "cumulative" or "regression".
        risk: The designated risk, tested beside the whole liability: "rho", "delta" or "vega".
        low: The lowest offset ratio, and regression slope, that passes: 0.8 is 80%.
        high: The highest that passes.
        r_squared: The lowest R-squared that passes.
        window: Months up to each quarter's end that its regression uses.
        negligible: A share of the opening benefit base. A period with both changes within it is not tested.
        cash_flows: Whether fees received and benefits paid are inside the hedged item.

    Example:
        >>> from results.effectiveness import Rules
        >>> Rules(low=0.9, high=1.1).band
        '90-110%'
    """

    test: Test = "offset"
    risk: Risk = "rho"
    low: float = 0.8
    high: float = 1.25
    r_squared: float = 0.8
    window: int = 12
    negligible: float = 0.0002
    cash_flows: bool = True

    def __post_init__(self) -> None:
        # NumPy scalars cannot be written as JSON.
        for name, given in vars(self).items():
            object.__setattr__(self, name, given.item() if isinstance(given, np.generic) else given)

    def in_band(self, ratio: Floats) -> Mask:
        """The band includes its ends, with room for rounding: 2.4 / 3 passes as 80%."""
        return (ratio >= self.low * (1 - ROUNDING)) & (ratio <= self.high * (1 + ROUNDING))

    @property
    def band(self) -> str:
        return f"{self.low * 100:g}-{self.high * 100:g}%"


@dataclass(frozen=True)
class Verdicts:
    """A test's outcome in each period. A period that is not tested has neither passed nor failed."""

    passed: Mask
    failed: Mask

    @classmethod
    def of(cls, passes: Mask, tested: Mask) -> "Verdicts":
        return cls(passes & tested, ~passes & tested)

    @property
    def tested(self) -> Mask:
        return self.passed | self.failed

    def words(self) -> list[str]:
        """The outcomes, flattened."""
        return np.select([self.passed, self.failed], ["pass", "fail"], "not tested").ravel().tolist()


def offset_ratio(hedge: Floats, liability: Floats) -> Floats:
    """The hedge's gain over the liability's rise; infinite, and so outside any band, where the rise is 0."""
    with np.errstate(over="ignore"):
        return np.divide(hedge, liability, out=np.full(hedge.shape, np.inf), where=liability != 0)


def offset_test(hedge: Floats, liability: Floats, negligible: float, rules: Rules) -> Verdicts:
    """Passes where hedge / liability is in the band.

    Where both are within `negligible` of zero the ratio is noise, and the period is not tested. A hedge
    that moves while the liability stands still is tested, and fails.
    """
    tested = (np.abs(liability) > negligible) | (np.abs(hedge) > negligible)
    return Verdicts.of(rules.in_band(offset_ratio(hedge, liability)), tested)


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
    """Whether it varies too little, relative to its size, for `fit` to measure."""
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
    slope_error = _newey_west_error(on_slope, lags)
    intercept_error = _newey_west_error(residual - liability.mean() * on_slope, lags)
    correlation_error = _newey_west_error(x * y - correlation * (x * x + y * y) / 2, lags)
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
        "caution": f"On under {SHORT_HISTORY} periods such intervals are too narrow."
        if count < SHORT_HISTORY
        else None,
    }


def _newey_west_error(influence: Floats, lags: int) -> float:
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


def quarter_ends(months: int) -> np.ndarray:
    """The months, from 1, on which quarters end. A run's last quarter may be short."""
    return np.minimum(np.arange(3, months + 3, 3), months)


def by_quarter(monthly: Floats) -> Floats:
    """Each quarter's sum."""
    total = monthly[..., ::3].copy()
    for month in (monthly[..., 1::3], monthly[..., 2::3]):
        total[..., : month.shape[-1]] += month
    return total


def quarterly_test(hedge: Floats, liability: Floats, negligible: float, rules: Rules, test: str) -> Verdicts:
    """One of `TESTS` at each quarter's end, from monthly gains and rises up to then: (paths, quarters)."""
    if test == "regression":
        return _regression_test(hedge, liability, negligible, rules)
    hedge, liability = by_quarter(hedge), by_quarter(liability)
    if test == "cumulative":
        hedge, liability = hedge.cumsum(axis=-1), liability.cumsum(axis=-1)
    return offset_test(hedge, liability, negligible, rules)


def _regression_test(hedge: Floats, liability: Floats, negligible: float, rules: Rules) -> Verdicts:
    """Not tested before the first window is full, or where all of a window's changes are negligible."""
    months, window = hedge.shape[-1], rules.window
    passes, tested = np.zeros((2, len(hedge), len(quarter_ends(months))), bool)
    moves: np.ndarray = (np.abs(hedge) > negligible) | (np.abs(liability) > negligible)
    # Windows are picked by slices, which copy nothing: one for full quarters, one for a short last quarter.
    whole = (slice(math.ceil(window / 3) - 1, months // 3), slice(-window % 3, None, 3))
    for quarters, starts in (whole, (slice(-1, None), slice(-1, None))) if months >= window else ():
        y, x, moving = (
            sliding_window_view(series, window, -1)[:, starts] for series in (hedge, liability, moves)
        )
        passes[:, quarters], tested[:, quarters] = fit(y, x).passes(rules), moving.any(axis=-1)
    return Verdicts.of(passes, tested)


def pooled_ratio(top: np.ndarray, bottom: np.ndarray) -> tuple[float, float | None]:
    """sum(top) / sum(bottom) over paths, and its error with each path as one observation."""
    ratio, paths = float(top.sum() / bottom.sum()), len(top)
    if paths < 2:
        return ratio, None
    return ratio, float(np.std(top - ratio * bottom, ddof=1) * math.sqrt(paths) / bottom.sum())


def pass_statistics(
    verdicts: Verdicts, years: Floats, *, independent: bool = True
) -> PassStatistics | Unavailable:
    """How often a test passes, and how soon it first fails. `years` has each quarter's end.

    Errors are None for one path, and for paths that are not `independent`.
    """
    passed, failed = verdicts.passed.sum(axis=-1), verdicts.failed.sum(axis=-1)
    tested = passed + failed
    if not tested.any():
        return {"reason": "No quarter could be tested: the run is too short, or its changes are negligible."}
    rate, rate_error = pooled_ratio(passed, tested)
    clean, clean_error = pooled_ratio((failed == 0) & (tested > 0), tested > 0)
    first_failure = np.where(failed > 0, years[verdicts.failed.argmax(axis=-1)], np.inf)[tested > 0]
    median = float(np.quantile(first_failure, 0.5, method="inverted_cdf"))
    return {
        "pass_rate": rate,
        "pass_rate_error": rate_error if independent else None,
        "quarters_tested": int(tested.sum()),
        "quarters_not_tested": int(verdicts.passed.size - tested.sum()),
        "paths_never_failing": clean,
        "paths_never_failing_error": clean_error if independent else None,
        # None when most paths never fail: the median then lies beyond the run.
        "median_years_to_failure": median if math.isfinite(median) else None,
    }
