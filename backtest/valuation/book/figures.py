"""The figures by which a book is shown and its grouping judged."""

import numpy as np

from backtest.liability.lapse import Lapse
from backtest.valuation.greeks import Position, by_point
from backtest.valuation.placement import Placed
from backtest.valuation.series import Series
from market_data.base.arrays import Floats
from market_data.base.threads import single_threaded_blas

FIGURES = ("benefits", "benefits_delta", "value", "delta", "gimmel")
"""On the dynamic basis. `value` is the benefits less fees and surrender charges."""


def by_model_point(at: Position, benefits: Series, dynamic: Series, static: Series) -> Floats:
    """A row for each model point, and a column for each of `FIGURES`."""
    columns = [by_point(series, at, order) for series in (benefits, dynamic) for order in (0, 1)]
    return np.column_stack([*columns, by_point(dynamic, at, 2) - by_point(static, at, 2)])


@single_threaded_blas()
def cohort_figures(placed: Placed, lapse: Lapse) -> Floats:
    """Solves for what `by_model_point` needs."""
    grid, booked, flat = placed.plain_grid, lapse.on("dynamic"), lapse.on("static")
    benefits, dynamic = placed.series(grid, booked, "benefits"), placed.series(grid, booked)
    static = dynamic if flat == booked else placed.series(grid, flat)
    return by_model_point(placed.position, benefits, dynamic, static)
