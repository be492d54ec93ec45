"""The terms of the hedge instruments."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from market_data.base.arrays import SAME_TIME
from market_data.base.settings import Settings, Share, within
from market_data.instruments.derivative import Derivative
from market_data.pricing.market import MAIN

Rolls = Annotated[int, within(1, 52)]
Years = Annotated[float, within(0.02, 50)]
Moneyness = Annotated[float, within(0.3, 2)]
Cost = Annotated[float, within(0, 0.04)]
Restrike = Annotated[float, within(0, 0.9)]


class Terms(Settings):
    """A contract that is offered anew on a calendar, each time with `tenor` years to run."""

    paid_by: ClassVar[Literal["purchase", "premium", "margin"]] = "margin"
    """An asset is bought, an option has a premium, and the rest settle their gains as variation margin."""
    is_option: ClassVar[bool] = False
    """Whether `hedge.option_limit` applies."""
    usual_rolls: ClassVar[int] = 4

    tenor: Years = 1.0
    """Years to expiry when bought."""
    hold: Literal["roll", "expiry"] = "roll"
    """A lot is sold when the next is offered; or it is bought on one date, kept and settled."""
    rolls_per_year: Rolls | None = None
    """New contracts a year; by default 1 for bonds and swaps, 12 for VIX and variance, and else 4."""
    purchases_per_year: Rolls | None = None
    """The same, for lots that are held to expiry."""
    cost: Cost = 0.0
    """One way, in the market's unit: see the table of instruments."""
    margin: Share = 0.0
    """Initial margin, as a share of the notional."""

    @property
    def per_year(self) -> int:
        return self.purchases_per_year or self.rolls_per_year or self.usual_rolls

    @model_validator(mode="after")
    def _check_calendar(self) -> Self:
        if self.purchases_per_year and self.rolls_per_year:
            raise ValueError("rolls_per_year and purchases_per_year say the same thing. Remove one")
        if self.hold == "roll":
            check_roll(self.tenor, self.per_year)
        if self.margin and self.paid_by == "purchase":
            raise ValueError("this instrument is paid for in full, and has no margin. Remove margin")
        return self


def check_roll(tenor: float, rolls: int) -> None:
    if tenor + SAME_TIME < 1 / rolls:
        raise ValueError(
            f"tenor {tenor:g} ends before the next of {rolls} rolls a year. Raise tenor or rolls_per_year"
        )


class IndexTerms(Terms):
    """One unit of the total-return index. It never expires."""

    paid_by = "purchase"


class LinearTerms(Terms):
    """A contract that moves one for one with an index."""

    underlying: str = MAIN
    """The main index, or one of `[market.indices]`."""


class FutureTerms(LinearTerms):
    """Futures on one unit of an index, tailed and settled on every date."""

    type: Literal["future"] = "future"
    tenor: Years = 0.25


class TotalReturnSwapTerms(LinearTerms):
    """Receives the return on one unit of an index, and pays that on cash."""

    type: Literal["total_return_swap"] = "total_return_swap"


class BondTerms(Terms):
    """A zero-coupon bond that pays 1."""

    paid_by = "purchase"
    usual_rolls = 1

    type: Literal["bond"] = "bond"
    tenor: Years = 10.0


class SwapTerms(Terms):
    """Receives a fixed rate on 1, struck at par, and pays the compounded short rate."""

    usual_rolls = 1

    type: Literal["swap"] = "swap"
    tenor: Years = 10.0
    coupons_per_year: Annotated[int, within(1, 4)] = 1
    """Payment dates a year, on both legs."""


class BondFutureTerms(Terms):
    """Treasury futures on a face amount of 1, tailed and settled on every date."""

    type: Literal["bond_future"] = "bond_future"
    tenor: Years = 0.25
    bond_tenor: Annotated[float, within(0.5, 50)] = 10.0
    """Years that the bond has to run at delivery."""
    coupon: Annotated[float, within(0, 0.2)] = 0.06
    """Its yearly coupon, paid in halves."""


class _Volatility(Terms):
    is_option = True

    cost: Annotated[float, within(0, 0.25)] = 0.0
    cost_on: Literal["volatility", "premium"] = "volatility"
    """The cost is in implied volatility (0.005 is half a point), or a share of the premium."""


class OptionTerms(_Volatility):
    """A European put or call on one unit of the index."""

    paid_by = "premium"

    moneyness: Moneyness = 1.0
    """Strike over index when bought."""
    restrike_below: Restrike = 0.1
    """A rolled option is struck anew when its vega is below this share of its vega when bought."""


class PutTerms(OptionTerms):
    """A European put on one unit of the index."""

    type: Literal["put"] = "put"


class CallTerms(OptionTerms):
    """A European call on one unit of the index."""

    type: Literal["call"] = "call"


class VarianceSwapTerms(_Volatility):
    """Pays the index at purchase times annualised realised variance less its strike."""

    usual_rolls = 12

    type: Literal["variance_swap"] = "variance_swap"
    tenor: Years = 0.25


class VixTerms(Terms):
    """A contract on the model's 30-day variance-swap volatility, in points."""

    is_option = True
    usual_rolls = 12

    tenor: Years = 0.25


class VixFutureTerms(VixTerms):
    """Futures on the VIX, at 1 a point, settled on every date."""

    type: Literal["vix_future"] = "vix_future"


class VixOptionTerms(VixTerms):
    """A European option on the VIX, at 1 a point."""

    paid_by = "premium"

    type: Literal["vix_option"] = "vix_option"
    kind: Literal["call", "put"] = "call"
    """Which it is."""
    moneyness: Moneyness = 1.0
    """Strike over the futures price when bought."""


class DerivativeTerms(Terms):
    """A user's own instrument."""

    def derivative(self) -> Derivative:
        raise NotImplementedError


AnyTerms = Annotated[
    FutureTerms | TotalReturnSwapTerms | BondTerms | SwapTerms | BondFutureTerms | PutTerms | CallTerms
    | VarianceSwapTerms | VixFutureTerms | VixOptionTerms,
    Field(discriminator="type"),
]  # fmt: skip
