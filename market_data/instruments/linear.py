"""The index, its future and its total-return swap."""

from typing import Any

import numpy as np

from market_data.base.arrays import Floats
from market_data.instruments.base import Instrument, Marks
from market_data.instruments.terms import FutureTerms, IndexTerms, TotalReturnSwapTerms
from market_data.pricing.exposure import Exposure
from market_data.pricing.market import MarketState


class Index(Instrument[IndexTerms]):
    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        return Exposure.of(market.index, delta=1.0)


class Future(Instrument[FutureTerms]):
    """Tailed: each move settles the forward's gain in present value."""

    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        duration = marks.discount(market, self.expiry)[1]
        rho = duration * market.index
        return Exposure.of(np.zeros_like(rho), delta=1.0, rho=rho, rate_convexity=-duration * rho)

    def discounted_flows(self, marks: Marks, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        return [self.expiry], [-market.index]

    def worth(self, before: MarketState, market: MarketState) -> Floats:
        then, now = (self.marks.discount(at, self.expiry)[0] for at in (before, market))
        return market.index - before.index / then * now

    def move(self, before: MarketState, after: MarketState) -> None:
        self.payout = self.worth(before, after)
        super().move(before, after)


class TotalReturnSwap(Instrument[TotalReturnSwapTerms]):
    """Its cost is a yearly spread over cash, which is paid on either side."""

    def fix(self, market: MarketState) -> None:
        self.strike, self._financed = market.index, market.index / market.money

    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        return Exposure.of(market.index - self._financed * market.money, delta=1.0)

    def traded_value(self, market: MarketState) -> float:
        return 0.0

    def financed_value(self, market: MarketState) -> Floats:
        return market.index
