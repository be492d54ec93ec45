"""Solves a claim's `Sensitivities`. Each column obeys the claim's own equation, with a source term."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise

import numpy as np

from market_data.base.arrays import SAME_TIME, Complexes, Floats
from market_data.pricing.fitted import ALWAYS, FittedModel
from market_data.pricing.grid.claims import Claim, Settlement, nothing_after, value_layers
from market_data.pricing.grid.grid import Grid, coarse
from market_data.pricing.grid.lookup import LANES
from market_data.pricing.grid.sensitivities import ROOT_STEP, Columns, Sensitivities, StoredStretch
from market_data.pricing.grid.table import Framer, dates_in_full, for_later_dates

_NUDGE = 1e-7
_LONGEST_STEP = 0.126
"""A slope in the scale is taken as a staircase, with steps of at most this many years."""
_FAR = 5.0
"""Years beyond the horizon, from which on a period is one step."""


@dataclass(frozen=True)
class _Nudged(FittedModel):
    """A fit whose integral of phi is slightly higher at one knot."""

    knots: tuple[float, ...] = ()
    knot: float = 0.0

    def shifts(self, start: float, ends: Floats) -> Floats:
        hat = np.interp(np.append(ends, start), self.knots, np.equal(self.knots, self.knot).astype(float))
        return super().shifts(start, ends) + _NUDGE * (hat[:-1] - hat[-1])[:, None]

    def shift(self, start: float, end: float) -> float:
        return float(self.shifts(start, np.array([end]))[0, 0])


@dataclass(frozen=True)
class Wanted:
    """Which sensitivities are solved."""

    to_curve: bool
    longest_volatility: float
    """Those to the scale reach this many years from each date."""
    beyond_first_order: bool
    """Whether large changes from a scale of 1 must be met."""


def solve_sensitivities(
    grid: Grid, claim: Claim, horizon: float, shortest: float, wanted: Wanted
) -> Sensitivities:
    """Up to `horizon`, to be read no closer than `shortest` to a date."""
    # A claim in slices is itself a small addition, on a coarse grid already.
    grid = coarse(grid, 0.08, (5, 4)) if claim.slices else coarse(grid)
    near, later = _grids(grid, claim, horizon)
    # Those to the scale rest on gamma, which the later dates' step would blur.
    solver = _Solver(
        near, near if math.isinf(wanted.longest_volatility) else later, claim, horizon, shortest, wanted
    )
    stretches = list(solver.stretches())
    return Sensitivities(solver.framer.splines, tuple(reversed(stretches)))


def _grids(grid: Grid, claim: Claim, horizon: float) -> tuple[Grid, Grid]:
    """For the dates that are near and for the later ones. A claim that ends soon has a sharp kink."""
    later = for_later_dates(grid, claim, 4, 1.0)
    if dates_in_full(claim, horizon) == len(claim.periods) or later == grid:
        return grid, grid
    return grid.with_step(later.moneyness.step / 2), later


class _Solver:
    """A column's values are an array over the claim's layers, as `Settlement` takes them."""

    def __init__(
        self, grid: Grid, later: Grid, claim: Claim, horizon: float, shortest: float, wanted: Wanted
    ) -> None:
        self._claim, self._horizon, self._wanted = claim, horizon, wanted
        self._longest = wanted.longest_volatility
        self.framer = Framer(grid, shortest, 0.2, compact=True)
        self._near, self._near_dates = grid, dates_in_full(claim, horizon)
        self._grid = grid = later
        first, length = claim.periods[0]
        self._times = np.array([first - length, *(end for end, _ in claim.periods), *claim.later_maturities])
        self._last = len(claim.periods)
        self._after = nothing_after(grid, claim)
        self._valued = value_layers(claim)
        self._knots = {at: 0 * self._after for at in range(self._last, len(self._times)) if wanted.to_curve}
        """By place in `_times`, rising."""
        self._buckets: dict[tuple[int, int], tuple[Floats, Floats]] = {}
        """The columns of a level, and of a slope about the bucket's end."""

    def stretches(self) -> Iterator[StoredStretch]:
        settlements = chain(
            islice(self._claim.settlements(self._grid), self._last - self._near_dates),
            self._claim.settlements(self._near, self._near_dates),
        )
        for number, settle in zip(range(self._last, 0, -1), settlements, strict=True):
            grid, zero = self._grid, 0 * self._after
            end, length = self._claim.periods[number - 1]
            if self._knots:
                self._knots = {number - 1: zero} | self._knots
            if self._longest and end - length < self._horizon + self._longest + SAME_TIME:
                self._buckets = {(number - 1, number): (zero, zero)} | self._buckets
            self._thin_out(number)
            values, spectra = self._settled(settle)
            if self._knots:
                spectra[2] += grid.per_shift * spectra[0]
            if end - length < self._horizon + SAME_TIME:
                columns = self._columns(number, spectra)
                spectra = yield from self._stored(spectra, values, end, length, columns)
            else:
                spectra = self._earlier(spectra, length, end, end)
            if self._knots:
                spectra[1] -= grid.per_shift * spectra[0]
            if number == 1:
                return
            self._grid = self._near if number - 1 <= self._near_dates else grid
            self._after, *found = grid.values_on(self._grid, spectra)
            self._knots = dict(zip(self._knots, found, strict=False))
            pairs = found[len(self._knots) :]
            self._buckets = dict(zip(self._buckets, zip(pairs[::2], pairs[1::2], strict=True), strict=True))

    def _settled(self, settle: Settlement) -> tuple[Floats, Complexes]:
        """The claim's values before a date, and the spectra of the claim and then of each column."""
        fitted, knots = self._grid.fitted, tuple(self._times[list(self._knots)].tolist())
        markets: list[FittedModel] = [
            _Nudged(fitted.model, fitted.curves, fitted.anchor, fitted.scales, knots, knot) for knot in knots
        ]
        markets += [fitted] * (2 * len(self._buckets))
        columns = (*self._knots.values(), *chain.from_iterable(self._buckets.values()))
        before = settle(self._after, fitted)
        values, empty = (np.empty((1 + len(columns), *part.shape)) for part in before)
        values[0], empty[0] = before
        for place, (column, market) in enumerate(zip(columns, markets, strict=True), 1):
            nudged = settle(self._after + _NUDGE * column, market)
            np.subtract(nudged[0], before[0], out=values[place])
            np.subtract(nudged[1], before[1], out=empty[place])
        spectra = self._grid.spectrum(values, empty)
        spectra[1:] *= 1 / _NUDGE
        return before[0][self._valued], spectra

    def _columns(self, number: int, spectra: Complexes) -> Columns:
        grid, (end, length) = self._grid, self._claim.periods[number - 1]
        near = np.flatnonzero(np.abs(grid.moneyness.nodes + 0.2) < 0.4)
        last_layer = (len(self._claim.slices) or 1) - 1
        middle = spectra[
            1 : 1 + len(self._knots), last_layer, :, grid.variance.size // 2, grid.rate.size // 4
        ]
        return Columns(
            tuple(self._times[list(self._knots)].tolist()),
            np.abs(grid.values(middle.T[:, :, None], near)[1:, :, 0]).mean(axis=0) + 1e-12,
            self._times[number - 1 :],
            tuple((float(self._times[a]), float(self._times[b])) for a, b in self._buckets),
            self._wanted.beyond_first_order,
            max(grid.fitted.least_scale(end - length, end), 1e-9),
        )

    def _earlier(self, spectra: Complexes, years: float, end: float, period_end: float) -> Complexes:
        """As `Grid.earlier`, adding the sources of the period's own bucket."""
        grid, level = self._grid, 1 + len(self._knots)
        if not self._buckets:
            return grid.earlier(spectra, years, end)
        nudged = replace(grid, fit=grid.fitted.scaled(ALWAYS, _NUDGE))
        is_far = end - years > self._horizon + _FAR
        steps = 1 if is_far else 2 ** max(math.ceil(math.log2(years / _LONGEST_STEP)), 0)
        claim, sources = spectra[0], np.zeros((2, *spectra.shape[1:]), np.complex128)
        for step in range(steps):
            span = years / steps, end - years * step / steps
            higher, claim = nudged.earlier(claim, *span), grid.earlier(claim, *span)
            middle = span[1] - span[0] / 2 - period_end
            sources = grid.earlier(sources, *span) + np.multiply.outer((1, middle), (higher - claim) / _NUDGE)
        spectra = grid.earlier(spectra, years, end)
        spectra[level : level + 2] += sources
        return spectra

    def _stored(
        self, spectra: Complexes, values: Floats, end: float, length: float, columns: Columns
    ) -> Generator[StoredStretch, None, Complexes]:
        """Yields the period's frames, and returns the spectra at its start."""
        grid, framer = self._grid, self.framer
        changes = [
            columns.scale * ((1 + sign * ROOT_STEP) ** 2 - 1)
            for sign in (-1, 1)
            if columns.beyond_first_order
        ]
        grids = [replace(grid, fit=grid.fitted.scaled(ALWAYS, change)) for change in changes]
        scaled = [spectra[0, self._valued]] * len(changes)
        for stretch in (each.up_to(self._horizon) for each in framer.stretches(end, length, values)):
            frames = []
            for done, left in pairwise([0.0, *stretch.shares]):
                if left > done:
                    span = stretch.length * (left - done), stretch.end - stretch.length * done
                    spectra = self._earlier(spectra, *span, end)
                    scaled = [other.earlier(each, *span) for other, each in zip(grids, scaled, strict=True)]
                missed = [
                    each - spectra[0, self._valued] - change * spectra[1 + len(self._knots), self._valued]
                    for change, each in zip(changes, scaled, strict=True)
                ]
                frames.append(framer.frames(np.array([*spectra[1:, self._valued], *missed])))
            stack = np.zeros((len(frames), len(frames[0][0]), max(columns.count, LANES)), np.float32)
            stack[..., : columns.count] = np.swapaxes(frames, 1, 2)
            shape = len(stack), -1, len(framer.splines[2].knots) + 2, stack.shape[-1]
            yield StoredStretch(stretch.end, stretch.roots, stack.reshape(shape), columns)
        return spectra

    def _thin_out(self, number: int) -> None:
        """Merges knots and buckets that have come to lie far beyond the period with this number."""
        times, now = self._times, self._times[number]
        for at in list(self._knots)[2:-1]:
            if not self._is_kept(at, now):
                places = list(self._knots)
                low, high = places[places.index(at) - 1], places[places.index(at) + 1]
                share, column = (times[at] - times[low]) / (times[high] - times[low]), self._knots.pop(at)
                self._knots[low] = self._knots[low] + (1 - share) * column
                self._knots[high] = self._knots[high] + share * column
        merged: dict[tuple[int, int], tuple[Floats, Floats]] = {}
        for (start, end), (level, slope) in self._buckets.items():
            if times[start] > now + self._longest - SAME_TIME:
                break
            if len(merged) > 1 and not self._is_kept(start, now):
                (start, middle), (near_level, near_slope) = merged.popitem()
                slope = slope + near_slope + (times[middle] - times[end]) * near_level
                level = level + near_level
            merged[start, end] = level, slope
        self._buckets = merged

    def _is_kept(self, at: int, now: float) -> bool:
        # The last date, with its maturity benefit, weighs far more than those beside it.
        if abs(at - self._last) <= 1:
            return True
        distance, gap = self._times[at] - now, self._times[at] - self._times[at - 1]
        spacing = min(distance / 2, max(4.0, distance / 4))
        return at % 2 ** max(math.floor(math.log2(spacing / gap) + 1e-6), 0) == 0
