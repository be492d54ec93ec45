"""The figures by which a book is shown and its grouping judged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from backtest.liability.lapse import Lapse
from backtest.valuation.greeks import Position, read
from backtest.valuation.placement import Placed
from market_data.base.arrays import Floats
from market_data.base.threads import single_threaded_blas

FIGURES = ("benefits", "benefits_delta", "value", "delta", "gimmel")
"""On the dynamic basis. `value` is the benefits less fees and surrender charges."""


@dataclass(frozen=True)
class CohortValuation:
    """A cohort to value, and any other holdings to read from its surfaces."""

    placed: Placed
    lapse: Lapse
    others: Sequence[Position] = ()

    def figures(self) -> Floats:
        """A row for the cohort, then one for each of `others`; a column for each of `FIGURES`."""
        placed, grid = self.placed, self.placed.plain_grid
        booked, flat = self.lapse.on("dynamic"), self.lapse.on("static")
        with single_threaded_blas():
            benefits, dynamic = placed.series(grid, booked, "benefits"), placed.series(grid, booked)
            static = dynamic if flat == booked else placed.series(grid, flat)
            wanted = ((benefits, 0), (benefits, 1), (dynamic, 0), (dynamic, 1), (dynamic, 2), (static, 2))
            positions = (placed.position, *self.others)
            found = np.array([[read(series, at, order) for series, order in wanted] for at in positions])
        found[:, -2] -= found[:, -1]
        return found[:, :-1]
