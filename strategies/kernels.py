"""The strategies' compiled loops. They stand apart, as Numba is slow to import."""

import math

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.compiled import kernel


@kernel
def least_squares(columns: Floats, target: Floats, ridge: float, common: bool) -> Floats:
    """Ridge regression of `target` (risks, paths) on `columns` (instruments, risks, paths).

    The penalty is `ridge` times each instrument's own size or, if `common`, times their mean size.
    """
    size, risks, paths = columns.shape
    rows = np.zeros((size, size + 1, paths))
    for k in range(size):
        for other in range(size + 1):
            for risk in range(risks):
                left, right = columns[k, risk], target[risk] if other == size else columns[other, risk]
                for i in range(paths):
                    rows[k, other, i] += left[i] * right[i]
    for i in range(paths):
        mean = 0.0
        for k in range(size):
            mean += rows[k, k, i] / size
        for k in range(size):
            rows[k, k, i] += ridge * (mean if common else rows[k, k, i]) + 1e-200
    # The matrix is positive definite, so elimination needs no pivoting.
    for k in range(size):
        for entry in range(size, k - 1, -1):
            for i in range(paths):
                rows[k, entry, i] /= rows[k, k, i]
        for other in range(size):
            for entry in range(size, k - 1, -1):
                for i in range(paths * (other != k)):
                    rows[other, entry, i] -= rows[other, k, i] * rows[k, entry, i]
    return rows[:, size].copy()


@kernel
def correction(
    weights: Floats,
    state: tuple[Floats, ...],
    greeks: tuple[Floats, ...],
    risks: tuple[Floats, ...],
    late: float,
) -> Floats:
    index, variance, moneyness, pnl, account = state
    delta, gamma, vega, rho = greeks
    units = np.empty(len(index))
    for i in range(len(index)):
        m, volatility = moneyness[i], min(5 * math.sqrt(variance[i]) - 1, 1.0)
        low, middle = min(max((1 - m) / 0.35, 0.0), 1.0), max(1 - abs(m - 1) / 0.15, 0.0)
        states = (1.0, low, late, middle, volatility, min(max((m - 1) / 0.35, 0.0), 1.0))
        # A bound on the P&L keeps a wrong weight from feeding on its own losses.
        bound = (account[i] + abs(delta[i]) * index[i]) / 4
        gain = min(max(pnl[i], -bound), bound)
        amounts = (delta[i] * index[i], gamma[i] * index[i] ** 2, gain, account[i], vega[i] / 5, rho[i] / 10)
        total = 0.0
        for j in range(6):
            for k in range(6):
                total += weights[j, k] * states[j] * amounts[k]
        size = math.sqrt((risks[0][i] * index[i]) ** 2 + (risks[1][i] / 5) ** 2 + (risks[2][i] / 10) ** 2)
        units[i] = total / (size + 1e-12)
    return units
