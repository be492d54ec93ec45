"""The study's `[statutory]` section."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from market_data.base.settings import Settings, within
from market_data.files import TableSource

MOST_NESTED_PATHS = 2_000_000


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
