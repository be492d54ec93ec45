"""A grid's error, measured on puts whose prices are known; and the changes that bring it down."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from market_data.base.errors import InputError
from market_data.base.threads import single_threaded_blas
from market_data.pricing.exposure import DELTA, GAMMA, RHO, VALUE, VEGA
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.claims import PutClaim, solve_backwards
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.resolution import Refined, Resolution
from market_data.pricing.options import european

VALUE_LIMIT, GREEK_LIMIT = 1e-4, 0.01
"""As a share of the strike, and of the Greek."""
_AIM = 0.6
"""Of those limits."""
_GREEKS = {DELTA: (1, 0, 0), GAMMA: (2, 0, 0), VEGA: (0, 1, 0), RHO: (0, 0, 1)}
_SMALL = 0.02
"""A Greek below this, per unit of strike, is judged against this."""
_MOST_VALUES = 1.5e6


class Error(NamedTuple):
    value: float
    greeks: float

    @property
    def size(self) -> float:
        """1 at the limit."""
        return max(self.value / VALUE_LIMIT, self.greeks / GREEK_LIMIT)


@dataclass(frozen=True)
class Control:
    """Puts on the grid's fund that run from `time` to `end`, a `period` at a time, from one state."""

    time: float
    end: float
    period: float
    moneyness: float
    variance: float
    rate: float

    def error(self, grid: Grid) -> Error:
        return _error(self, grid, grid.fitted)


@lru_cache(maxsize=256)
@single_threaded_blas()
def _error(control: Control, grid: Grid, fitted: FittedModel) -> Error:
    years, period = control.end - control.time, control.period
    dates = len(PutClaim(years, period).periods)
    try:
        with np.errstate(all="ignore"):
            (first,) = deque(islice(solve_backwards(grid, PutClaim(control.end, period)), dates), 1)
    except InputError:
        return Error(math.inf, math.inf)
    left = first.end - control.time
    spectrum = grid.earlier(first.spectrum, period if abs(left - period) < 1e-9 else left, first.end)
    m = np.array([control.moneyness, 0.7, 1.0, 1.4])
    state = (m, control.variance + 0 * m, control.rate + 0 * m)
    model, fund = grid.model.starting_at(control.variance, control.rate), grid.fund
    # On a spot of 1 the strike is 1 / m, and the rows are brought to a strike of 1.
    exact = european(model, 1.0, 1 / m, years, fitted=fitted, time=control.time, fund=fund).rows * m
    greeks = [
        np.abs(grid.derivative(spectrum, *state, orders) * m ** orders[0] - exact[row]).max()
        / max(np.abs(exact[row]).max(), _SMALL)
        for row, orders in _GREEKS.items()
    ]
    return Error(float(np.abs(grid.derivative(spectrum, *state) - exact[VALUE]).max()), float(max(greeks)))


def refined(given: Resolution, control: Control, grid_of: Callable[[Resolution], Grid]) -> Resolution:
    """Keeps each change that helps, until the control passes or none does. Sizes that are given stay."""
    best, error = given, control.error(grid_of(given)).size
    changes, fruitless = list(_changes(given)), 0
    while error > _AIM and fruitless < len(changes):
        trial = changes[0](Refined.of(best))
        grid = grid_of(trial)
        affordable = len(grid.moneyness.nodes) * grid.variance.size * grid.rate.size < _MOST_VALUES
        if affordable and (smaller := control.error(grid).size) < 0.8 * error:
            best, error, fruitless = trial, smaller, 0
        else:
            changes, fruitless = [*changes[1:], changes[0]], fruitless + 1
    return best


def _changes(given: Resolution) -> Iterator[Callable[[Refined], Refined]]:
    def times(**factors: float) -> Callable[[Refined], Refined]:
        return lambda sizes: sizes.model_copy(
            update={key: getattr(sizes, key) * by for key, by in factors.items()}
        )

    yield lambda sizes: sizes.model_copy(update={"wider": min(sizes.wider + 4, 16)})
    if given.variance_nodes is None:
        yield times(more_variance=1.5)
        yield times(higher=4)
        yield times(denser=0.15)
        yield times(higher=4, more_variance=1.4, denser=0.3)
    if given.rate_nodes is None:
        yield times(more_rate=1.6)
    if given.moneyness_step == Resolution().moneyness_step:
        yield times(moneyness_step=0.5)
