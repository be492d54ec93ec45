"""The study's `[statutory]` section."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from market_data.base.settings import Settings, positive, within
from market_data.files import TableSource

MOST_NESTED_PATHS = 2_000_000


class DurationScenario(Settings):
    """One course of the index, from each quarter's end. Benefits are discounted on that date's curve."""

    equity_shock: Annotated[float, within(-0.9, 1)] = 0.0
    """The index's move at once: -0.1 is a fall of 10%."""
    equity_return: Annotated[float, within(-0.5, 0.5)]
    """Its total return each year after that, before fees."""


class Statutory(Settings):
    """A reserve in the style of VM-21, and a deferral schedule in the style of SSAP No. 108."""

    error_factor: Annotated[float, within(0.05, 1)] = 1.0
    """VM-21's E: the share of the hedge's benefit that the reserve takes no credit for."""
    tax_rate: Annotated[float, within(0, 0.6)] = 0.21
    """For C-3 style capital: 25% of the excess of CTE98 over the reserve, after tax at this rate."""
    hedged_risk: Literal["rho", "all"] = "rho"
    """Whose hedge result may be deferred: interest rates only, or all risks. Assumed, not confirmed."""
    hedged_item: Literal["booked", "static"] = "booked"
    """The fair value that is designated as hedged: the booked liability, or that on static lapses."""
    hedged_share: Annotated[float, positive(1)] = 1.0
    """The share of it that is designated. The reserve's change is designated in proportion. Assumed."""
    after_failure: Literal["suspend", "end", "run_off", "write_off", "ignore"] = "suspend"
    """A failed test stops deferral that quarter; for good; for good with the balance run off within five
    years, or released at once; or not at all.
    """
    amortisation: Literal["layers", "pooled"] = "layers"
    """Each quarter's deferral runs off straight-line by itself, or the whole balance does. Assumed."""
    longest_amortisation: Annotated[float, within(0.25, 10)] = 10.0
    """Most years to amortise over, where the benefits' Macaulay duration is longer."""
    duration_scenario: DurationScenario | None = None
    """The deterministic scenario that gives that duration, in place of the nested ones."""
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

    @model_validator(mode="after")
    def _check_hedged_item(self) -> Self:
        if self.hedged_item == "static" and self.hedged_risk == "all":
            raise ValueError(
                'hedged_item "static" is measured for interest rates only. Set hedged_risk = "rho", or '
                "remove hedged_item"
            )
        return self
