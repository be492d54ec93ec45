"""The dollar-offset test."""

import numpy as np

from results.analysis.statistics import Floats
from results.effectiveness.rules import Rules, Verdicts


def offset_ratio(hedge: Floats, liability: Floats) -> Floats:
    """The hedge's gain over the liability's rise; infinite, and so outside any band, where the rise is 0."""
    with np.errstate(over="ignore"):
        return np.divide(hedge, liability, out=np.full(hedge.shape, np.inf), where=liability != 0)


def offset_test(hedge: Floats, liability: Floats, negligible: float, rules: Rules) -> Verdicts:
    """Passes where hedge / liability is in the band.

    Where both are within `negligible` of zero the ratio is noise, and the period is not tested. A hedge
    that moves while the liability stands still is tested, and fails.
    """
    tested = (np.abs(liability) > negligible) | (np.abs(hedge) > negligible)
    return Verdicts.of(rules.in_band(offset_ratio(hedge, liability)), tested)
