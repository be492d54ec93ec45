"""Claims on a fund, solved backwards from their last date. A European put is the simplest."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import ClassVar, Protocol

import numpy as np

from market_data.base.arrays import Complexes, Floats, Ints
from market_data.base.errors import InputError
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.sampling import Sampler

Settlement = Callable[[Floats, FittedModel], tuple[Floats, Floats]]
"""What a date does. It takes the layers' values just after it, for an empty account (row 0) and on the core.
It gives their values just before it: on all nodes, and for an empty account. Layers are the first axis."""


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

    def settlements(self, grid: Grid) -> Iterator[Settlement]:
        """One for each date, last first."""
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


def solve_backwards(grid: Grid, claim: Claim) -> Iterator[Period]:
    """The claim's periods, last first."""
    after, valued = nothing_after(grid, claim), value_layers(claim)
    for (end, length), settle in zip(reversed(claim.periods), claim.settlements(grid), strict=True):
        values, empty = settle(after, grid.fitted)
        spectra = grid.spectrum(values, empty)
        after = grid.values(grid.earlier(spectra, length, end), grid.moneyness.core)
        _check_bounded(after[:, 1:], values)
        yield Period(end, length, values[valued], spectra[valued], after[valued])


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

    def settlements(self, grid: Grid) -> Iterator[Settlement]:
        sampler, plane = Sampler(grid.moneyness), np.ones((grid.variance.size, grid.rate.size))
        payoff = sampler.average(np.maximum(1 - sampler.moneyness, 0.0)) * plane
        yield lambda after, fitted: (payoff[None], plane[None])
        if earlier := len(self.periods) - 1:
            carried = sampler.carrying(sampler.moneyness, np.ones_like(sampler.moneyness))
            yield from [lambda after, fitted: (carried(after), after[:, 0])] * earlier
