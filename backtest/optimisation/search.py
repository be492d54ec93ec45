"""The search: each path's P&L is nearly linear in the parameters, so a few rounds of simulation are enough.

A round moves each parameter by itself, which gives every path's slopes. SciPy's L-BFGS-B minimises the
objective on those straight lines, and the best of the points that were really simulated is kept.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize

from backtest.optimisation.objectives import Objective
from backtest.optimisation.parameters import Parameter
from market_data.base.arrays import Floats
from market_data.base.threads import single_threaded_blas

MAX_ROUNDS = 14
_WEIGHT_STEP, _RANGE_STEP = 0.002, 0.12
_SHARES = (1.0, 0.6, 0.3, 0.1)
"""Of the step that the straight lines suggest."""

Simulate = Callable[[Sequence[Floats], str], Floats]
"""The P&L at each of these points: shape (points, paths). It also takes a name for the stage."""


def search(parameters: Sequence[Parameter], objective: Objective, simulate: Simulate) -> tuple[Floats, bool]:
    """The best values found, and whether every round gained."""
    low, high, point = np.array([(each.low, each.high, each.start) for each in parameters]).T
    bounded = np.isfinite(low)
    # Rounds that gained next to nothing. Each halves the steps in bounded parameters.
    stalled = 0
    patience = 1 if not bounded.any() else 3 if bounded.all() else 2
    for number in range(1, MAX_ROUNDS + 1):
        if stalled >= patience:
            break
        # A band or a limit acts by jumps, so its slope is taken over a wide step, on each side in turn.
        steps = np.where(
            bounded, _RANGE_STEP * (high - low) * (-1) ** (number + 1) / 2**stalled, _WEIGHT_STEP
        )
        steps = np.where((point + steps < low) | (point + steps > high), -steps, steps)
        points = [point, *(point + np.diag(steps))]
        found = simulate(points, f"Round {number}: slopes")
        reach = np.where(bounded, 2 * np.abs(steps), np.inf)
        limits = np.maximum(low - point, -reach), np.minimum(high - point, reach)
        slopes = (found[1:] - found[0]) / steps[:, None]
        step = _best_step(objective, found[0], slopes, limits, np.where(bounded, 0.0, point), ~bounded)
        trials = [np.clip(point + share * step, low, high) for share in _SHARES]
        results = [*found, *simulate(trials, f"Round {number}: step")]
        scores = [objective.of(pnl).value or 0.0 for pnl in results]
        best = int(np.argmin(scores))
        stalled += scores[0] - scores[best] <= 0.002 * found[0].std()
        point = [*points, *trials][best]
    return point, not stalled


@single_threaded_blas()
def _best_step(
    objective: Objective, pnl: Floats, slopes: Floats, limits: tuple[Floats, Floats], weights: Floats,
    shrunk: np.ndarray,
) -> Floats:  # fmt: skip
    """In units in which the P&L and each slope have a size of 1. Weights are shrunk a little towards 0."""
    scale, sizes = pnl.std() or 1.0, np.sqrt(np.mean(slopes**2, axis=1))
    acts = sizes > 1e-9 * sizes.max()
    step = np.zeros(len(sizes))
    if not acts.any():
        return step
    unit, pnl, slopes = sizes[acts] / scale, pnl / scale, slopes[acts] / sizes[acts, None]
    penalty, now = shrunk[acts] * 0.2 / objective.effective_paths(len(pnl)), weights[acts] * unit

    # The weights' slopes are highly correlated, so the search runs along uncorrelated combinations of them.
    free, turn = np.ix_(shrunk[acts], shrunk[acts]), np.eye(len(unit))
    turn[free] = np.linalg.inv(
        np.linalg.cholesky((slopes @ slopes.T / len(pnl) + np.diag(2 * penalty))[free])
    )
    slopes = turn @ slopes

    def smooth(x: Floats) -> tuple[float, Floats]:
        value, in_pnl, in_var = objective.smooth(pnl + x[1:] @ slopes, x[0], 0.05)
        moved = now + x[1:] @ turn
        return value + penalty @ moved**2, np.append(in_var, slopes @ in_pnl + turn @ (2 * penalty * moved))

    start = np.append(np.quantile(-pnl, objective.level), 0 * unit)
    bounds = [(None, None), *zip(limits[0][acts] * unit, limits[1][acts] * unit, strict=True)]
    options = {"maxiter": 200, "ftol": 1e-7}
    step[acts] = (
        minimize(smooth, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x[1:]
        @ turn
        / unit
    )
    return step
