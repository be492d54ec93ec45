"""The size of the valuation grid."""

from typing import Annotated, Self

from pydantic import ValidationInfo, model_validator

from market_data.base.settings import Settings, within

MAX_NODES = 250_000
"""Variance nodes times rate nodes, over the moneyness step."""


class Resolution(Settings):
    """Finer is slower and more accurate; `gimmel validate STUDY` shows whether it is needed."""

    moneyness_step: Annotated[float, within(0.001, 0.25)] = 0.01
    """Spacing in ln(account / base)."""
    variance_nodes: Annotated[int, within(4, 64)] | None = None
    """Nodes in variance; by default 12, and more for a wide range."""
    rate_nodes: Annotated[int, within(4, 32)] | None = None
    """Nodes in the short rate; by default 8, and more for a wide range or a calm fund."""

    @model_validator(mode="after")
    def _check_size(self, info: ValidationInfo) -> Self:
        nodes = (self.variance_nodes or 16) * (self.rate_nodes or 8) / self.moneyness_step
        # Only a study being loaded has a context. A grid derived from its own is not the user's to change.
        if info.context and nodes > MAX_NODES:
            raise ValueError(
                f"variance_nodes x rate_nodes / moneyness_step is {nodes:,.0f}, and the limit is "
                f"{MAX_NODES:,}. Ask for fewer nodes or a longer step"
            )
        return self


class Refined(Resolution):
    """With what control claims have shown a market to need beyond the usual. These are no study keys."""

    wider: float = 0.0
    """Added to the range of log moneyness on each side."""
    higher: float = 1.0
    """Multiplies the top of the range of variance."""
    denser: float = 1.0
    """Multiplies the level below which the nodes in variance crowd."""
    more_variance: float = 1.0
    more_rate: float = 1.0
    """These two multiply the default numbers of nodes."""

    @classmethod
    def of(cls, resolution: Resolution) -> "Refined":
        return resolution if isinstance(resolution, cls) else cls.model_construct(**dict(resolution))
