"""A European put as one more claim, in index over strike."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from market_data.pricing.grid.claims import Settlement
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.sampling import Sampler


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
