"""A solved claim, stored as splines so that millions of states can be read from it quickly."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from market_data.base.arrays import SAME_TIME, Complexes, Floats, Ints
from market_data.base.errors import InputError
from market_data.pricing.exposure import ROWS
from market_data.pricing.grid.axes import FactorAxis, MoneynessAxis
from market_data.pricing.grid.claims import Claim, Period, near_dates, solve_backwards, solve_later
from market_data.pricing.grid.grid import EMPTY, Grid
from market_data.pricing.grid.lookup import Slices, look_up
from market_data.pricing.grid.splines import Spline, fitting, spline_on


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
    frames: NDArray[np.floating]
    expiry: float
    """From this time on the claim is worth nothing."""
    horizon: float = math.inf
    """The last time for which it has frames."""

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
        With `rows` of 5 it stops at gamma, and with 1 at the value.
        """
        shape = (account.shape[0], rows, account.shape[1])
        if time > self.expiry - SAME_TIME:
            return np.zeros(shape), 0
        if time > self.horizon + _LEEWAY:
            raise ValueError(f"a table up to year {self.horizon} was read at {time}")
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


SHORT_RUN = 5.0
"""Years. Up to this horizon, the dates over a year after it are solved with a longer step."""
_LEEWAY = 1e-6
MAX_BYTES = 4e9
"""The most that one table may hold."""
_LOWEST, _HIGHEST = -10.2, 5.0
"""Of log moneyness. A grid may be solved further out than paths need to read it."""


@dataclass(frozen=True)
class Stretch:
    """Part of a period in which the market's term structures do not jump, and where its frames lie."""

    end: float
    length: float
    shares: list[float]
    """Each frame's time left, as a share of the length; rising to 1."""

    @property
    def roots(self) -> tuple[float, ...]:
        return tuple(math.sqrt(self.length * left) for left in self.shares)

    def up_to(self, horizon: float) -> "Stretch":
        """Without the frames that no time from 0 to `horizon` reads."""
        if self.end - self.length > horizon - SAME_TIME:
            return replace(self, shares=self.shares[-1:])
        latest, earliest = (
            bisect_left(self.roots, math.sqrt(max(self.end - time, 0.0))) for time in (horizon + _LEEWAY, 0.0)
        )
        first = max(min(latest - 2, len(self.shares) - 4), 0)
        return replace(self, shares=self.shares[first : max(earliest + 2, first + 4)])


class Framer:
    """Chooses the times at which a claim is stored, and fits its splines there.

    `shortest` is the least time left to a date that will be read. Gaps between frames that are longer than
    `long_gap` years get another in the middle. A `compact` spline has no more coefficients in variance and
    the rate than the grid has nodes.
    """

    def __init__(
        self, grid: Grid, shortest: float, long_gap: float, knots: Ints | None = None, compact: bool = False
    ) -> None:
        self._grid, self._shortest, self._long_gap = grid, shortest, long_gap
        knots = moneyness_knots(grid.moneyness) if knots is None else knots
        self.nodes = _with_end_midpoints(knots).astype(np.int64)
        """The moneyness nodes that the splines pass through."""
        m = np.exp(grid.moneyness.nodes)
        in_moneyness = spline_on(m[knots])
        self._fit_moneyness = fitting(in_moneyness, m[self.nodes])
        in_variance, fit_variance = _factor_spline(grid.variance, compact and grid.variance.size > 8)
        in_rate, fit_rate = _factor_spline(grid.rate, compact and grid.rate.size > 4)
        self._fit_factors = np.kron(fit_variance, fit_rate).T.copy()
        self.splines = (in_moneyness, in_variance, in_rate)

    def stretches(self, end: float, length: float, values: Floats) -> Iterator[Stretch]:
        """Those of a period that ends in `values`, last first."""
        smooth_for = _smooth_for(self._grid, values[-1] if values.ndim == 4 else values)
        edges = [end, *reversed(self._grid.fitted.breaks(max(end - length, 0.0), end)), end - length]
        for stop, start in pairwise(edges):
            years = length if len(edges) == 2 else round(stop - start, 12)
            shortest = self._shortest if stop == end else 0.0
            # Further from the date, diffusion has already blurred the claim.
            shares = _ladder(years, shortest, max(smooth_for, (end - stop) / 4), self._long_gap)
            yield Stretch(stop, years, shares)

    def frame(self, values: Floats) -> Floats:
        """The spline through values for an empty account (row 0) and at `nodes`, slice after slice."""
        flat = values.reshape(*values.shape[:-2], -1)
        rows = np.concatenate([flat[..., :1, :], self._fit_moneyness @ flat[..., 1:, :]], axis=-2)
        return (rows @ self._fit_factors).ravel()

    def frames(self, spectra: Complexes) -> Floats:
        """A frame for each spectrum. On a coarse grid this is quicker than going by its values."""
        flat = spectra.reshape(*spectra.shape[:-2], -1)
        rows = self._from_series @ np.concatenate([flat.real, flat.imag], axis=-2)
        return (rows.reshape(-1, rows.shape[-1]) @ self._fit_factors).reshape(len(spectra), -1)

    @cached_property
    def _from_series(self) -> Floats:
        units = np.eye(len(self._grid.powers))
        values = self._grid.values(np.stack([units, 1j * units], axis=1), self.nodes)
        flat = values.reshape(len(values), -1)
        return np.concatenate([flat[:1], self._fit_moneyness @ flat[1:]])


def tabulate(
    grid: Grid, claim: Claim, horizon: float, shortest: float, long_gap: float, compact: bool = False
) -> SplineTable:
    """The claim up to `horizon`. The last three arguments are `Framer`'s.

    A `compact` table is one of many levels, between which the error is far larger than its own. It is kept
    in single precision, and its later dates are solved more roughly.
    """
    framer = Framer(grid, shortest, long_gap, compact=compact)
    stored: list[tuple[Stretch, list[Floats]]] = []
    later, rough = None, for_later_dates(grid, claim, 4, 0.4) if compact else for_later_dates(grid, claim)
    if rough != grid and dates_in_full(claim, horizon) < len(claim.periods):
        (later,) = solve_later([(rough, 0.0)], claim, SHORT_RUN)
    for period in solve_backwards(grid, claim, later):
        if period.end - period.length < horizon + SAME_TIME:
            stored += _frames(grid, framer, period, horizon)
            if sum(frame.nbytes for _, frames in stored for frame in frames) > MAX_BYTES:
                raise InputError(
                    f"A valuation surface needs more than {MAX_BYTES / 1e9:g} GB. Shorten "
                    "simulation.horizon, or lower contract.events_per_year or the sizes under [valuation]."
                )
    stored.reverse()
    starts = (0, *accumulate(len(frames) for _, frames in stored))
    stack = np.empty((starts[-1], stored[0][1][0].size), np.float32 if compact else np.float64)
    for start, (_, frames) in zip(starts, stored, strict=False):
        # Freed as it is copied, so that a large table is never in memory twice.
        np.stack(frames, out=stack[start : start + len(frames)])
        frames.clear()
    ends, roots = zip(*((stretch.end, stretch.roots) for stretch, _ in stored), strict=True)
    return SplineTable(framer.splines, ends, roots, starts, stack, claim.periods[-1][0], horizon)


def dates_in_full(claim: Claim, horizon: float) -> int:
    """Those after them are the later dates. All short runs have the same, and so read the same values."""
    return near_dates(claim, SHORT_RUN) if horizon < SHORT_RUN + SAME_TIME else len(claim.periods)


def for_later_dates(grid: Grid, claim: Claim, times: int = 2, share: float = 0.2) -> Grid:
    """With a step up to `times` as long, within this share of the fund's move in a period and of 10%."""
    blur = math.sqrt(grid.typical_variance * claim.periods[-1][1])
    while times > 1 and times * grid.moneyness.step > share * min(blur, 0.1) + 1e-9:
        times //= 2
    return grid.with_step(times * grid.moneyness.step)


def _frames(
    grid: Grid, framer: Framer, period: Period, horizon: float
) -> Iterator[tuple[Stretch, list[Floats]]]:
    spectrum = period.spectrum
    stretches = [each.up_to(horizon) for each in framer.stretches(period.end, period.length, period.values)]
    for stretch in stretches:
        frames = []
        for done, left in pairwise([0.0, *stretch.shares]):
            if left == 0 and stretch is stretches[0]:
                values = np.concatenate(
                    [spectrum[..., [EMPTY], :, :].real, period.values[..., framer.nodes, :, :]], -3
                )
            elif left == 1 and stretch is stretches[-1]:
                values = period.start[..., np.append(0, 1 + framer.nodes - grid.moneyness.core.start), :, :]
            else:
                if left > done:
                    years = stretch.length * (left - done)
                    spectrum = grid.earlier(spectrum, years, stretch.end - stretch.length * done)
                values = grid.values(spectrum, framer.nodes)
            frames.append(framer.frame(values))
        yield stretch, frames


def least_bytes(grid: Grid, length: float, shortest: float) -> int:
    """The size of one period's frames, if the claim is smooth."""
    frame = (len(moneyness_knots(grid.moneyness)) + 3) * (grid.variance.size + 2) * (grid.rate.size + 2)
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


def moneyness_knots(axis: MoneynessAxis, kink: float = 0.0, near: float = 0.22) -> Ints:
    """Every node `near` the money, where kinks lie, and fewer the further out."""
    centre = int(np.argmin(np.abs(axis.nodes - kink)))
    knots, last = [centre], min(axis.core.stop, int(np.searchsorted(axis.nodes, _HIGHEST))) - 1
    for direction, end in ((-1, max(axis.core.start, int(np.searchsorted(axis.nodes, _LOWEST)))), (1, last)):
        node = centre
        while True:
            stride = 1 + min(int(abs(axis.nodes[node] - kink) / near), 9)
            node += direction * stride
            if direction * (end - node) < max(stride, 2):
                break
            knots.append(node)
        knots.append(end)
    return np.array(sorted(knots))


def _with_end_midpoints(knots: np.ndarray) -> Floats:
    """The knots and the middle of both end cells: as many points as there are splines."""
    return np.sort(np.concatenate([knots, [(knots[0] + knots[1]) / 2, (knots[-2] + knots[-1]) / 2]]))


def _factor_spline(axis: FactorAxis, compact: bool) -> tuple[Spline, Floats]:
    """A spline on the axis, and the matrix from its Chebyshev node values to coefficients."""
    knots = axis.spread(np.linspace(0, 1, axis.size - 2 * compact) ** 1.25)
    knots[0], knots[-1] = axis.low, axis.high
    spline, points = spline_on(knots), _with_end_midpoints(knots)
    return spline, fitting(spline, points) @ axis.weights(points)
