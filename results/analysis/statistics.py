"""Risk statistics of path results, each with its sampling error.

An estimate carries its influence: what each path adds to it, to first order. Its standard error is the
influence's standard deviation over sqrt(paths), which assumes independent paths but no shape of distribution.
Estimates made on the same paths subtract and divide path by path, so common random numbers are allowed for:

    >>> pnl = np.random.default_rng(1).standard_normal(1000)
    >>> gain = mean(pnl + 0.01) - mean(pnl)
    >>> round(gain.value, 6), round(gain.error, 6), round(mean(pnl).error, 2)
    (0.01, 0.0, 0.03)

Every function takes results of shape (paths,) with gains positive.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from results.errors import ResultsError
from results.storage.shapes import Estimates

Floats = NDArray[np.float64]
Shape = TypeVar("Shape", bound=Estimates)

MIN_PATHS = 30
"""Fewest paths for a sampling error."""
MIN_TAIL_PATHS = 5
"""Fewest paths beyond the VaR for the sampling error of a tail statistic."""
Z95 = 1.959964
"""Standard errors in half a 95% confidence interval."""
ROUNDING = 1e-12
"""A spread below this share of the results' size is floating-point noise."""
OVERLAP = "rolling windows overlap, so they are not independent samples"


@dataclass(frozen=True, eq=False)
class Estimate:
    """A statistic and its sampling error. Where either is None, `reason` says why."""

    value: float | None
    influence: Floats | None = None
    reason: str | None = None

    @cached_property
    def error(self) -> float | None:
        """One standard error."""
        if self.influence is None:
            return None
        return float(self.influence.std(ddof=1)) / math.sqrt(self.influence.size)

    @property
    def significant(self) -> bool | None:
        """Whether the 95% confidence interval leaves out zero."""
        if self.value is None or self.error is None:
            return None
        return abs(self.value) > Z95 * self.error

    def __add__(self, other: "Estimate") -> "Estimate":
        if self.value is None or other.value is None:
            return self if self.value is None else other
        total = self._chain(other, self.value + other.value, 1, 1)
        # Figures that are equal but for rounding must not differ "significantly".
        if max(abs(total.value or 0), total.error or 0) <= ROUNDING * abs(self.value):
            return total.scaled(0)
        return total

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + other.scaled(-1)

    def __truediv__(self, other: "Estimate") -> "Estimate":
        if self.value is None or other.value is None:
            return self if self.value is None else other
        if other.value == 0:
            return Estimate(None, reason="it would divide by zero")
        ratio = self.value / other.value
        return self._chain(other, ratio, 1 / other.value, -ratio / other.value)

    def scaled(self, factor: float, shift: float = 0.0) -> "Estimate":
        """factor x estimate + shift."""
        if self.value is None:
            return self
        influence = None if self.influence is None else factor * self.influence
        return Estimate(factor * self.value + shift, influence, self.reason)

    def among(self, paths: int) -> "Estimate":
        """The estimate padded to `paths` paths, so that it can be paired with one from a longer run."""
        if self.influence is None:
            return self
        influence = (self.influence - self.influence.mean()) * paths / self.influence.size
        return Estimate(self.value, np.pad(influence, (0, paths - influence.size)))

    def without_error(self, reason: str) -> "Estimate":
        """The value alone, for paths that are not independent."""
        return self if self.value is None else Estimate(self.value, reason=reason)

    def _chain(self, other: "Estimate", value: float, slope: float, other_slope: float) -> "Estimate":
        if self.influence is None or other.influence is None:
            return Estimate(value, reason=self.reason or other.reason)
        if self.influence.size != other.influence.size:
            raise ResultsError(
                "Paired statistics need the same paths. Run both with the same number of paths."
            )
        return Estimate(value, slope * self.influence + other_slope * other.influence)


def record(shape: type[Shape], estimates: Mapping[str, Estimate], with_errors: bool) -> Shape:
    """Estimates as a `shape` with their names: `x`, `x_error`, and `reasons["x"]` where either is null."""
    entry: dict[str, Any] = {}
    reasons = {}
    for name, given in estimates.items():
        estimate = given if with_errors else given.without_error(OVERLAP)
        # Adding 0.0 turns a negative zero into zero.
        entry[name] = None if estimate.value is None else estimate.value + 0.0
        entry[f"{name}_error"] = estimate.error
        if estimate.reason:
            reasons[name] = estimate.reason
    return cast(Shape, {**entry, "reasons": reasons} if reasons else entry)


def mean(pnl: ArrayLike) -> Estimate:
    """The average result."""
    pnl = _checked(pnl)
    return _estimate(pnl.mean(), pnl)


def covariance(first: ArrayLike, second: ArrayLike) -> Estimate:
    """The sample covariance, with divisor paths - 1."""
    products = _centred(first) * _centred(second)
    if products.size < 2:
        return Estimate(None, reason="one path has no standard deviation")
    return _estimate(products.sum() / (products.size - 1), products)


def variance(pnl: ArrayLike) -> Estimate:
    """The sample variance. Its error rests on the sample's own fourth moment, so heavy tails widen it."""
    return covariance(pnl, pnl)


def std(pnl: ArrayLike) -> Estimate:
    """The sample standard deviation."""
    squared = variance(pnl)
    if not squared.value:
        return squared
    root = math.sqrt(squared.value)
    return squared.scaled(0.5 / root, root / 2)


def variance_reduction(hedged: ArrayLike, unhedged: ArrayLike) -> Estimate:
    """1 - variance(hedged) / variance(unhedged), on the same paths."""
    before = variance(unhedged)
    if before.value == 0:
        return Estimate(None, reason="the unhedged result does not vary")
    return (before - variance(hedged)) / before


class Tail:
    """The worst (1 - level) share of paths. Losses are positive here."""

    def __init__(self, pnl: ArrayLike, level: float = 0.95) -> None:
        if not 0 < level < 1:
            raise ResultsError(f"The level {level} is not between 0 and 1. Write 95% as 0.95.")
        self.level = level
        self.loss = 0.0 - _checked(pnl)
        paths = self.loss.size
        self.size = round(paths * (1 - level), 6)
        rank = max(math.ceil(paths - self.size) - 1, 0)
        # The ranks that bound the quantile with 95% confidence, whatever the distribution.
        reach = math.ceil(Z95 * math.sqrt(self.size * level))
        low, high = max(rank - reach, 0), min(rank + reach, paths - 1)
        ordered = np.partition(self.loss, [low, rank, high])
        self.threshold = float(ordered[rank])
        self._inverse_density = (ordered[high] - ordered[low]) * paths / max(high - low, 1)
        self._near = (self.loss >= ordered[low]) & (self.loss <= ordered[high])

    def var(self) -> Estimate:
        """The smallest loss that at least `level` of the paths do not exceed."""
        return self._estimate(self.threshold, (self.loss > self.threshold) * self._inverse_density)

    def cte(self) -> Estimate:
        """The average loss in the tail: VaR + mean(max(loss - VaR, 0)) / (1 - level)."""
        excess = np.maximum(self.loss - self.threshold, 0) / (1 - self.level)
        return self._estimate(self.threshold + excess.mean(), excess)

    def contribution(self, part: ArrayLike) -> Estimate:
        """The average loss that `part` of the result makes in the tail. Parts that add up give the CTE."""
        loss = 0.0 - _checked(part)
        # Paths enter and leave the tail at the VaR, so influence is measured from the part's mean loss there.
        influence = self._weights * (loss - loss[self._near].mean())
        return self._estimate((self._weights * loss).mean(), influence)

    @cached_property
    def _weights(self) -> Floats:
        """1 / (1 - level) beyond the VaR; the paths at the VaR share what is left."""
        beyond, at = self.loss > self.threshold, self.loss == self.threshold
        return (beyond + at * (self.size - beyond.sum()) / at.sum()) / (1 - self.level)

    def _estimate(self, value: float, influence: Floats) -> Estimate:
        def needs(in_tail: int) -> str:
            return f"needs at least {math.ceil(round(in_tail / (1 - self.level), 6))} paths"

        if self.size < 1:
            return Estimate(None, reason=f"the worst {100 * (1 - self.level):.3g}% {needs(1)}")
        if self.size < MIN_TAIL_PATHS:
            return Estimate(float(value), reason=f"a sampling error in the tail {needs(MIN_TAIL_PATHS)}")
        return _estimate(value, influence)


def var(pnl: ArrayLike, level: float = 0.95) -> Estimate:
    """Value at risk; a loss is positive."""
    return Tail(pnl, level).var()


def cte(pnl: ArrayLike, level: float = 0.95) -> Estimate:
    """Conditional tail expectation: the average of the worst (1 - level) of losses; a loss is positive."""
    return Tail(pnl, level).cte()


def _estimate(value: float, influence: Floats) -> Estimate:
    if influence.size < MIN_PATHS:
        return Estimate(float(value), reason=f"a sampling error needs at least {MIN_PATHS} paths")
    return Estimate(float(value), influence)


def _checked(results: ArrayLike) -> Floats:
    results = np.asarray(results, dtype=np.float64)
    if results.ndim != 1 or results.size == 0 or not np.isfinite(results).all():
        raise ResultsError("A statistic needs one finite result for each path. Check the run's results.")
    return results


def _centred(results: ArrayLike) -> Floats:
    results = _checked(results)
    low, high = results.min(), results.max()
    if high - low <= ROUNDING * max(-low, high):
        return np.zeros_like(results)
    return results - results.mean()
