"""The study's `[report]` section."""

from typing import Annotated

from pydantic import Field

from market_data.base.settings import Settings, within


class Report(Settings):
    """How results are shown. It changes no P&L."""

    currency: str = Field("$", max_length=6)
    """Stands before every amount, such as "€" or "CHF "."""
    var_level: Annotated[float, within(0.5, 0.9999)] = 0.95
    """Of the value at risk."""
    cte_level: Annotated[float, within(0.5, 0.9999)] = 0.95
    """Of the conditional tail expectation."""
