"""Turning a claim's spectra into a `SplineTable`."""

import math
from itertools import accumulate, pairwise

import numpy as np

from market_data.base.arrays import SAME_TIME, Complexes, Floats, Ints
from market_data.base.errors import InputError
from market_data.pricing.grid.axes import FactorAxis, MoneynessAxis
from market_data.pricing.grid.grid import EMPTY, Grid
from market_data.pricing.grid.splines import Spline, fitting, spline_on
from market_data.pricing.grid.table import SplineTable

MAX_BYTES = 4e9
"""The most that one table may hold."""


class Tabulator:
    """Collects a claim's periods, last first.

    `shortest` is the least time left that will be read. Gaps between frames that are longer than
    `long_gap` years get another in the middle.
    """

    def __init__(self, grid: Grid, shortest: float, long_gap: float = 0.2) -> None:
        self._grid, self._shortest, self._long_gap = grid, shortest, long_gap
        knots = _moneyness_knots(grid.moneyness)
        self._nodes = _with_end_midpoints(knots).astype(np.int64)
        m = np.exp(grid.moneyness.nodes)
        in_moneyness = spline_on(m[knots])
        self._fit_moneyness = fitting(in_moneyness, m[self._nodes])
        in_variance, fit_variance = _factor_spline(grid.variance)
        in_rate, fit_rate = _factor_spline(grid.rate)
        self._fit_factors = np.kron(fit_variance, fit_rate).T.copy()
        self._splines = (in_moneyness, in_variance, in_rate)
        self._periods: list[tuple[float, list[float], list[Floats]]] = []

    def add(self, end: float, length: float, values: Floats, spectrum: Complexes, start: Floats) -> None:
        """A period that ends at `end` in `values` and their `spectrum`; `start` has its first values."""
        grid = self._grid
        times = _ladder(length, self._shortest, _smooth_for(grid, values), self._long_gap)
        frames = []
        for done, left in pairwise([0.0, *times[:-1]]):
            if left == 0:
                frames.append(self._frame(np.concatenate([spectrum[[EMPTY]].real, values[self._nodes]])))
            else:
                spectrum = grid.earlier(spectrum, length * (left - done))
                frames.append(self._frame(grid.values(spectrum, self._nodes)))
        rows = np.concatenate([[0], 1 + self._nodes - grid.moneyness.core.start])
        frames.append(self._frame(start[rows]))
        self._periods.append((end, [math.sqrt(length * left) for left in times], frames))
        if sum(len(frames) for _, _, frames in self._periods) * frames[0].nbytes > MAX_BYTES:
            raise InputError(
                f"A valuation surface needs more than {MAX_BYTES / 1e9:g} GB. Shorten simulation.horizon, "
                "or lower contract.events_per_year or the sizes under [valuation]."
            )

    def table(self, expiry: float) -> SplineTable:
        periods, self._periods = self._periods[::-1], []
        starts = (0, *accumulate(len(frames) for _, _, frames in periods))
        stack = np.empty((starts[-1], periods[0][2][0].size))
        for start, (_, _, frames) in zip(starts, periods, strict=False):
            # Freed as it is copied, so that a large table is never in memory twice.
            np.stack(frames, out=stack[start : start + len(frames)])
            frames.clear()
        ends = tuple(end for end, _, _ in periods)
        return SplineTable(
            self._splines, ends, tuple(tuple(roots) for _, roots, _ in periods), starts, stack, expiry
        )

    def _frame(self, values: Floats) -> Floats:
        flat = values.reshape(len(values), -1)
        return (np.concatenate([flat[:1], self._fit_moneyness @ flat[1:]]) @ self._fit_factors).ravel()


def least_bytes(grid: Grid, length: float, shortest: float) -> int:
    """The size of one period's frames, if the claim is smooth."""
    frame = (len(_moneyness_knots(grid.moneyness)) + 3) * (grid.variance.size + 2) * (grid.rate.size + 2)
    return 8 * frame * len(_ladder(length, shortest, length, length))


def _smooth_for(grid: Grid, values: Floats) -> float:
    """The time in which the claim changes little: diffusion has not yet blurred the sharpest feature of its
    gamma, nor mean reversion done much.
    """
    typical = grid.typical_variance
    row = int(np.searchsorted(grid.variance.nodes, grid.model.variance.initial / 2))
    column = min(int(np.searchsorted(grid.rate.nodes, grid.model.rate.initial)), grid.rate.size - 1)
    x, step = grid.moneyness.nodes, grid.moneyness.step
    gamma = np.diff(values[(x > grid.moneyness.low) & (x < 1.5), row, column], 2)
    width = step**2 * np.abs(gamma).max() / max(np.abs(np.diff(gamma, 2)).max(), 1e-300)
    reversion = max(grid.model.variance.kappa, grid.model.rate.kappa, 1.0)
    return min(float(width / max(typical, 0.0025)), 0.25 / reversion)


def _ladder(length: float, shortest: float, smooth_for: float, long_gap: float) -> list[float]:
    """Frames' times left, as shares of the period: halving towards its end, where gamma is sharp."""
    if shortest > length - SAME_TIME:
        return [1.0]
    if smooth_for >= length / 2:
        return [0.0, 0.5, 1.0]
    halvings = math.ceil(math.log2(length / max(shortest, smooth_for, 1 / 4000)) - 1e-6)
    shares = [2.0**-k for k in range(max(halvings, 2), -1, -1)]
    if length * shares[0] > shortest + SAME_TIME:
        shares.insert(0, 0.0)
    too_few_for_a_cubic = len(shares) < 4
    halved = [low for low in shares[:-1] if length * low > long_gap or too_few_for_a_cubic]
    return sorted(shares + [1.5 * low for low in halved])


def _moneyness_knots(axis: MoneynessAxis) -> Ints:
    """Every node near the money, where kinks lie, and fewer the further out."""
    centre = int(np.argmin(np.abs(axis.nodes)))
    knots = [centre]
    for direction, end in ((-1, axis.core.start), (1, axis.core.stop - 1)):
        node = centre
        while True:
            stride = 1 + min(int(abs(axis.nodes[node]) / 0.22), 9)
            node += direction * stride
            if direction * (end - node) < max(stride, 2):
                break
            knots.append(node)
        knots.append(end)
    return np.array(sorted(knots))


def _with_end_midpoints(knots: np.ndarray) -> Floats:
    """The knots and the middle of both end cells: as many points as there are splines."""
    return np.sort(np.concatenate([knots, [(knots[0] + knots[1]) / 2, (knots[-2] + knots[-1]) / 2]]))


def _factor_spline(axis: FactorAxis) -> tuple[Spline, Floats]:
    """A spline on the axis, and the matrix from its Chebyshev node values to coefficients."""
    knots = axis.spread(np.linspace(0, 1, axis.size) ** 1.25)
    knots[0], knots[-1] = axis.low, axis.high
    spline, points = spline_on(knots), _with_end_midpoints(knots)
    return spline, fitting(spline, points) @ axis.weights(points)
