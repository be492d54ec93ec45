"""The study's `[effectiveness]` and `[statutory]` sections."""

from typing import Annotated, Literal, Self

from pydantic import StrictBool, model_validator

from market_data.reading import TableSource
from market_data.settings import Settings, Share, within

MOST_NESTED_PATHS = 2_000_000


class Effectiveness(Settings):
    """When a hedge counts as effective in a quarter."""

    test: Literal["offset", "cumulative", "regression"] = "offset"
    """The test behind pass rates and deferrals: the quarter's offset, the offset to date, or regression."""
    risk: Literal["rho", "delta", "vega"] = "rho"
    """The designated risk, which is tested beside the whole liability."""
    low: Annotated[float, within(0.01, 1)] = 0.8
    """Lowest offset ratio, and regression slope, that passes."""
    high: Annotated[float, within(1, 10)] = 1.25
    """Highest offset ratio, and regression slope, that passes."""
    r_squared: Share = 0.8
    """Lowest R-squared that passes."""
    window: Annotated[int, within(12, 120)] = 12
    """Months up to each quarter's end that its regression uses."""
    negligible: Annotated[float, within(0, 0.01)] = 0.0002
    """Share of the opening benefit base; a period with both changes below it is not tested."""
    cash_flows: StrictBool = True
    """Whether fees received and benefits paid are inside the hedged item, beside the change in value."""


class Statutory(Settings):
    """A reserve in the style of VM-21, and a deferral schedule in the style of SSAP No. 108."""

    error_factor: Annotated[float, within(0.05, 1)] = 1.0
    """VM-21's E: the share of the hedge's benefit that the reserve takes no credit for."""
    hedged_risk: Literal["rho", "all"] = "rho"
    """Whose hedge result may be deferred: interest rates only, or all risks. Assumed, not confirmed."""
    after_failure: Literal["suspend", "end", "write_off", "ignore"] = "suspend"
    """A failed test stops deferral that quarter, for good, for good with the balance released, or not."""
    amortisation: Literal["layers", "pooled"] = "layers"
    """Each quarter's deferral runs off straight-line by itself, or the whole balance does. Assumed."""
    longest_amortisation: Annotated[float, within(0.25, 10)] = 10.0
    """Most years to amortise over, where the benefits' Macaulay duration is longer."""
    reserve_file: TableSource | None = None
    """Your own reserves by quarter, in place of the nested projection."""
    paths: Annotated[int, within(1, 5000)] = 50
    """Paths of the run that get a schedule."""
    inner_paths: Annotated[int, within(100, 100_000)] = 500
    """Real-world scenarios behind each nested reserve."""

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.paths * self.inner_paths > MOST_NESTED_PATHS:
            raise ValueError(
                f"paths x inner_paths is {self.paths * self.inner_paths:,}, and the most is "
                f"{MOST_NESTED_PATHS:,}. Lower one of them"
            )
        return self
