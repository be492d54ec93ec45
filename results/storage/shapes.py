"""The shapes of summary.json and of effectiveness results. At run time they are plain dictionaries.

Amounts are present values, and shares are fractions of 1. Summaries already written must stay readable,
so a new key is `NotRequired`. A shape is final where a key's presence tells it from another.
"""

from collections.abc import Mapping
from typing import Any, Literal, NotRequired, final

from typing_extensions import TypedDict

from results.storage.manifest import Realism, SourceKind

ByKey = Mapping[str, Any]
"""Any of these shapes, where the key to read is known only at run time."""

Test = Literal["offset", "cumulative", "regression"]
Risk = Literal["rho", "delta", "vega"]


def figure(entry: ByKey, key: str) -> Any:
    """`entry[key]`, which mypy refuses on a TypedDict unless the key is a literal."""
    return entry[key]


class Estimates(TypedDict):
    """Figures `x` with standard errors `x_error`. Where either is None, `reasons["x"]` says why."""

    reasons: NotRequired[dict[str, str]]


@final
class Unavailable(TypedDict):
    """Stands in place of a part that cannot be given."""

    reason: str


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
    """A run's tests. `negligible` is an amount, and `path` is that of the retrospective tests."""

    rules: StoredRules
    negligible: float
    paths: int
    months: int
    path: int | None
    notes: list[str]
    warnings: NotRequired[list[str]]
    strategies: dict[str, StrategyEffectiveness]


class ReserveFigures(Estimates):
    """A strategy's reserve and capital at time 0, above the cash surrender value."""

    cte70_best_efforts: float
    cte70_best_efforts_error: float | None
    cte70_adjusted: float
    cte70_adjusted_error: float | None
    reserve: float
    reserve_error: float | None
    reserve_at_lowest_e: float
    reserve_at_lowest_e_error: float | None
    cte98_best_efforts: float | None
    cte98_best_efforts_error: float | None
    cte98_adjusted: float | None
    cte98_adjusted_error: float | None
    capital: NotRequired[float | None]
    """In the style of C-3 Phase 2, on top of the reserve; only with `[statutory]`."""
    capital_error: NotRequired[float | None]
    hedge_effect: NotRequired[float]
    """CTE70 best efforts less CTE70 adjusted, on the same paths."""
    hedge_effect_error: NotRequired[float | None]
    credit_not_taken: NotRequired[float]
    """The reserve less CTE70 best efforts."""
    credit_not_taken_error: NotRequired[float | None]


@final
class Reserve(TypedDict):
    """The reserve in the style of VM-21."""

    error_factor: float
    cash_surrender_value: float
    strategies: dict[str, ReserveFigures]
    notes: list[str]


class DeferralFigures(Estimates):
    """A strategy's deferrals, averaged over paths, undiscounted."""

    share_qualifying: float | None
    """Of the quarters that were tested."""
    share_qualifying_error: float | None
    results_deferred: float
    results_deferred_error: float | None
    results_refused: float
    results_refused_error: float | None
    average_balance: float
    average_balance_error: float | None
    peak_asset: float
    peak_asset_error: float | None
    peak_liability: float
    peak_liability_error: float | None
    income_std_without_deferral: float
    income_std_without_deferral_error: float | None
    income_std_with_deferral: float
    income_std_with_deferral_error: float | None


class OpeningReserve(TypedDict):
    """The schedule's quarter 0. `duration` is in years."""

    reserve: float
    reserve_error: float | None
    duration: float | None


class Deferral(TypedDict):
    """Deferred hedge results in the style of SSAP No. 108."""

    paths: int
    opening: OpeningReserve
    strategies: dict[str, DeferralFigures]
    notes: list[str]


class Reconciliation(TypedDict):
    """The schedule's opening reserve plus these two amounts is CTE70 adjusted."""

    surrender_charges: float
    difference: float
    difference_error: float | None
    significant: bool | None
    causes: list[str]
    """What the difference has in it beside sampling error."""


class StatutorySummary(TypedDict, total=False):
    """The statutory view."""

    reserve: Reserve | Unavailable
    deferral: Deferral
    reconciliation: Reconciliation
    separate_account: bool
    """Whether deficiencies count the accounts. Summaries without this key left them out, wrongly."""


class Mean(Estimates):
    """A figure's average over paths."""

    mean: float | None
    mean_error: float | None


class GaapSummary(TypedDict):
    """The GAAP view, on the paths with monthly results. Amounts are undiscounted."""

    paths: int
    attributed_fee: float
    loss_at_issue: float
    roll_forward: dict[str, Mean]
    """Over the whole run, by the column's name; with the net amount at risk and average age at the close."""
    unexplained_share: float
    """Of the gross movement, over all quarters and paths. The next two judge each quarter by itself."""
    worst_unexplained_share: float
    quarters_over_limit: float
    earnings: dict[str, dict[str, Mean]]
    """By strategy, the sums of `hedge_result`, `net_income` and `other_comprehensive_income`."""
    volatility_paths: int
    volatility: dict[str, dict[str, Mean]]
    """By strategy and basis, the standard deviation of a quarter's result. Empty for a single quarter."""


class PnlRisk(Estimates):
    """The mean (a gain), spread and tail (losses) of a P&L."""

    mean: float
    mean_error: float | None
    std: float | None
    std_error: float | None
    var95: float | None
    var95_error: float | None
    cte95: float | None
    cte95_error: float | None
    var: float | None
    """This and `cte` are at the levels of the study's `[report]`."""
    var_error: float | None
    cte: float | None
    cte_error: float | None
    volatility: NotRequired[float]
    """From date to date, annualised. Only a run of one path has this and `drawdown`."""
    drawdown: NotRequired[float]


class Headline(PnlRisk):
    """A strategy's risk, variance reduction, costs and gross Gimmel."""

    variance_reduction: float | None
    variance_reduction_error: float | None
    costs: float
    costs_error: float | None
    gimmel_gross: float
    gimmel_gross_error: float | None


class Line(Estimates):
    """An attribution line's part in a strategy's mean, variance and CTE."""

    mean: float
    mean_error: float | None
    std: float | None
    std_error: float | None
    tail: float | None
    tail_error: float | None
    mean_share: float | None
    mean_share_error: float | None
    variance_share: float | None
    variance_share_error: float | None
    tail_share: float | None
    tail_share_error: float | None
    step_variance_share: NotRequired[float | None]
    """Of the variance from date to date, in a run of one path."""


class Liquidity(Estimates):
    """The distribution over paths of the peak cash need, as a present value."""

    mean: float
    mean_error: float | None
    percentile50: float | None
    percentile50_error: float | None
    percentile95: float | None
    percentile95_error: float | None
    percentile99: float | None
    percentile99_error: float | None
    most: float


class StrategyFigures(Headline):
    """A strategy without its attribution."""

    worst_loss: float


class StrategySummary(StrategyFigures):
    """A strategy with its attribution, by the line's column name."""

    lines: dict[str, Line]
    parts: NotRequired[dict[str, Line]]
    """Those of `cross`, of `index_basis`, and of `rho` and `curve_basis` together."""
    lapse_basis: Line
    vega_open: NotRequired[float | None]
    """The share of the liability's parallel vega that the opening trade leaves unhedged."""
    liquidity: NotRequired[Liquidity]
    """Where it pays margin or premiums."""


class Excess(PnlRisk):
    """A strategy's risk less the best one's, on the same paths. `significant` refers to `std`."""

    significant: bool | None


class Difference(Estimates):
    """One mean less another, on the same paths."""

    mean: float
    mean_error: float | None


class Lead(TypedDict):
    """The strategy with the least risk."""

    strategy: str
    measure: Literal["std", "volatility"]
    runner_up: str | None
    significant: bool | None
    excess: dict[str, Excess]
    mean_against_unhedged: NotRequired[Difference]
    options_off: NotRequired[dict[str, float]]
    """Its risk if its options had offset "a fifth less" of the moves in volatility, or "none" of them."""


class Summary(TypedDict):
    """summary.json. `horizon` is in years, and `liability` is the P&L with no hedge."""

    units: str
    reporting: dict[str, Any]
    """The fields of `Reporting`."""
    paths: int
    horizon: float
    source: SourceKind
    observed_curve: NotRequired[bool]
    realism: NotRequired[Realism]
    strategies: dict[str, StrategySummary]
    unlock_at_horizon: NotRequired[PnlRisk]
    """The gain from booking the true lapses at the horizon, where they still differ from the assumption."""
    liability: PnlRisk
    lead: Lead
    effectiveness: Effectiveness | Unavailable
    statutory: StatutorySummary | None
    gaap: NotRequired[GaapSummary]
