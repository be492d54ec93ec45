"""The size of the valuation grid."""

from typing import Annotated

from market_data.base.settings import Settings, within


class Resolution(Settings):
    """Finer is slower and more accurate; `gimmel validate STUDY` shows whether it is needed."""

    moneyness_step: Annotated[float, within(0.001, 0.25)] = 0.01
    """Spacing in ln(account / base)."""
    variance_nodes: Annotated[int, within(4, 64)] | None = None
    """Nodes in variance; by default 16, and more for a wide range."""
    rate_nodes: Annotated[int, within(4, 32)] | None = None
    """Nodes in the short rate; by default 8, and more for a wide range or a calm fund."""
