"""A sudden move of the market, for stress tests."""

from typing import Annotated

from market_data.base.settings import Settings, within


class MarketShock(Settings):
    """A jump on the first market date from `at` on; the model's dynamics continue from there."""

    at: Annotated[float, within(0, 100)] = 0.0
    """Years from the start; 0 is the first step, after the hedge is in place."""
    equity: Annotated[float, within(-0.99, 1)] = 0.0
    """Return of the index: -0.3 is a 30% crash."""
    variance: Annotated[float, within(-1, 1)] = 0.0
    """Added to variance, which stays at or above 0."""
    rate: Annotated[float, within(-0.2, 0.2)] = 0.0
    """Added to the short rate, which stays at or above 0."""
