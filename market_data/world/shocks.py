"""A sudden move of the market, for stress tests."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

from pydantic import model_validator

from market_data.base.settings import Settings, within
from market_data.world.tenors import TenorList, check_paired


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


class TermShock(NamedTuple):
    at: float
    of_curve: bool
    change: TermChange


def term_shocks(shocks: Sequence[MarketShock]) -> list[TermShock]:
    """The changes of curve and of volatilities, in their order. Each starts a regime with its own fit."""
    return [
        TermShock(shock.at, of_curve, change)
        for shock in sorted(shocks, key=lambda shock: shock.at)
        for of_curve, change in ((True, shock.curve), (False, shock.volatility))
        if change
    ]
