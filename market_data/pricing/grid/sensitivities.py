"""A claim's sensitivity to any small change in the yield curve or in the variance scale, at every state.

A change in the curve is given by its integral up to a few knots, and is linear between them. A change in the
scale is a level and a slope in each of a few buckets of time. Knots and buckets are dense near the date and
sparse far from it. Each has a surface of its own, here called a column.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.pricing.curves import hats
from market_data.pricing.fitted import Span
from market_data.pricing.grid.lookup import Slices, look_up_sums, product
from market_data.pricing.grid.splines import Spline
from market_data.pricing.grid.table import time_weights
from market_data.pricing.models import SquareRootProcess

ROOT_STEP = 0.5
"""The last two columns hold what first order misses when the scale's root is this much lower, and higher."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_POWERS = np.arange(3)[:, None]


@dataclass(frozen=True, eq=False)
class Columns:
    """What a period's columns stand for: the knots, then two for each bucket, then those of `ROOT_STEP`."""

    knots: tuple[float, ...]
    sizes: Floats
    """The usual size of each knot's column, near the money."""
    maturities: Floats
    """The times for which the claim reads the curve, from the period's start on."""
    buckets: tuple[tuple[float, float], ...]
    """The first is the period itself."""
    beyond_first_order: bool
    scale: float
    """The least that the claim is solved on in the period. `ROOT_STEP` is a share of its root."""

    @property
    def count(self) -> int:
        return len(self.knots) + 2 * len(self.buckets) + 2 * self.beyond_first_order

    @cached_property
    def _fit(self) -> Floats:
        # Least squares errs only by the product of two small misfits: the change's and the sensitivity's.
        return np.ascontiguousarray(np.linalg.pinv(hats(self.knots, self.maturities)), np.float64)

    @cached_property
    def knot_times(self) -> Floats:
        return np.array(self.knots)

    @cached_property
    def knot_places(self) -> Ints:
        """Among `maturities`."""
        return np.searchsorted(self.maturities, self.knots)

    def of_curve(self, integrals: Floats, times: Floats | None = None) -> Floats:
        """The loads (knots, paths) of a change in the curve with these integrals up to `maturities`.

        With `times` (changes, maturities) there is a set of loads for each of those multiples of them.
        """
        if times is None:
            return product(self._fit, integrals)
        matrix = (self._fit * times[:, None]).reshape(-1, len(self.maturities))
        return product(matrix, integrals).reshape(len(times), len(self.knots), -1)

    def of_scale(
        self, change: Sequence[Span], process: SquareRootProcess, time: float, variance: Floats, large: bool
    ) -> Floats:
        """The loads, after the knots', of a change in the scale. If it is `large`, they go beyond first order
        in this period.
        """
        loads = np.zeros((self.count - len(self.knots), len(variance)))
        for place, (start, end) in enumerate(self.buckets):
            start = max(start, time)
            parts = [(max(a, start), min(b, end), size) for a, b, size in change if a < end and b > start]
            if not parts:
                continue
            # Least squares, with each moment of time weighted by the variance expected then.
            whole, first, second = _moments(process, variance, start - time, end - time, end - time)
            moments = sum(
                s * _moments(process, variance, a - time, b - time, end - time) for a, b, s in parts
            )
            level, tilt, _ = np.asarray(moments)
            slope = (tilt - level * first / whole) / (second - first * first / whole)
            loads[2 * place], loads[2 * place + 1] = (level - slope * first) / whole, slope
            if place == 0 and large:
                root = np.sqrt(np.maximum(1 + level / whole / self.scale, 0.0))
                x = np.minimum(root - 1, 1.0) / ROOT_STEP
                loads[-2], loads[-1] = x * x * (1 - x) / 2, x * x * (1 + x) / 2
        return loads


def _moments(process: SquareRootProcess, level: Floats, start: float, end: float, centre: float) -> Floats:
    """Mean integrals, `start` to `end` years ahead, of the process times 1, u and u^2, u from `centre`."""
    settled, fading = _moment_terms(process.kappa, process.theta, start, end, centre)
    return np.asarray(settled + fading * level)


@lru_cache(maxsize=256)
def _moment_terms(
    kappa: float, theta: float, start: float, end: float, centre: float
) -> tuple[Floats, Floats]:
    half = (end - start) / 2
    years = start + half * (1 + _NODES)
    powers, kept = _WEIGHTS * half * (years - centre) ** _POWERS, np.exp(-kappa * years)[:, None]
    return powers @ (theta * (1 - kept) + 1e-12), powers @ kept


@dataclass(frozen=True, eq=False)
class StoredStretch:
    """As in a `SplineTable`, with frames in the shape that `look_up_sums` reads."""

    end: float
    roots: tuple[float, ...]
    frames: NDArray[np.float32]
    columns: Columns


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """The columns of one claim, by rising time."""

    splines: tuple[Spline, Spline, Spline]
    stretches: tuple[StoredStretch, ...]

    def columns(self, time: float) -> Columns:
        return self._stretch(time).columns

    def look_up(
        self,
        time: float,
        account: Floats,
        base: Floats,
        variance: Floats,
        rate: Floats,
        loads: Floats,
        rows: int,
        slices: Slices | None = None,
        in_rate: bool = True,
    ) -> Floats:
        """For each set of `loads` (sets, columns, paths), the change in what `SplineTable.look_up` gives.

        Without `in_rate`, the Greeks in r are left 0.
        """
        stretch = self._stretch(time)
        first, weights = time_weights(stretch.roots, math.sqrt(round(stretch.end - time, 12)))
        out = np.empty((len(loads), len(account), rows, len(rate)))
        look_up_sums(
            stretch.frames, first, weights, *self.splines, account, base, variance, rate, slices, loads,
            3 if in_rate and rows > 1 else 1, out,
        )  # fmt: skip
        return out

    def _stretch(self, time: float) -> StoredStretch:
        return self.stretches[bisect_right(self.stretches, time + SAME_TIME, key=lambda stretch: stretch.end)]
