"""Quarterly tests on many paths at once. Monthly arrays are (paths, months), from the first month."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from results.analysis.statistics import Floats
from results.effectiveness.offset import offset_test
from results.effectiveness.regression import fit
from results.effectiveness.rules import Rules, Verdicts
from results.storage.effectiveness_shapes import PassStatistics
from results.storage.shapes import Unavailable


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
    # Slices of windows copy nothing: one for the whole quarters, and one for a short last quarter.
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
