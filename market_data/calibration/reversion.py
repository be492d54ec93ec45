"""A square-root process from an observed series, the VIX squared or a bill yield.

Moments of monthly changes, corrected for their small-sample bias by simulating the fitted process.
"""

import numpy as np
from scipy.special import exprel

from market_data.base.arrays import Floats, Mask
from market_data.calibration.estimates import Parameter
from market_data.calibration.replicas import NAMES, bias, estimates, simulate

_REPLICAS = 200
_CORRECTIONS = 2
_BLOCKS = 16


def fit_reversion(
    levels: Floats, log_index: Floats, step: float, highest: tuple[float, ...], averaged_over: float = 0.0
) -> dict[str, Parameter]:
    """kappa, theta, sigma and the correlation with `log_index`, from values `step` years apart.

    `levels` are the process's expected average over the next `averaged_over` years, as the VIX squared is.
    `highest` caps the first three. An error is the larger of two: the spread among simulated histories,
    and a block jackknife, which sees the tails that the model lacks.
    """
    stride = max(round(1 / 52 / step), 1)
    levels, log_index = (series[(len(series) - 1) % stride :: stride, None] for series in (levels, log_index))
    step *= stride
    times = np.linspace(0, (len(levels) - 1) * step, len(levels))
    if np.ptp(levels) < 1e-9:
        constant = (0.0, float(levels[0, 0]), 0.0, 0.0)
        return {n: Parameter(v, None, "the series is constant") for n, v in zip(NAMES, constant, strict=True)}

    low, high = np.array([1 / times[-1], 0, 0, -0.99]), np.array([*highest, 0.99])
    observed = _moments(levels, log_index, step, averaged_over)[:, 0]
    values = np.clip(observed, low, high)
    for turn in range(_CORRECTIONS + 1):
        theta, loading = values[1], exprel(-values[0] * averaged_over)
        process, index = simulate(values, theta + (levels[0, 0] - theta) / loading, times, _REPLICAS)
        replicas = _moments(theta + loading * (process - theta), np.log(index), step, averaged_over)
        if turn < _CORRECTIONS:
            values = np.clip(observed - bias(replicas, values), low, high)

    kept = (np.arange(len(levels)) * _BLOCKS // len(levels))[:, None] != np.arange(_BLOCKS)
    blocks = _moments(levels, log_index, step, averaged_over, kept)
    # Where reversion looks instant, sigma's estimate divides by almost nothing. A fit stops at the limit.
    for refitted in (replicas, blocks):
        refitted[2] = np.minimum(refitted[2], high[2])
    errors = np.maximum(replicas.std(axis=1), blocks.std(axis=1) * np.sqrt(_BLOCKS - 1))
    return estimates(values, errors, low, high, times[-1])


def _moments(
    levels: Floats, log_index: Floats, step: float, averaged_over: float, kept: Mask | None = None
) -> Floats:
    """Rows in the order of NAMES, from series of shape (dates, histories) and the dates that count.

    Noise in the series would pass for fast reversion and a high sigma. So a month's change is regressed
    with the level one step earlier as the instrument, and is multiplied not by itself but by the change
    from one step before to one step after. Noise that dies within a step cancels in both.
    """
    lag = max(round(1 / 12 / step), 1)
    month = lag * step
    kept = np.ones((len(levels), 1), bool) if kept is None else kept
    theta = (levels * kept).sum(axis=0) / kept.sum(axis=0)
    gaps = levels - theta
    before, start, end, after = gaps[: -lag - 2], gaps[1 : -lag - 1], gaps[lag + 1 : -1], gaps[lag + 2 :]
    sums = gaps.cumsum(axis=0)
    during = (sums[lag + 1 : -1] - sums[1 : -lag - 1] + (start - end) / 2) / lag

    def total(terms: Floats, gap: Floats = during) -> Floats:
        """Changes have a variance in proportion to the level. The offset keeps years at zero from ruling."""
        return np.asarray((kept[1 : -lag - 1] * terms / (gap + 1.25 * theta + 1e-12)).sum(axis=0))

    decay = _ratio(total(before * end, before), total(before * start, before))
    kappa = -np.log(np.clip(decay, 0.01, 1.2)) / month
    pull = np.maximum(kappa, 0)
    decay, slip, loading = np.exp(-pull * month), np.exp(-pull * step), exprel(-pull * averaged_over)

    # Against the level during the month, not before it, or one crash from a calm would decide sigma.
    inner, outer = end - decay * start, (after - decay * slip**2 * before) / slip
    squares = np.maximum(total(inner * outer), 0)
    sigma = np.sqrt(_ratio(squares, month * exprel(-2 * pull * month) * total(theta + during / loading)))

    returns = log_index[lag + 1 : -1] - log_index[1 : -lag - 1]
    returns = returns - returns.mean(axis=0)
    rho = _ratio(total(outer * returns), np.sqrt(squares * total(returns**2)))
    return np.stack([kappa, theta, sigma / loading, np.clip(rho, -1.5, 1.5)])


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.maximum(bottom, 1e-30)
