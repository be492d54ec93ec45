"""Futures and options on the VIX: the model's 30-day variance-swap volatility, in points."""

from typing import Any, TypeVar

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats
from market_data.instruments.base import BUMP, Instrument, on_fit
from market_data.instruments.pricer import Pricer
from market_data.instruments.terms import VixFutureTerms, VixOptionTerms, VixTerms
from market_data.pricing.exposure import RATE_CONVEXITY, RHO, VEGA, VEGA_RHO, VOMMA, Exposure
from market_data.pricing.vix import vix_calls
from market_data.world.history.settings import VIX_YEARS
from market_data.world.paths import MarketState

T = TypeVar("T", bound=VixTerms)

_POINTS = 100.0


class _Vix(Instrument[T]):
    def calls(self, pricer: Pricer, market: MarketState, strike: Floats | float) -> Floats:
        """As `VixCalls.at`, in points."""
        heston, variance, window = (
            pricer.model.variance,
            pricer.variance(market),
            (self.expiry, self.expiry + VIX_YEARS),
        )
        b = heston.memory(VIX_YEARS) / VIX_YEARS
        # A path's own scale multiplies the jumps' small share too, as one table must serve all paths.
        a = heston.theta * (1 - b) + pricer.model.jump_variance / float(
            pricer.fits[market.regime].mean_scale(*window)
        )
        size = _POINTS * np.sqrt(pricer.fitted(market).mean_scale(*window))
        if (years := round(self.expiry - market.time, 9)) > SAME_TIME:
            return np.asarray(size * vix_calls(heston, years, a, b).at(variance, strike / size))
        return np.outer([1, 0, 0], np.maximum(size * np.sqrt(a + b * variance) - strike, 0.0))

    def level(self, pricer: Pricer, market: MarketState) -> Floats:
        """What a partial vega is the slope of."""
        return self.priced(pricer, market).value

    def partial_vegas(self, pricer: Pricer, market: MarketState) -> Floats:
        fitted = pricer.fitted(market)
        bumps = fitted.volatility_bumps(pricer.tenors.volatilities, market.time, pricer.variance(market))
        moved = [self.level(pricer, on_fit(market, fitted.scaled(bump, BUMP))) for bump in bumps]
        return np.asarray((moved - self.level(pricer, market)) / BUMP)

    def notional(self, market: MarketState) -> Floats:
        """The futures price."""
        return np.asarray(self.calls(self.pricer, market, 0.0)[0])

    def traded_value(self, market: MarketState) -> float:
        return _POINTS


class VixFuture(_Vix[VixFutureTerms]):
    """As rates are independent of variance, the futures price is the mean VIX at expiry."""

    def fix(self, market: MarketState) -> None:
        self.strike = self._settled_at = self.notional(market)

    def priced(self, pricer: Pricer, market: MarketState) -> Exposure:
        price, vega, vomma = self.calls(pricer, market, 0.0)
        return Exposure.of(0 * price, {VEGA: vega, VOMMA: vomma})

    def level(self, pricer: Pricer, market: MarketState) -> Floats:
        return np.asarray(self.calls(pricer, market, 0.0)[0])

    def worth(self, before: MarketState, market: MarketState) -> Floats:
        return self.notional(market) - self._settled_at

    def move(self, before: MarketState, after: MarketState) -> None:
        self.payout = self.worth(before, after)
        self._settled_at = self._settled_at + self.payout
        super().move(before, after)


class VixOption(_Vix[VixOptionTerms]):
    def fix(self, market: MarketState) -> None:
        self.strike = self.terms.moneyness * self.notional(market)

    def priced(self, pricer: Pricer, market: MarketState) -> Exposure:
        rows = self.calls(pricer, market, self.strike)
        if self.terms.kind == "put":
            rows -= self.calls(pricer, market, 0.0)
            rows[0] += self.strike
        rows[0] = np.maximum(rows[0], 0.0)
        bond, duration = pricer.discount(market, self.expiry)
        value, vega, vomma = bond * rows
        in_rate = {RHO: -duration * value, RATE_CONVEXITY: duration**2 * value, VEGA_RHO: -duration * vega}
        return Exposure.of(value, {VEGA: vega, VOMMA: vomma, **in_rate})

    def discounted_flows(self, pricer: Pricer, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        return [self.expiry], [exposure.value]
