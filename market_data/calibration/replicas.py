"""The bias and errors of a square-root process's parameters, from histories simulated with them."""

import numpy as np

from market_data.base.arrays import Floats
from market_data.calibration.estimates import Parameter
from market_data.calibration.least_squares import AT_LIMIT
from market_data.pricing.models import HestonCIR, Rate, Variance
from market_data.world.simulation import SimulatedPaths

NAMES = ("kappa", "theta", "sigma", "rho")
"""The order of the parameters in every array here."""

TOO_SLOW = "held at 1 / years of data, which show no faster reversion"


def heston(values: dict[str, float]) -> HestonCIR:
    """A model without interest. It is unchecked, as a search passes through values that a study refuses."""
    return HestonCIR.model_construct(
        variance=Variance.model_construct(None, **values), rate=Rate(initial=0, kappa=0, theta=0, sigma=0)
    )


def simulate(values: Floats, initial: float, times: Floats, replicas: int) -> tuple[Floats, Floats]:
    """The process, and an index that has it as its variance: each (dates, replicas), always the same."""
    model = heston({"initial": max(initial, 0.0), **dict(zip(NAMES, values.tolist(), strict=True))})
    states = SimulatedPaths(model, 1.0, 0.0, seed=0).walk(times, np.arange(replicas))
    process, index = np.array([(state.variance, state.index) for state in states]).swapaxes(0, 1)
    return process, index


def bias(refitted: Floats, values: Floats) -> Floats:
    """The median miss of estimates, (parameters, replicas), on histories simulated with `values`.

    theta stays the sample's mean: slow reversion would let a correction carry it anywhere.
    """
    return np.asarray((np.median(refitted, axis=1) - values) * [1, 0, 1, 1])


def estimates(
    values: Floats, errors: Floats, low: Floats, high: Floats, years: float
) -> dict[str, Parameter]:
    """By name, with the error of theta widened for the uncertainty in the parameters that it depends on."""
    kappa, theta, sigma, _ = values
    # A calm sample gives a low theta, a high kappa and so a small error, just when theta is most wrong.
    slower = max(kappa * np.exp(-errors[0] / kappa), low[0])
    span = slower * years
    of_the_mean = sigma / span * np.sqrt(theta * (span + np.expm1(-span)) / slower)
    errors = np.maximum(errors, [0, of_the_mean, 0, 0])
    remarks = [AT_LIMIT if limited else "" for limited in (values == low) | (values == high)]
    remarks[0] = TOO_SLOW if kappa == low[0] else remarks[0]
    return dict(zip(NAMES, map(Parameter, values.tolist(), errors.tolist(), remarks), strict=True))
