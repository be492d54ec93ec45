"""The main index, and futures and total-return swaps on any index."""

from typing import Any, TypeVar

import numpy as np

from market_data.base.arrays import Floats
from market_data.instruments.base import Instrument, Marks
from market_data.instruments.terms import FutureTerms, IndexTerms, LinearTerms, TotalReturnSwapTerms
from market_data.pricing.exposure import Exposure, dollar_delta
from market_data.pricing.market import MAIN, MarketState

Linear = TypeVar("Linear", bound=LinearTerms)


class Index(Instrument[IndexTerms]):
    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        return Exposure.of(market.index, delta=1.0)


class _OnAnyIndex(Instrument[Linear]):
    """One unit of its underlying, less what finances it."""

    def level(self, market: MarketState) -> Floats:
        return market.level(self.terms.underlying)

    def less_financing(self, marks: Marks, market: MarketState, value: Floats, **in_rate: Floats) -> Exposure:
        """With the Greeks of the underlying. `in_rate` are those of the financing."""
        name = self.terms.underlying
        if name == MAIN:
            return Exposure.of(value, delta=1.0, **in_rate)
        index, level = marks.indices[name], self.level(market)
        if index.duration:
            duration = marks.duration(index.duration)
            in_rate["rho"] = in_rate.get("rho", 0.0) - duration * level
            in_rate["rate_convexity"] = in_rate.get("rate_convexity", 0.0) + duration**2 * level
        return Exposure.of(
            value, delta=index.beta * level / market.index, **in_rate, **{dollar_delta(name): level}
        )

    def discounted_flows(self, marks: Marks, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        years = marks.indices[self.terms.underlying].duration
        return ([market.time + years], [self.level(market)]) if years else ([], [])

    def notional(self, market: MarketState) -> Floats:
        return self.level(market)


class Future(_OnAnyIndex[FutureTerms]):
    """Tailed: each move settles the forward's gain in present value."""

    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        duration = marks.discount(market, self.expiry)[1]
        rho = duration * self.level(market)
        return self.less_financing(marks, market, np.zeros_like(rho), rho=rho, rate_convexity=-duration * rho)

    def discounted_flows(self, marks: Marks, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        maturities, values = super().discounted_flows(marks, market, exposure)
        return [*maturities, self.expiry], [*values, -self.level(market)]

    def worth(self, before: MarketState, market: MarketState) -> Floats:
        then, now = (self.marks.discount(at, self.expiry)[0] for at in (before, market))
        return self.level(market) - self.level(before) / then * now

    def move(self, before: MarketState, after: MarketState) -> None:
        self.payout = self.worth(before, after)
        super().move(before, after)


class TotalReturnSwap(_OnAnyIndex[TotalReturnSwapTerms]):
    """Its cost is a yearly spread over cash, which is paid on either side."""

    def fix(self, market: MarketState) -> None:
        self.strike, self._financed = self.level(market), self.level(market) / market.money

    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        return self.less_financing(marks, market, self.level(market) - self._financed * market.money)

    def traded_value(self, market: MarketState) -> float:
        return 0.0

    def financed_value(self, market: MarketState) -> Floats:
        return self.level(market)
