"""Holdings whose risks come closest to a target's, on each path by itself."""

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


def within_limit(units: Floats, limit: Floats) -> Floats:
    """Scaling all down together keeps their offsets; capping one alone would leave the others bare."""
    largest = np.maximum(np.abs(units).max(axis=0), 1e-300)
    return np.where(largest > limit, units / largest * limit, units)
