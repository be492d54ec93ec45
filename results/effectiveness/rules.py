"""The thresholds of the effectiveness tests."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from results.analysis.statistics import ROUNDING, Floats
from results.storage.effectiveness_shapes import Risk, Test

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
    """The keys of a study's `[effectiveness]` section, with the same defaults.

    `assess` uses only `low`, `high` and `r_squared`. The others are for the tests of a run.

    Args:
        test: The test behind pass rates and deferrals: "offset" in the quarter, "cumulative" or "regression".
        risk: The designated risk, tested beside the whole liability: "rho", "delta" or "vega".
        low: The lowest offset ratio, and regression slope, that passes: 0.8 is 80%.
        high: The highest that passes.
        r_squared: The lowest R-squared that passes.
        window: Months up to each quarter's end that its regression uses.
        negligible: A share of the opening benefit base. A period with both changes within it is not tested.
        cash_flows: Whether fees received and benefits paid are inside the hedged item.

    Example:
        >>> from results.effectiveness import Rules
        >>> Rules(low=0.9, high=1.1).band
        '90-110%'
    """

    test: Test = "offset"
    risk: Risk = "rho"
    low: float = 0.8
    high: float = 1.25
    r_squared: float = 0.8
    window: int = 12
    negligible: float = 0.0002
    cash_flows: bool = True

    def __post_init__(self) -> None:
        # NumPy's own numbers cannot be written as JSON.
        for name, given in vars(self).items():
            object.__setattr__(self, name, given.item() if isinstance(given, np.generic) else given)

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
