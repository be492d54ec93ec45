"""Parallel rho, key-rate rhos and partial vegas at one state, by solving again on moved term structures."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from backtest.base.workers import SOLVE_SECONDS, in_parallel
from backtest.liability.lapse import Lapse
from backtest.valuation.greeks import read
from backtest.valuation.placement import Placed
from market_data.base.arrays import Floats
from market_data.pricing.exposure import BUMP, Risks
from market_data.pricing.grid.grid import coarse


def term_greeks(cohorts: Sequence[Placed], lapses: Sequence[Lapse], risks: Risks) -> list[dict[str, Floats]]:
    """For each lapse model, the sensitivities of all policies together, by measure."""
    models = list(dict.fromkeys(lapses))
    found = in_parallel(lambda task: _bumped(*task, risks), list(product(cohorts, models)), SOLVE_SECONDS)
    totals = np.reshape(found, (len(cohorts), len(models), -1)).sum(axis=0)
    return [risks.by_measure(totals[models.index(lapse)]) for lapse in lapses]


def _bumped(placed: Placed, lapse: Lapse, risks: Risks) -> Floats:
    fitted, at, grid = placed.fitted, placed.position, coarse(placed.plain_grid)
    fits = [fitted, *(move.of_fit(fitted, at.time) for move in risks.moves(fitted, at.time, at.variance))]
    values = np.array([read(placed.series(replace(grid, fit=fit), lapse), at) for fit in fits])
    greeks = (values[1:] - values[0]) / BUMP
    return np.where(np.abs(greeks) < BUMP * np.abs(greeks).max(), 0.0, greeks)
