"""A European put as one more claim, in index over strike."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from market_data.pricing.grid.claims import Settlement
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.sampling import Sampler


@dataclass(frozen=True)
class PutClaim:
    """It expires `years` after time 0."""

    years: float

    layers: ClassVar[int] = 1
    slices: ClassVar[tuple[float, ...]] = ()
    later_maturities: ClassVar[tuple[float, ...]] = ()

    @property
    def periods(self) -> list[tuple[float, float]]:
        return [(self.years, self.years)]

    def settlements(self, grid: Grid) -> Iterator[Settlement]:
        sampler, plane = Sampler(grid.moneyness), np.ones((grid.variance.size, grid.rate.size))
        payoff = sampler.average(np.maximum(1 - sampler.moneyness, 0.0)) * plane
        yield lambda after, fitted: (payoff[None], plane[None])
