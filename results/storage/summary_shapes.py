"""The shapes of summary.json."""

from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from results.storage.effectiveness_shapes import Effectiveness
from results.storage.manifest_shapes import SourceKind
from results.storage.shapes import Estimates, Unavailable
from results.storage.statutory_shapes import StatutorySummary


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
    lapse_basis: Line
    liquidity: NotRequired[Liquidity]
    """Where it pays margin or premiums."""


class Excess(PnlRisk):
    """A strategy's risk less the best one's, on the same paths. `significant` is said of `std`."""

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
    """Its risk had its options offset "a fifth less" of volatility's moves than the model says, or "none"."""


class Summary(TypedDict):
    """summary.json. `horizon` is in years, and `liability` is the P&L with no hedge."""

    units: str
    reporting: dict[str, Any]
    """The fields of `Reporting`."""
    paths: int
    horizon: float
    source: SourceKind
    observed_curve: NotRequired[bool]
    strategies: dict[str, StrategySummary]
    unlock_at_horizon: NotRequired[PnlRisk]
    """The gain from booking the true lapses at the horizon, where they still differ from the assumption."""
    liability: PnlRisk
    lead: Lead
    effectiveness: Effectiveness | Unavailable
    statutory: StatutorySummary | None
