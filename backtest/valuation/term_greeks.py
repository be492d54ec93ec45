"""Parallel rho, key-rate rhos and partial vegas at one state, by solving again on moved term structures."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from backtest.base.copies import in_parallel
from backtest.liability.lapse import Lapse
from backtest.valuation.greeks import read
from backtest.valuation.placement import Placed
from market_data.base.arrays import Floats
from market_data.pricing.curves import Tenors
from market_data.pricing.exposure import TermGreeks
from market_data.pricing.grid.grid import coarse

_BUMP = 1e-6
"""The grid is smooth in its inputs, so a one-sided difference of this size is exact to five digits."""


def term_greeks(cohorts: Sequence[Placed], lapses: Sequence[Lapse], tenors: Tenors) -> list[TermGreeks]:
    """For each lapse model, of all policies together."""
    models = list(dict.fromkeys(lapses))
    found = in_parallel(lambda task: _bumped(*task, tenors), list(product(cohorts, models)))
    totals = np.reshape(found, (len(cohorts), len(models), -1)).sum(axis=0)
    return [TermGreeks.split(totals[models.index(lapse)], len(tenors.key_rates)) for lapse in lapses]


def _bumped(placed: Placed, lapse: Lapse, tenors: Tenors) -> Floats:
    fitted, at, grid = placed.fitted, placed.position, coarse(placed.plain_grid)
    markets = [fitted, *(fitted.shifted(at.time, bump, _BUMP) for bump in tenors.rate_bumps())]
    markets += [
        fitted.scaled(bump, _BUMP)
        for bump in fitted.volatility_bumps(tenors.volatilities, at.time, at.variance)
    ]
    values = np.array([read(placed.series(replace(grid, fit=own), lapse), at) for own in markets])
    greeks = (values[1:] - values[0]) / _BUMP
    return np.where(np.abs(greeks) < _BUMP * np.abs(greeks).max(), 0.0, greeks)
