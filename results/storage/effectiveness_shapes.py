"""The shapes of effectiveness results."""

from typing import Literal, NotRequired, final

from typing_extensions import TypedDict

from results.storage.shapes import Unavailable

Test = Literal["offset", "cumulative", "regression"]
Risk = Literal["rho", "delta", "vega"]


class RegressionLine(TypedDict):
    """The hedge's gain on the liability's rise, with Newey-West errors. An interval is [low, high]."""

    slope: float
    slope_error: float
    slope_interval: list[float]
    intercept: float
    intercept_error: float
    intercept_interval: list[float]
    r_squared: float
    r_squared_interval: list[float]
    correlation: float
    lags: int
    confidence: float
    caution: str | None


class Regression(RegressionLine):
    """The line as a test. A verdict is "pass", "fail" or "not tested"."""

    lowest_r_squared: float
    verdict: str
    reason: NotRequired[str]


class OffsetCounts(TypedDict):
    """Periods by their verdict. `first_failure` is a period's label."""

    passed: int
    failed: int
    not_tested: int
    pass_rate: float | None
    first_failure: str | None


class CumulativeOffset(OffsetCounts):
    """The offset to date: at the end, and counted over the periods."""

    hedge: float
    liability: float
    ratio: float | None
    verdict: str


class RiskReduction(TypedDict):
    """1 - risk with the hedge / risk without it."""

    variance_reduction: float | None
    cte95_reduction: float | None
    cte_reduction: float | None
    cte_level: NotRequired[float]
    """Of `cte_reduction`; 0.95 where it is not given."""
    reason: NotRequired[str]


class Retrospective(RiskReduction):
    """Every test on one history."""

    periods: int
    band: list[float]
    negligible: float
    dollar_offset: OffsetCounts
    cumulative_offset: CumulativeOffset
    regression: Regression


class Period(TypedDict):
    """One period's offset, and the offset to its end."""

    period: str
    hedge: float
    liability: float
    ratio: float | None
    verdict: str
    cumulative_ratio: float | None
    cumulative_verdict: str


class Assessment(Retrospective):
    """What `assess` returns, in the units of its series."""

    by_period: list[Period]


@final
class PassStatistics(TypedDict):
    """One quarterly test over the recorded paths."""

    pass_rate: float
    pass_rate_error: float | None
    quarters_tested: int
    quarters_not_tested: int
    paths_never_failing: float
    paths_never_failing_error: float | None
    median_years_to_failure: float | None


class Prospective(RiskReduction):
    """The quarterly tests of one hedged item."""

    offset: PassStatistics | Unavailable
    cumulative: PassStatistics | Unavailable
    regression: PassStatistics | Unavailable


class Coverage(TypedDict):
    """Monthly ratios of the hedge's gain from a factor to the liability's rise from it."""

    median_ratio: float
    share_in_band: float
    slope: float
    r_squared: float | None
    reason: NotRequired[str]


class StrategyEffectiveness(TypedDict):
    """Each part by hedged item, such as "whole", "rho" or "rho_static"."""

    prospective: dict[str, Prospective]
    coverage: dict[str, Coverage | Unavailable]
    retrospective: NotRequired[dict[str, Retrospective | Unavailable]]


class StoredRules(TypedDict):
    """The fields of `Rules`."""

    test: Test
    risk: Risk
    low: float
    high: float
    r_squared: float
    window: int
    negligible: float
    cash_flows: bool


@final
class Effectiveness(TypedDict):
    """A run's tests. `negligible` is an amount, and `path` is the one looked back on."""

    rules: StoredRules
    negligible: float
    paths: int
    months: int
    path: int | None
    notes: list[str]
    warnings: NotRequired[list[str]]
    strategies: dict[str, StrategyEffectiveness]
