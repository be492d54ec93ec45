"""What every hedge instrument offers the engine, and the marks at which it trades."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from market_data.base.arrays import Floats, Mask
from market_data.instruments.terms import Terms
from market_data.pricing.exposure import BUMP, Exposure, Move, Risks
from market_data.pricing.grid.lookup import product
from market_data.pricing.grid.surface import Surface
from market_data.pricing.implied import ImpliedSurface
from market_data.pricing.market import MarketState, VolatilityQuotes
from market_data.pricing.pricer import Pricer

T = TypeVar("T", bound=Terms)


@dataclass(eq=False)
class Marks(Pricer):
    """What instruments trade at or, in a hedger's model, what that hedger takes them to be worth."""

    puts: dict[tuple[str, VolatilityQuotes, float], Surface] = field(default_factory=dict)
    """By instrument, the volatilities that they are solved on, and expiry."""
    dates: Floats = field(default_factory=lambda: np.zeros(1))
    """The run's market dates."""

    def on_market_dates(self, times: Floats) -> Floats:
        """Payments within the run fall on its nearest dates, where they are both valued and made."""
        nearest = self.dates[np.abs(self.dates - times[:, None]).argmin(axis=1)]
        return np.where(times < self.dates[-1], nearest, times)


class Instrument(ABC, Generic[T]):
    """One contract on each path of a chunk, struck when it is made. All strategies trade the same one."""

    exposure: Exposure
    """Price and Greeks of one unit."""
    payout: Floats | None = None
    """Cash that one unit received in the last move."""
    beyond_model: Floats | None = None
    """Its mark less its model price, where it is marked on quotes. `worth` and the Greeks are the model's."""
    skew_gain: Floats | None = None
    """The discounted change in that over the last move."""
    extrapolated: Mask | None = None
    """How its mark lies outside a surface's quotes, as in `Implied`."""
    strike: Floats | float = 0.0
    """Or a swap's fixed rate."""

    def __init__(self, name: str, terms: T, marks: Marks, market: MarketState, expiry: float) -> None:
        self.name, self.terms, self.marks, self.expiry = name, terms, marks, expiry
        self.fix(market)
        self.mark(market)

    def fix(self, market: MarketState) -> None:
        """Sets what the contract keeps from the date that it is struck on."""

    def move(self, before: MarketState, after: MarketState) -> None:
        self.mark(after)

    def mark(self, market: MarketState) -> None:
        """Sets `exposure`. On a surface its value is the quoted one, and its Greeks stay the model's."""
        self.exposure, self.extrapolated = self.seen_by(self.marks, market), None
        if market.surface is None:
            return
        self.beyond_model = np.zeros_like(market.index)
        if quoted := self.on_surface(market.surface, market):
            value, self.extrapolated = quoted
            self.beyond_model, self.exposure = value - self.exposure.value, self.exposure.valued_at(value)

    def on_surface(self, surface: ImpliedSurface, market: MarketState) -> tuple[Floats, Mask] | None:
        """The value of one unit and `Implied.extrapolated`, if the surface prices it."""
        return None

    def seen_by(self, marks: Marks, market: MarketState) -> Exposure:
        """Value and Greeks of one unit on these marks."""
        return self.with_risks(self.priced(marks, market), marks, market)

    def with_risks(self, exposure: Exposure, marks: Marks, market: MarketState) -> Exposure:
        # The contract may move on before these are read, and must not keep its old exposures alive.
        now = object.__new__(type(self))
        vars(now).update(vars(self), exposure=None)
        return exposure.with_risks(
            marks.risks, partial(now._sensitivities, marks, market, exposure.rows, exposure.names)
        )

    @abstractmethod
    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        """Value and Greeks in the index, v and r."""

    def discounted_flows(self, marks: Marks, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        """Maturities, and the present values (maturities, paths) with the contract's exposure to rates."""
        return [], []

    def rate_rhos(self, marks: Marks, market: MarketState, exposure: Exposure) -> Floats | float:
        """The sensitivity to each of `Risks.curve_moves`."""
        maturities, values = self.discounted_flows(marks, market, exposure)
        if not len(maturities):
            return 0.0
        years = np.maximum(np.asarray(maturities) - market.time, 0.0)
        weights = np.array([-years * bump.at(years)[:, 0] for bump in marks.risks.curve_moves])
        return product(weights, np.ascontiguousarray(values))

    def partial_vegas(self, marks: Marks, market: MarketState) -> Floats | float:
        """The sensitivity to each of `Risks.volatility_moves`."""
        return 0.0

    def worth(self, before: MarketState, market: MarketState) -> Floats:
        """One unit's value and payout if the market were to move from `before` to `market`."""
        return self.priced(self.marks, market).value

    def notional(self, market: MarketState) -> Floats | float:
        """What the initial margin of one unit is a share of."""
        return market.index

    def traded_value(self, market: MarketState) -> Floats | float:
        """What multiplies the cost of trading one unit."""
        return self.notional(market)

    def financed_value(self, market: MarketState) -> Floats | None:
        """What multiplies the cost of holding one unit for a year, where the market quotes that."""
        return None

    def stale(self, market: MarketState) -> Mask | None:
        """Paths on which the contract no longer hedges and should be replaced early, if any."""
        return None

    def restrike(self, market: MarketState, stale: Mask) -> None:
        raise NotImplementedError

    def _sensitivities(
        self, marks: Marks, market: MarketState, rows: Floats, names: tuple[str, ...], risks: Risks
    ) -> Floats:
        marks = marks if risks == marks.risks else replace(marks, risks=risks)
        found = np.zeros((len(risks.names), len(market.index)))
        if rates := len(risks.curve_moves):
            found[:rates] = self.rate_rhos(marks, market, Exposure(rows, names))
        if len(found) > rates:
            found[rates:] = self.partial_vegas(marks, market)
        return found


def by_bumping(price: Callable[[MarketState], Floats], market: MarketState, moves: list[Move]) -> Floats:
    """The sensitivities of a price that has no formula for them."""
    return np.asarray(([price(move.of_market(market)) for move in moves] - price(market)) / BUMP)


def discounting_greeks(value: Floats, vega: Floats, duration: float) -> dict[str, Floats]:
    """The Greeks in the rate of a payment whose size does not depend on rates."""
    return {"rho": -duration * value, "rate_convexity": duration**2 * value, "vega_rho": -duration * vega}
