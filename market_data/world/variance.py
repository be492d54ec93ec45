"""Instantaneous variance, which nobody observes, from a volatility index or from returns."""

import numpy as np
from scipy.special import exprel

from market_data.base.arrays import Floats
from market_data.pricing.fitted import Each
from market_data.pricing.models import Variance

LOWEST_VARIANCE = 1e-4
"""A volatility of 1%."""


def implied_variance(volatility: Floats, years: float, model: Variance, jumps: float = 0.0) -> Floats:
    """The v at which the model's mean variance over `years` is `volatility` squared. It can be negative.

    volatility^2 = theta + (v - theta) (1 - exp(-kappa T)) / (kappa T) + the jumps' variance
    """
    return model.theta + (volatility**2 - jumps - model.theta) * years / model.memory(years)


def filtered_variance(
    log_returns: Floats, years: Floats, *, initial: Each, kappa: Each, theta: Each, sigma: Each, rho: Each
) -> Floats:
    """Variance on each date from the returns up to it. Shapes: (steps, paths) in, (steps + 1, paths) out.

    A Kalman filter for the Heston model with these keys of `Variance`. A squared return measures
    v dt with variance 2 (v dt)^2; the return itself reveals the part rho sigma of the shock to v.
    """
    variance = np.empty((len(years) + 1, log_returns.shape[1]))
    variance[0] = initial
    uncertainty = np.zeros(log_returns.shape[1])  # the variance of the estimate
    pulls = np.multiply.outer(years, kappa)
    steps = zip(log_returns, years, np.exp(-pulls), exprel(-pulls), strict=True)
    for step, (move, dt, decay, mean_decay) in enumerate(steps):
        level = np.maximum(variance[step], LOWEST_VARIANCE)
        # The mean of v^2 is level^2 + uncertainty, so that a low estimate does not trust one return too far.
        gain = uncertainty / (uncertainty + 2 * (level**2 + uncertainty))
        level = level + gain * (move**2 / dt - level)
        expected = theta + decay * (level - theta) + rho * sigma * move * mean_decay
        variance[step + 1] = np.maximum(expected, LOWEST_VARIANCE)
        unseen = (1 - rho**2) * sigma**2 * variance[step + 1] * mean_decay * dt
        uncertainty = (1 - gain) * uncertainty * decay**2 + unseen
    return variance
