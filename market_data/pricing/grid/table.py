"""A solved claim, stored so that millions of states can be read from it quickly."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats
from market_data.pricing.exposure import ROWS
from market_data.pricing.grid.lookup import Slices, look_up
from market_data.pricing.grid.splines import Spline


@dataclass(frozen=True, eq=False)
class SplineTable:
    """Cubic splines in moneyness, variance and rate, at a few times before each contract date.

    Between those frames it interpolates in the root of the time left, in which a blurred kink is smooth.
    A period without a kink has only three frames, and is interpolated in the time itself.
    """

    splines: tuple[Spline, Spline, Spline]
    ends: tuple[float, ...]
    """The contract dates, rising."""
    roots: tuple[tuple[float, ...], ...]
    """For each of them, the rising roots of its frames' times left."""
    first_frames: tuple[int, ...]
    frames: Floats
    expiry: float
    """From this time on the claim is worth nothing."""

    def look_up(
        self,
        time: float,
        account: Floats,
        base: Floats,
        variance: Floats,
        rate: Floats,
        rows: int = ROWS,
        slices: Slices | None = None,
    ) -> tuple[Floats, int]:
        """Value and Greeks just after any contract date at `time`, and how many states were off the grid.

        `account` and `base` have shape (points, paths), the others (paths,). The result has shape
        (points, 10, paths), in the order of `Exposure`, with derivatives in the account for the index's.
        With `rows` of 5 it stops at gamma.
        """
        shape = (account.shape[0], rows, account.shape[1])
        if time > self.expiry - SAME_TIME:
            return np.zeros(shape), 0
        period = bisect_right(self.ends, time + SAME_TIME)
        first, weights = time_weights(self.roots[period], math.sqrt(round(self.ends[period] - time, 12)))
        out = np.empty(shape)
        first += self.first_frames[period]
        return out, look_up(
            self.frames, first, weights, *self.splines, account, base, variance, rate, slices, out
        )


@lru_cache(maxsize=4096)
def time_weights(nodes: tuple[float, ...], at: float) -> tuple[int, Floats]:
    """The first of up to four nodes round `at`, and their Lagrange weights."""
    above = bisect_left(nodes, at - SAME_TIME)
    if above < len(nodes) and nodes[above] < at + SAME_TIME:
        return above, np.ones(1)
    if len(nodes) == 3:
        nodes, at = tuple(node**2 for node in nodes), at**2
    first = max(0, min(above - 2, len(nodes) - 4))
    near = nodes[first : first + 4]
    weights = [math.prod((at - other) / (node - other) for other in near if other != node) for node in near]
    return first, np.array(weights)
