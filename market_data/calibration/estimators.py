"""The parameters of a square-root process, estimated from a time series.

`fit_reversion` takes a series that is observed, such as the VIX squared or a bill yield. `fit_returns` takes
only an index, and uses the quasi-likelihood of the filter that replays use. Both find their bias and their
errors by refitting replicas: histories simulated with the fitted parameters.
"""

import numpy as np
from scipy.special import exprel

from market_data.base.arrays import Floats, Mask
from market_data.calibration.estimates import Parameter
from market_data.calibration.least_squares import AT_LIMIT, UNIDENTIFIED
from market_data.pricing.models import HestonCIR, Rate, Variance
from market_data.world.simulation import SimulatedPaths
from market_data.world.variance import filtered_variance

_LEVEL_REPLICAS = 200
_CORRECTIONS = 2
_BLOCKS = 16
"""Of the jackknife."""

_SEARCHED = [0, 2, 3]
"""The places of kappa, sigma and rho, which `fit_returns` searches for. theta is the mean squared return."""
_RETURN_REPLICAS = 48
_BUMP = 1e-4
_MOST_STEPS = 12
_NO_CLUSTERING = 6.0
"""The fall in deviance from a constant variance that chance alone may bring."""

NAMES = ("kappa", "theta", "sigma", "rho")
"""The order of the parameters in every array here."""

TOO_SLOW = "held at 1 / years of data, which show no faster reversion"


def fit_reversion(
    levels: Floats, log_index: Floats, step: float, highest: tuple[float, ...], averaged_over: float = 0.0
) -> dict[str, Parameter]:
    """kappa, theta, sigma and the correlation with `log_index`, from values `step` years apart.

    It matches moments of monthly changes, and corrects their small-sample bias by simulating the fit.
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
        process, index = simulate(values, theta + (levels[0, 0] - theta) / loading, times, _LEVEL_REPLICAS)
        replicas = _moments(theta + loading * (process - theta), np.log(index), step, averaged_over)
        if turn < _CORRECTIONS:
            values = np.clip(observed - _bias(replicas, values), low, high)

    kept = (np.arange(len(levels)) * _BLOCKS // len(levels))[:, None] != np.arange(_BLOCKS)
    blocks = _moments(levels, log_index, step, averaged_over, kept)
    # Where reversion looks instant, sigma's estimate divides by almost nothing. A fit stops at the limit.
    for refitted in (replicas, blocks):
        refitted[2] = np.minimum(refitted[2], high[2])
    errors = np.maximum(replicas.std(axis=1), blocks.std(axis=1) * np.sqrt(_BLOCKS - 1))
    return _estimates(values, errors, low, high, times[-1])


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
        """Weighted by 1 / level, as variance rises with it. The offset limits the weight of zero rates."""
        return np.asarray((kept[1 : -lag - 1] * terms / (gap + 1.25 * theta + 1e-12)).sum(axis=0))

    decay = _ratio(total(before * end, before), total(before * start, before))
    kappa = -np.log(np.clip(decay, 0.01, 1.2)) / month
    pull = np.maximum(kappa, 0)
    decay, slip, loading = np.exp(-pull * month), np.exp(-pull * step), exprel(-pull * averaged_over)

    # Scaled by the level during the month. With the level before it, one sudden crash would decide sigma.
    inner, outer = end - decay * start, (after - decay * slip**2 * before) / slip
    squares = np.maximum(total(inner * outer), 0)
    sigma = np.sqrt(_ratio(squares, month * exprel(-2 * pull * month) * total(theta + during / loading)))

    returns = log_index[lag + 1 : -1] - log_index[1 : -lag - 1]
    returns = returns - returns.mean(axis=0)
    rho = _ratio(total(outer * returns), np.sqrt(squares * total(returns**2)))
    return np.stack([kappa, theta, sigma / loading, np.clip(rho, -1.5, 1.5)])


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.maximum(bottom, 1e-30)


def fit_returns(growth: Floats, step: float) -> tuple[dict[str, Parameter], Floats]:
    """The parameters, and the filtered variance on each date, from the index's growth over cash.

    The filter understates rho, and kappa comes out high in any finite sample, so the estimates are corrected
    by refitting simulated histories. An error is the larger of their spread and the sandwich estimate,
    which does not take returns to be normal.
    """
    shocks, years = (growth - growth.mean())[:, None], len(growth) * step
    squares = shocks[:, 0] ** 2 / step
    low, high = np.array([1 / years, 0, 0.01, -0.99]), np.array([50, 1, 3, 0.99])
    observed, deviance, sandwich = _fisher_scoring(shocks, step, np.array([3, 0, 0.4, -0.5]), low, high)
    if len(squares) * (np.log(squares.mean()) + 1) - deviance[0] < _NO_CLUSTERING:
        constant = dict.fromkeys(NAMES, Parameter(0.0, None, UNIDENTIFIED))
        return constant | {"theta": mean_variance(squares, 0.0)}, np.full(len(growth) + 1, squares.mean())

    times = np.linspace(0, years, len(growth) + 1)
    _, index = simulate(observed[:, 0], squares[:21].mean(), times, _RETURN_REPLICAS)
    simulated = index[1:] / index[:-1]
    refitted = _fisher_scoring(simulated - simulated.mean(axis=0), step, observed[:, 0], low, high)[0]
    values = np.clip(observed[:, 0] - _bias(refitted, observed[:, 0]), low, high)
    errors = np.maximum(refitted.std(axis=1, ddof=1), np.insert(sandwich[0], 1, 0))
    return _estimates(values, errors, low, high, years), _filtered(shocks, step, observed)[:, 0]


def mean_variance(squares: Floats, theta_error: float) -> Parameter:
    """The mean of yearly squared returns. `theta_error` is its relative error if variance were observed."""
    mean = float(squares.mean())
    sampling = np.sqrt(2 / 3 * np.mean(squares**2) / len(squares))
    return Parameter(mean, float(np.hypot(mean * theta_error, sampling)))


def _filtered(shocks: Floats, step: float, values: Floats) -> Floats:
    """(dates, histories), from `shocks` of (steps, histories) and `values` of (parameters, histories)."""
    initial, years = np.mean(shocks[:21] ** 2, axis=0) / step + 1e-4, np.full(len(shocks), step)
    return filtered_variance(shocks, years, initial=initial, **dict(zip(NAMES, values, strict=True)))


def _fisher_scoring(
    shocks: Floats, step: float, start: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats, Floats]:
    """Fisher scoring on all histories at once: their parameters, deviances and sandwich errors.

    A history whose step made things worse goes half way back.
    """
    histories, squares = shocks.shape[1], shocks**2 / step
    best = np.repeat(start[:, None], histories, axis=1)
    best[1] = squares.mean(axis=0)
    trial, least, errors = best, np.full(histories, np.inf), np.zeros((histories, 3))
    bumps = _BUMP * np.eye(4)[:, _SEARCHED, None]
    for _ in range(_MOST_STEPS):
        models = np.concatenate([trial[:, None], trial[:, None] + bumps], axis=1).reshape(4, -1)
        logs = np.log(_filtered(np.tile(shocks, 4), step, models)[:-1]).reshape(-1, 4, histories)
        surprises, slopes = squares * np.exp(-logs[:, 0]) - 1, (logs[:, 1:] - logs[:, :1]).T / _BUMP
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


def heston(values: dict[str, float]) -> HestonCIR:
    """A model without interest. It is unchecked, as a search passes through values that a study refuses."""
    return HestonCIR.model_construct(
        variance=Variance.model_construct(None, **values), rate=Rate(initial=0, kappa=0, theta=0, sigma=0)
    )


def simulate(values: Floats, initial: float, times: Floats, replicas: int) -> tuple[Floats, Floats]:
    """The process, and an index that has it as its variance: each (dates, replicas), from a fixed seed."""
    model = heston({"initial": max(initial, 0.0), **dict(zip(NAMES, values.tolist(), strict=True))})
    states = SimulatedPaths(model, 1.0, 0.0, seed=0).walk(times, np.arange(replicas))
    process, index = np.array([(state.variance, state.index) for state in states]).swapaxes(0, 1)
    return process, index


def _bias(refitted: Floats, values: Floats) -> Floats:
    """The median miss of estimates, (parameters, replicas), on histories simulated with `values`.

    theta is not corrected: where reversion is slow, its correction would be unstable.
    """
    return np.asarray((np.median(refitted, axis=1) - values) * [1, 0, 1, 1])


def _estimates(
    values: Floats, errors: Floats, low: Floats, high: Floats, years: float
) -> dict[str, Parameter]:
    """By name, with the error of theta widened for the uncertainty in the parameters that it depends on."""
    kappa, theta, sigma, _ = values
    # A calm sample overstates kappa, and so understates the error of theta. Take kappa one error lower.
    slower = max(kappa * np.exp(-errors[0] / kappa), low[0])
    span = slower * years
    of_the_mean = sigma / span * np.sqrt(theta * (span + np.expm1(-span)) / slower)
    errors = np.maximum(errors, [0, of_the_mean, 0, 0])
    remarks = [AT_LIMIT if limited else "" for limited in (values == low) | (values == high)]
    remarks[0] = TOO_SLOW if kappa == low[0] else remarks[0]
    return dict(zip(NAMES, map(Parameter, values.tolist(), errors.tolist(), remarks), strict=True))
