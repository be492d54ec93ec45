"""The terms of the hedge instruments."""

from typing import Annotated, Self

from pydantic import model_validator

from market_data.base.arrays import SAME_TIME
from market_data.base.settings import Settings, within

OPTIONS = ("put", "second_put", "variance_swap")
INSTRUMENTS = ("index", "future", "bond", *OPTIONS)

Rolls = Annotated[int, within(1, 52)]


class Terms(Settings):
    """A contract that is bought with `tenor` years to run and replaced on a calendar."""

    tenor: Annotated[float, within(0.02, 50)] = 1.0
    """Years to expiry when bought."""
    rolls_per_year: Rolls = 4
    """Replacements a year."""

    @model_validator(mode="after")
    def _check_rolls(self) -> Self:
        if self.tenor + SAME_TIME < 1 / self.rolls_per_year:
            raise ValueError(
                f"tenor {self.tenor:g} ends before the next of {self.rolls_per_year} rolls a year. "
                "Raise tenor or rolls_per_year"
            )
        return self


class PutTerms(Terms):
    """A European put on the index."""

    moneyness: Annotated[float, within(0.3, 2)] = 1.0
    """Strike over index when bought."""
    restrike_below: Annotated[float, within(0, 0.9)] = 0.1
    """Strike it anew, with the same expiry, when its vega is below this share of its vega when bought."""


class SecondPutTerms(PutTerms):
    """Longer and further out of the money than the first put, as a guarantee usually is."""

    tenor: Annotated[float, within(0.02, 50)] = 2.0
    moneyness: Annotated[float, within(0.3, 2)] = 0.8


class BondTerms(Terms):
    """A zero-coupon bond that pays 1."""

    tenor: Annotated[float, within(0.02, 50)] = 10.0
    rolls_per_year: Rolls = 1


class FutureTerms(Terms):
    """An index future, settled in cash on every date."""

    tenor: Annotated[float, within(0.02, 2)] = 0.25


class VarianceSwapTerms(Terms):
    """A swap that pays the index at purchase times annualised realised variance less its strike."""

    tenor: Annotated[float, within(0.02, 50)] = 0.25
    rolls_per_year: Rolls = 12
