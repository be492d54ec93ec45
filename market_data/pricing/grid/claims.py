"""A claim on a fund, solved backwards from its last date."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from market_data.base.arrays import Complexes, Floats
from market_data.base.errors import InputError
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.grid import Grid

Settlement = Callable[[Sequence[Floats], FittedModel], list[tuple[Floats, Floats]]]
"""What a date does. It takes each layer's values just after it, for an empty account (row 0) and on the core.
It gives each layer's values just before it: on all nodes, and for an empty account."""


class Claim(Protocol):
    """Cash flows per unit of base. The first layer is their value; others hold what its rules read."""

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
    """A claim's value over the `length` years up to its date at `end`."""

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
    after = nothing_after(grid, claim)
    for (end, length), settle in zip(reversed(claim.periods), claim.settlements(grid), strict=True):
        before = settle(after, grid.fitted)
        spectra = [grid.spectrum(*layer) for layer in before]
        after = [grid.values(grid.earlier(layer, length, end), grid.moneyness.core) for layer in spectra]
        _check_bounded(after[0], before[0][0])
        yield Period(end, length, before[0][0], spectra[0], after[0])


def nothing_after(grid: Grid, claim: Claim) -> list[Floats]:
    """The layers just after the last date."""
    core = grid.moneyness.core
    return [np.zeros((1 + core.stop - core.start, grid.variance.size, grid.rate.size))] * claim.layers


def _check_bounded(after: Floats, before: Floats) -> None:
    """A discounted expectation stays within the range of what it averages, unless the solve has failed."""
    if not max(after[1:].max(), -after[1:].min()) <= 2 * max(before.max(), -before.min()) + 1:
        raise InputError(
            "The valuation grid is unstable for these market parameters. Raise valuation.variance_nodes "
            "and valuation.rate_nodes, or lower the sigmas under [market]."
        )
