"""Claims on a fund, solved backwards from their last date. A European put is the simplest."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from market_data.base.arrays import SAME_TIME, Complexes, Floats, Ints
from market_data.base.errors import InputError
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.sampling import sampler_on

Settlement = Callable[[Floats, FittedModel], tuple[Floats, Floats]]
"""What a date does. It takes the layers' values just after it, for an empty account (row 0) and on the core.
It gives their values just before it: on all nodes, and for an empty account. Layers are the first axis."""

_NEAR = 2.0


class Claim(Protocol):
    """Cash flows per unit of base. The first layers are their value; others hold what its rules read."""

    @property
    def slices(self) -> Sequence[float]:
        """The levels of a state that moves only on dates, each with a layer of value. Or none."""
        ...

    @property
    def layers(self) -> int: ...

    @property
    def periods(self) -> Sequence[tuple[float, float]]:
        """The time of each date, rising, and the years since the one before."""
        ...

    @property
    def later_maturities(self) -> Sequence[float]:
        """The times after the last date for which its rules read the yield curve."""
        ...

    def settlements(self, grid: Grid, dates: int | None = None) -> Iterator[Settlement]:
        """One for each date, or for each of the first so many; last first."""
        ...


@dataclass(frozen=True)
class Period:
    """A claim's value over the `length` years up to its date at `end`. Any slices are a first axis."""

    end: float
    length: float
    values: Floats
    """Just before the date, on all nodes."""
    spectrum: Complexes
    """The same as a spectrum: `grid.earlier` takes it to any time in the period."""
    start: Floats
    """Just after the date before: for an empty account (row 0) and on the core."""


class Later(NamedTuple):
    """A claim just after the last of its first `dates`, in all its layers.

    Kinks that lie years ahead are blurred by the time that they are read. So those later dates can be
    solved on a coarser grid, and once for all the grids that are tried on the earlier ones.
    """

    grid: Grid
    dates: int
    spectrum: Complexes

    @classmethod
    def nothing(cls, grid: Grid, claim: Claim, dates: int) -> "Later":
        shape = (claim.layers, len(grid.powers), grid.variance.size, grid.rate.size)
        return cls(grid, dates, np.zeros(shape, np.complex128))


def solve_backwards(grid: Grid, claim: Claim, later: Later | None = None) -> Iterator[Period]:
    """The claim's periods, last first, or those that come before what is solved already."""
    after = later.grid.values_on(grid, later.spectrum) if later else nothing_after(grid, claim)
    periods, valued = claim.periods[: later.dates if later else None], value_layers(claim)
    for (end, length), settle in zip(reversed(periods), claim.settlements(grid, len(periods)), strict=True):
        values, empty = settle(after, grid.fitted)
        spectra = grid.spectrum(values, empty)
        after = grid.values(grid.earlier(spectra, length, end), grid.moneyness.core)
        _check_bounded(after[:, 1:], values)
        yield Period(end, length, values[valued], spectra[valued], after[valued])


def near_dates(claim: Claim, time: float) -> int:
    """How many dates fall within `_NEAR` years of `time` or before it, or else up to the next one."""
    ends = [end for end, _ in claim.periods]
    return min(
        max(bisect_right(ends, time + _NEAR + SAME_TIME), bisect_right(ends, time + SAME_TIME) + 1), len(ends)
    )


Variant = tuple[Grid, float]
"""A grid on other term structures, and the time from which on they are those of the first variant."""


def solve_variants(
    variants: Sequence[Variant], claim: Claim, time: float, later: Sequence[Later] = ()
) -> list[Later]:
    """The claim at `time`, on grids with the same nodes. Each is solved only from where it differs.

    `later` has each one's later dates, if they are solved already.
    """
    grid, periods = variants[0][0], claim.periods[: later[0].dates if later else None]
    source = later[0].grid if later else grid
    spectra = [each.spectrum for each in later] or [Later.nothing(grid, claim, 0).spectrum] * len(variants)
    dates, settlements = len(periods), claim.settlements(grid, len(periods))
    while dates and periods[dates - 1][0] > time + SAME_TIME:
        (end, length), settle = periods[dates - 1], next(settlements)
        years = length if end - length > time - SAME_TIME else end - time
        for place, (moved, until) in enumerate(variants):
            if place and end - length > until - SAME_TIME:
                spectra[place] = spectra[0]
            else:
                after = source.values_on(grid, spectra[place])
                spectra[place] = moved.earlier(grid.spectrum(*settle(after, moved.fitted)), years, end)
        dates, source = dates - 1, grid
    return [Later(source, dates, spectrum) for spectrum in spectra]


def solve_later(variants: Sequence[Variant], claim: Claim, time: float) -> list[Later]:
    """As `solve_variants`, but only the dates that are not near to `time`."""
    return solve_variants(variants, claim, claim.periods[near_dates(claim, time) - 1][0])


def value_layers(claim: Claim) -> slice | int:
    return slice(len(claim.slices)) if claim.slices else 0


def nothing_after(grid: Grid, claim: Claim) -> Floats:
    """The layers just after the last date."""
    core = grid.moneyness.core
    return np.zeros((claim.layers, 1 + core.stop - core.start, grid.variance.size, grid.rate.size))


def slice_weights(slices: Sequence[float], levels: Floats) -> tuple[Ints, Floats]:
    """For each level the first of the four slices round it, and their weights: shape (4, ...)."""
    nodes = np.asarray(slices)
    first = np.clip(np.searchsorted(nodes, levels) - 2, 0, len(nodes) - 4)
    near, weights = [nodes[first + k] for k in range(4)], np.ones((4, *np.shape(levels)))
    for node, other in permutations(range(4), 2):
        weights[node] *= (levels - near[other]) / (near[node] - near[other])
    return first, weights


def slice_matrix(slices: Sequence[float], levels: Floats) -> Floats:
    """The weight of every slice at each level: shape (..., slices)."""
    first, weights = slice_weights(slices, levels)
    matrix = np.zeros((*first.shape, len(slices)))
    np.put_along_axis(matrix, first[..., None] + np.arange(4), np.moveaxis(weights, 0, -1), axis=-1)
    return matrix


def _check_bounded(after: Floats, before: Floats) -> None:
    """A discounted expectation stays within the range of what it averages, unless the solve has failed."""
    if not max(after.max(), -after.min()) <= 2 * max(before.max(), -before.min()) + 1:
        raise InputError(
            "The valuation grid is unstable for these market parameters. Raise valuation.variance_nodes "
            "and valuation.rate_nodes, or lower the sigmas under [market]."
        )


@dataclass(frozen=True)
class PutClaim:
    """It expires `years` after time 0. With a `period`, it is solved from date to date as a contract is."""

    years: float
    period: float | None = None

    layers: ClassVar[int] = 1
    slices: ClassVar[tuple[float, ...]] = ()
    later_maturities: ClassVar[tuple[float, ...]] = ()

    @property
    def periods(self) -> list[tuple[float, float]]:
        period = self.period or self.years
        return [
            (self.years - period * n, period) for n in reversed(range(math.ceil(self.years / period - 1e-9)))
        ]

    def settlements(self, grid: Grid, dates: int | None = None) -> Iterator[Settlement]:
        sampler, plane = sampler_on(grid.moneyness), np.ones((grid.variance.size, grid.rate.size))
        payoff = sampler.average(np.maximum(1 - sampler.moneyness, 0.0)) * plane
        if dates in (None, len(self.periods)):
            yield lambda after, fitted: (payoff[None], plane[None])
        if earlier := len(self.periods[:-1][:dates]):
            carried = sampler.carrying(sampler.moneyness, np.ones_like(sampler.moneyness))
            yield from [lambda after, fitted: (carried(after), after[:, 0])] * earlier
