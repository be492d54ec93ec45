"""Heston variance from returns alone, by the quasi-likelihood of the filter that replays use."""

import numpy as np

from market_data.base.arrays import Floats
from market_data.calibration.estimates import Parameter
from market_data.calibration.least_squares import UNIDENTIFIED
from market_data.calibration.replicas import NAMES, bias, estimates, simulate
from market_data.world.variance import filtered_variance

_SEARCHED = [0, 2, 3]
"""kappa, sigma and rho. theta is the mean squared return."""
_REPLICAS = 48
_NUDGE = 1e-4
_MOST_STEPS = 12
_NO_CLUSTERING = 6.0
"""The fall in deviance from a constant variance that chance alone may bring."""


def fit_returns(growth: Floats, step: float) -> tuple[dict[str, Parameter], Floats]:
    """The parameters, and the filtered variance on each date, from the index's growth over cash.

    The filter understates rho, and kappa comes out high in any finite sample, so the estimates are corrected
    by refitting simulated histories. An error is the larger of their spread and the sandwich estimate,
    which does not take returns to be normal.
    """
    shocks, years = (growth - growth.mean())[:, None], len(growth) * step
    squares = shocks[:, 0] ** 2 / step
    low, high = np.array([1 / years, 0, 0.01, -0.99]), np.array([50, 1, 3, 0.99])
    observed, deviance, sandwich = _search(shocks, step, np.array([3, 0, 0.4, -0.5]), low, high)
    if len(squares) * (np.log(squares.mean()) + 1) - deviance[0] < _NO_CLUSTERING:
        constant = dict.fromkeys(NAMES, Parameter(0.0, None, UNIDENTIFIED))
        return constant | {"theta": mean_variance(squares, 0.0)}, np.full(len(growth) + 1, squares.mean())

    times = np.linspace(0, years, len(growth) + 1)
    _, index = simulate(observed[:, 0], squares[:21].mean(), times, _REPLICAS)
    simulated = index[1:] / index[:-1]
    refitted = _search(simulated - simulated.mean(axis=0), step, observed[:, 0], low, high)[0]
    values = np.clip(observed[:, 0] - bias(refitted, observed[:, 0]), low, high)
    errors = np.maximum(refitted.std(axis=1, ddof=1), np.insert(sandwich[0], 1, 0))
    return estimates(values, errors, low, high, years), _filtered(shocks, step, observed)[:, 0]


def mean_variance(squares: Floats, wander: float) -> Parameter:
    """The mean of yearly squared returns. `wander` is its relative error were variance itself observed."""
    mean = float(squares.mean())
    sampling = np.sqrt(2 / 3 * np.mean(squares**2) / len(squares))
    return Parameter(mean, float(np.hypot(mean * wander, sampling)))


def _filtered(shocks: Floats, step: float, values: Floats) -> Floats:
    """(dates, histories), from `shocks` of (steps, histories) and `values` of (parameters, histories)."""
    initial, years = np.mean(shocks[:21] ** 2, axis=0) / step + 1e-4, np.full(len(shocks), step)
    return filtered_variance(shocks, years, initial=initial, **dict(zip(NAMES, values, strict=True)))


def _search(
    shocks: Floats, step: float, start: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats, Floats]:
    """Fisher scoring on all histories at once: their parameters, deviances and sandwich errors.

    A history whose step made things worse goes half way back.
    """
    histories, squares = shocks.shape[1], shocks**2 / step
    best = np.repeat(start[:, None], histories, axis=1)
    best[1] = squares.mean(axis=0)
    trial, least, errors = best, np.full(histories, np.inf), np.zeros((histories, 3))
    nudges = _NUDGE * np.eye(4)[:, _SEARCHED, None]
    for _ in range(_MOST_STEPS):
        models = np.concatenate([trial[:, None], trial[:, None] + nudges], axis=1).reshape(4, -1)
        logs = np.log(_filtered(np.tile(shocks, 4), step, models)[:-1]).reshape(-1, 4, histories)
        surprises, slopes = squares * np.exp(-logs[:, 0]) - 1, (logs[:, 1:] - logs[:, :1]).T / _NUDGE
        deviance = (logs[:, 0] + surprises + 1).sum(axis=0)
        influence = np.linalg.pinv(slopes @ slopes.swapaxes(1, 2)) @ slopes * surprises.T[:, None]

        better, settled = deviance < least, np.abs(deviance - least) < 0.02
        best, least = np.where(better, trial, best), np.minimum(deviance, least)
        errors[better] = np.linalg.norm(influence[better], axis=2)
        if settled.mean() > 0.9:
            break
        onward = trial + np.insert(influence.sum(axis=2).T, 1, 0, axis=0)
        onward[[0, 2]] = np.clip(onward[[0, 2]], trial[[0, 2]] / 3, trial[[0, 2]] * 3)
        trial = np.where(better, np.clip(onward, low[:, None], high[:, None]), (trial + best) / 2)
    return best, least, errors
