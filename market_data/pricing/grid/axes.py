"""The grid's nodes: even in log moneyness, Chebyshev in variance and in the rate."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from market_data.base.arrays import Floats
from market_data.pricing.models import SquareRootProcess


@dataclass(frozen=True)
class MoneynessAxis:
    """Even nodes in x = ln(account / base). Values are trusted from `low` to `high`: the core."""

    low: float
    high: float
    step: float
    margin: float = 1.1
    """Width on each side over which a claim fades out before its transform."""

    @cached_property
    def nodes(self) -> Floats:
        inner = math.ceil(self.high / self.step) - math.floor(self.low / self.step) + 1
        size = _fast_length(inner + 2 * math.ceil(self.margin / self.step))
        return (
            np.arange(size, dtype=np.float64) + math.floor(self.low / self.step) - (size - inner) // 2
        ) * self.step

    @cached_property
    def core(self) -> slice:
        inside = np.flatnonzero(
            (self.nodes > self.low - self.step / 2) & (self.nodes < self.high + self.step / 2)
        )
        return slice(int(inside[0]), int(inside[-1]) + 1)

    @cached_property
    def window(self) -> Floats:
        """1 on the core and some way beyond, so that little diffuses in from where it falls to 0."""
        x = self.nodes
        from_end = np.minimum(x - x[0], x[-1] - x) / self.margin
        return np.array([math.erfc((0.32 - distance) / 0.1) / 2 for distance in from_end])


@lru_cache(maxsize=256)
def _fast_length(least: int) -> int:
    """The shortest even length from `least` that has only small prime factors."""
    lengths = (2**a * 3**b * 5**c for a in range(1, 17) for b in range(4) for c in range(3))
    return min(length for length in lengths if length >= least)


@dataclass(frozen=True)
class FactorAxis:
    """Chebyshev nodes in (level + offset)^power, which crowds them where low levels make values sharp."""

    low: float
    high: float
    offset: float
    power: float
    size: int

    @property
    def width(self) -> float:
        """In the logarithm of level + offset: what the number of nodes has to grow with."""
        return math.log((self.high + self.offset) / (self.low + self.offset))

    def spread(self, share: Floats) -> Floats:
        """Levels at these shares, from 0 to 1, of the way along the stretched axis."""
        first, last = self._ends
        levels = (first + share * (last - first)) ** (1 / self.power) - self.offset
        return np.clip(levels, self.low, self.high)

    @property
    def _ends(self) -> tuple[float, float]:
        return (self.low + self.offset) ** self.power, (self.high + self.offset) ** self.power

    @cached_property
    def nodes(self) -> Floats:
        return self.spread((chebyshev.chebpts2(self.size) + 1) / 2)

    def weights(self, levels: Floats, order: int = 0) -> Floats:
        """Rows that turn node values into the derivative of this order (up to 3) at each level."""
        first, last = self._ends
        shifted, p = (levels + self.offset)[:, None], self.power
        where = 2 * (shifted[:, 0] ** p - first) / (last - first) - 1
        terms = chebyshev.chebvander(where, self.size - 1)
        f = [terms @ _to_series(self.size, k) for k in range(order + 1)]
        d1 = 2 * p * shifted ** (p - 1) / (last - first)
        d2 = d1 * (p - 1) / shifted
        d3 = d2 * (p - 2) / shifted
        chain: list[list[Any]] = [[1.0], [0.0, d1], [0.0, d2, d1**2], [0.0, d3, 3 * d1 * d2, d1**3]]
        return np.asarray(sum(factor * term for factor, term in zip(chain[order], f, strict=True)))

    def generator(self, process: SquareRootProcess, tilt: float = 0.0) -> tuple[Floats, Floats]:
        """The process's drift and diffusion as a matrix, and the matrix tilt x level x d/dlevel.

        The drift points inward at both ends, so neither needs a boundary value. The end nodes borrow their
        neighbours' curvature, which is two digits better than none. That is stable only under a strong
        pull from the top; with a weak one the top node keeps its drift alone.
        """
        slope, curvature = _differences(self)
        levels = self.nodes.copy()
        pull = (process.kappa - max(tilt, 0.0)) * (self.high - process.theta)
        if pull < 5.5 * process.sigma**2:
            levels[-1] = 0.0
        drift = process.kappa * (process.theta - self.nodes)
        diffusion = process.sigma**2 / 2 * levels
        return drift[:, None] * slope + diffusion[:, None] * curvature, tilt * levels[:, None] * slope


@lru_cache(maxsize=256)
def _to_series(size: int, order: int) -> Floats:
    """From values at the Chebyshev points to the series of their derivative of this order."""
    series = chebyshev.chebder(np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(size), size - 1)), order)
    return np.pad(series, ((0, size - len(series)), (0, 0)))


@lru_cache(maxsize=64)
def _differences(axis: FactorAxis) -> tuple[Floats, Floats]:
    slope, curvature = axis.weights(axis.nodes, 1), axis.weights(axis.nodes, 2)
    curvature[[0, -1]] = curvature[[1, -2]]
    return slope, curvature
