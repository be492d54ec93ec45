"""From the Greeks in each policy's account, which the surfaces give, to those in the market."""

from functools import lru_cache

import numpy as np

from backtest.liability.funds import FundMix
from market_data.base.arrays import Floats
from market_data.base.compiled import kernel
from market_data.pricing.exposure import (
    DELTA,
    DELTA_RHO,
    GAMMA,
    RATE_CONVEXITY,
    RHO,
    ROWS,
    VANNA,
    VEGA_RHO,
)
from market_data.pricing.pricer import Pricer


@kernel
def add_points(total: Floats, per_policy: Floats, in_force: Floats, account: Floats) -> None:
    """Adds up a cohort. A derivative in the account is multiplied by the account, once for each order."""
    weights = np.empty((3, total.shape[1]))
    plain, once, twice = weights[0], weights[1], weights[2]
    for point in range(len(in_force)):
        count, amount = in_force[point], account[point]
        for i in range(len(count)):
            plain[i], once[i], twice[i] = count[i], count[i] * amount[i], count[i] * amount[i] * amount[i]
        for row in range(len(total)):
            order = 2 if row == GAMMA else 1 if row in (DELTA, VANNA, DELTA_RHO) else 0
            target, source, weight = total[row], per_policy[point, row], weights[order]
            for i in range(len(count)):
                target[i] += weight[i] * source[i]


@lru_cache(maxsize=1024)
def chain_rule(fund: FundMix, pricer: Pricer, rows: int) -> Floats:
    """The matrix from those sums to the Greeks. A full set gains the dollar delta in each other index."""
    assert fund.indices == pricer.indices, "the kernel would read past the matrix"
    durations = [(pricer.duration(years), weight) for years, weight in fund.bonds]
    beta, loading = fund.beta, sum(duration * weight for duration, weight in durations)
    matrix = np.eye(ROWS + len(fund.other_weights), ROWS)
    matrix[ROWS:, DELTA] = fund.other_weights
    matrix[RHO, DELTA] = matrix[DELTA_RHO, GAMMA] = matrix[VEGA_RHO, VANNA] = -loading
    convexity = sum(duration**2 * weight for duration, weight in durations)
    matrix[RATE_CONVEXITY, [DELTA, GAMMA, DELTA_RHO]] = convexity, loading**2, -2 * loading
    matrix[[DELTA, VANNA, DELTA_RHO]] *= beta
    matrix[GAMMA] *= beta**2
    return matrix if rows == ROWS else matrix[:rows, :rows].copy()


@kernel
def add_cohort(total: Floats, matrix: Floats, sums: Floats, index: Floats) -> None:
    """Applies `chain_rule`, and makes the derivatives in the index per point."""
    weights = np.ones((3, len(index)))
    for i in range(len(index)):
        weights[1, i] = 1 / index[i]
        weights[2, i] = weights[1, i] * weights[1, i]
    for row in range(len(total)):
        order = 2 if row == GAMMA else 1 if row in (DELTA, VANNA, DELTA_RHO) else 0
        target, weight = total[row], weights[order]
        for column in range(len(sums)):
            factor, source = matrix[row, column], sums[column]
            if factor != 0:
                for i in range(len(index)):
                    target[i] += factor * weight[i] * source[i]
