"""Signs that a user's series are not what the tests take them for."""

from results.analysis.statistics import Floats
from results.effectiveness.regression import fit
from results.storage.effectiveness_shapes import RegressionLine

OPPOSED = -0.5
"""A correlation below this looks like a reversed sign, however few the periods."""
PERSISTENT = 0.7
"""Changes hardly ever follow the period before this closely; levels and running totals do."""


def looks_reversed(regression: RegressionLine) -> bool:
    return regression["correlation"] < OPPOSED or regression["slope_interval"][1] < 0


def looks_like_levels(series: Floats) -> bool:
    """Levels trend together whatever the hedge does, which makes a regression pass."""
    return bool(fit(series[1:], series[:-1]).correlation > PERSISTENT)
