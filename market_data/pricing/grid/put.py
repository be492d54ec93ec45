"""A European put as one more surface, in index over strike."""

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats
from market_data.pricing.exposure import DELTA, Exposure
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.sampling import Sampler
from market_data.pricing.grid.table import SplineTable
from market_data.pricing.grid.tabulation import Tabulator


def put_exposure(
    table: SplineTable, years: float, strike: Floats, index: Floats, variance: Floats, rate: Floats
) -> Exposure:
    """Puts with `years` to run, from a `put_table`."""
    if years < SAME_TIME:
        return Exposure.of(np.maximum(strike - index, 0.0), {DELTA: np.where(strike > index, -1.0, 0.0)})
    rows, _ = table.look_up(table.expiry - years, index[None], strike[None], variance, rate)
    return Exposure(rows[0])


def put_table(grid: Grid, longest: float, shortest: float) -> SplineTable:
    """The put's surface for times to expiry between these two."""
    sampler, plane = Sampler(grid.moneyness), np.ones((grid.variance.size, grid.rate.size))
    payoff = sampler.average(np.maximum(1 - sampler.moneyness, 0.0)) * plane
    spectrum = grid.spectrum(payoff, plane)
    tabulator = Tabulator(grid, shortest, long_gap=0.0)
    start = grid.values(grid.earlier(spectrum, longest), grid.moneyness.core)
    tabulator.add(longest, longest, payoff, spectrum, start)
    return tabulator.table(longest)
