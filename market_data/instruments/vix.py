"""Futures and options on the VIX: the model's 30-day variance-swap volatility, in points."""

from functools import partial
from typing import Any, TypeVar

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats
from market_data.instruments.base import Instrument, Marks, by_bumping, discounting_greeks
from market_data.instruments.terms import VixFutureTerms, VixOptionTerms, VixTerms
from market_data.pricing.exposure import Exposure, Move
from market_data.pricing.market import MarketState
from market_data.pricing.vix import vix_calls
from market_data.world.history.settings import VIX_YEARS

T = TypeVar("T", bound=VixTerms)

_POINTS = 100.0


class _Vix(Instrument[T]):
    def calls(self, marks: Marks, market: MarketState, strike: Floats | float) -> Floats:
        """As `VixCalls.at`, in points."""
        heston, variance, window = (
            marks.model.variance,
            marks.variance(market),
            (self.expiry, self.expiry + VIX_YEARS),
        )
        b = heston.memory(VIX_YEARS) / VIX_YEARS
        # A path's own scale multiplies the jumps' small share too, as one table must serve all paths.
        a = heston.theta * (1 - b) + marks.model.jump_variance / float(
            marks.fit(market.terms.common).mean_scale(*window)
        )
        size = _POINTS * np.sqrt(marks.fitted(market).mean_scale(*window))
        if (years := round(self.expiry - market.time, 9)) > SAME_TIME:
            return np.asarray(size * vix_calls(heston, years, a, b).at(variance, strike / size))
        return np.outer([1, 0, 0], np.maximum(size * np.sqrt(a + b * variance) - strike, 0.0))

    def level(self, marks: Marks, market: MarketState) -> Floats:
        """What a partial vega is the slope of."""
        return self.priced(marks, market).value

    def partial_vegas(self, marks: Marks, market: MarketState) -> Floats:
        spans = marks.risks.volatility_moves(marks.fitted(market), market.time, marks.variance(market))
        return by_bumping(partial(self.level, marks), market, [Move(scale=scale) for scale in spans])

    def notional(self, market: MarketState) -> Floats:
        """The futures price."""
        return np.asarray(self.calls(self.marks, market, 0.0)[0])

    def traded_value(self, market: MarketState) -> float:
        return _POINTS


class VixFuture(_Vix[VixFutureTerms]):
    """As rates are independent of variance, the futures price is the mean VIX at expiry."""

    def fix(self, market: MarketState) -> None:
        self.strike = self._settled_at = self.notional(market)

    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        price, vega, vomma = self.calls(marks, market, 0.0)
        return Exposure.of(0 * price, vega=vega, vomma=vomma)

    def level(self, marks: Marks, market: MarketState) -> Floats:
        return np.asarray(self.calls(marks, market, 0.0)[0])

    def worth(self, before: MarketState, market: MarketState) -> Floats:
        return self.notional(market) - self._settled_at

    def move(self, before: MarketState, after: MarketState) -> None:
        self.payout = self.worth(before, after)
        self._settled_at = self._settled_at + self.payout
        super().move(before, after)


class VixOption(_Vix[VixOptionTerms]):
    def fix(self, market: MarketState) -> None:
        self.strike = self.terms.moneyness * self.notional(market)

    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        rows = self.calls(marks, market, self.strike)
        if self.terms.kind == "put":
            rows -= self.calls(marks, market, 0.0)
            rows[0] += self.strike
        rows[0] = np.maximum(rows[0], 0.0)
        bond, duration = marks.discount(market, self.expiry)
        value, vega, vomma = bond * rows
        return Exposure.of(value, vega=vega, vomma=vomma, **discounting_greeks(value, vega, duration))

    def discounted_flows(self, marks: Marks, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        return [self.expiry], [exposure.value]
