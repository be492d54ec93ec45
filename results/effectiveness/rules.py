"""The thresholds of the effectiveness tests."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from results.analysis.statistics import ROUNDING, Floats
from results.storage.summary_shapes import Risk, Test

Mask = NDArray[np.bool_]

FEWEST_PERIODS = 6
"""A shorter series is not tested at all."""
FEWEST_FOR_REGRESSION = 12
"""On a shorter series the regression gives no verdict."""

TESTS: dict[Test, str] = {
    "offset": "Offset in the quarter",
    "cumulative": "Offset to date",
    "regression": "Regression",
}


@dataclass(frozen=True)
class Rules:
    """The keys of a study's `[effectiveness]` section, with the same defaults."""

    test: Test = "offset"
    risk: Risk = "rho"
    low: float = 0.8
    high: float = 1.25
    r_squared: float = 0.8
    window: int = 12
    negligible: float = 0.0002
    cash_flows: bool = True

    def in_band(self, ratio: Floats) -> Mask:
        """The band's ends are inside it, also where a division rounds them out: 2.4 / 3 passes."""
        return (ratio >= self.low * (1 - ROUNDING)) & (ratio <= self.high * (1 + ROUNDING))

    @property
    def band(self) -> str:
        return f"{self.low * 100:g}-{self.high * 100:g}%"


@dataclass(frozen=True)
class Verdicts:
    """A test's outcome in each period. A period that is not tested has neither passed nor failed."""

    passed: Mask
    failed: Mask

    @classmethod
    def of(cls, passes: Mask, tested: Mask) -> "Verdicts":
        return cls(passes & tested, ~passes & tested)

    @property
    def tested(self) -> Mask:
        return self.passed | self.failed

    def words(self) -> list[str]:
        """The outcomes, flattened."""
        return np.select([self.passed, self.failed], ["pass", "fail"], "not tested").ravel().tolist()
