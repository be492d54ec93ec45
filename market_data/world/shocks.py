"""A sudden move of the market, for stress tests."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from market_data.base.settings import Settings, within
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.market import TermStructures, VolatilityChange
from market_data.pricing.models import Variance
from market_data.world.paths import Schedule
from market_data.world.today import TenorList, check_paired


class TermChange(Settings):
    """A change in a term structure."""

    tenors: TenorList
    """Maturities in years from the shock."""
    changes: tuple[Annotated[float, within(-0.5, 0.5)], ...]
    """What is added at each: 0.01 is 100 basis points, or one volatility point."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_paired(self.tenors, "changes", self.changes)
        return self


class MarketShock(Settings):
    """A jump on the first market date from `at` on; the model's dynamics continue from there."""

    at: Annotated[float, within(0, 100)] = 0.0
    """Years from the start; 0 is the first step, after the hedge is in place."""
    equity: Annotated[float, within(-0.99, 1)] = 0.0
    """Return of the index: -0.3 is a 30% crash."""
    variance: Annotated[float, within(-1, 1)] = 0.0
    """Added to variance, which stays at or above 0."""
    rate: Annotated[float, within(-0.2, 0.2)] = 0.0
    """Added to r, which stays at or above 0 and then reverts. For a lasting move in yields, use `curve`."""
    curve: TermChange | None = None
    """Added to the zero rates: linear between its tenors, and flat outside them."""
    volatility: TermChange | None = None
    """Added to the variance-swap volatilities that are expected for the date, with v held."""


def schedule(today: TermStructures, shocks: Sequence[MarketShock], variance: Variance) -> Schedule:
    """Volatilities are shocked as they are expected to stand under this process."""
    (curve, volatility), found = today, [(0.0, today)]
    for shock in sorted(shocks, key=lambda shock: shock.at):
        if shock.curve:
            curve = curve.shifted(shock.at, ZeroCurve(shock.curve.tenors, shock.curve.changes))
        if shock.volatility:
            expected = float(variance.expected(np.array(variance.initial), shock.at))
            change = VolatilityChange(shock.at, expected, shock.volatility.tenors, shock.volatility.changes)
            volatility = replace(volatility, changes=(*volatility.changes, change))
        if shock.curve or shock.volatility:
            found.append((shock.at, TermStructures(curve, volatility)))
    return tuple(found)
