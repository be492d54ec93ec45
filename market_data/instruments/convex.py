"""The instruments that carry vega and gamma: puts and the variance swap."""

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Mask
from market_data.instruments.base import Instrument, Pricer
from market_data.instruments.linear import discount
from market_data.instruments.terms import PutTerms
from market_data.pricing.exposure import GAMMA, RATE_CONVEXITY, RHO, VEGA, VEGA_RHO, Exposure
from market_data.pricing.grid.put import put_exposure
from market_data.world.paths import MarketState


class Put(Instrument):
    """A European put on one unit of the index, marked to model."""

    def __init__(self, pricer: Pricer, name: str, terms: PutTerms) -> None:
        super().__init__(pricer)
        self._name, self._terms = name, terms

    def renew(self, market: MarketState, expiry: float) -> None:
        self._strike = self._terms.moneyness * market.index
        super().renew(market, expiry)
        self._least_vega = self._terms.restrike_below * self.exposure.vega

    def seen_by(self, pricer: Pricer, market: MarketState) -> Exposure:
        return self._priced(pricer, market, slice(None))

    def stale(self, market: MarketState) -> Mask | None:
        if not self._terms.restrike_below or self.expiry < market.time + SAME_TIME:
            return None
        stale = self.exposure.vega < self._least_vega
        return stale if stale.any() else None

    def restrike(self, market: MarketState, stale: Mask) -> None:
        paths = np.flatnonzero(stale)
        self._strike[paths] = self._terms.moneyness * market.index[paths]
        fresh = self._priced(self.pricer, market, paths)
        self._least_vega[paths] = self._terms.restrike_below * fresh.vega
        self.exposure.overwrite(paths, fresh)

    def traded_value(self, market: MarketState) -> Floats:
        return np.maximum(self.exposure.value, 0.0)

    def _priced(self, pricer: Pricer, market: MarketState, paths: slice | np.ndarray) -> Exposure:
        state = (self._strike, market.index, pricer.variance(market), market.rate)
        return put_exposure(
            pricer.puts[self._name], self.expiry - market.time, *(array[paths] for array in state)
        )


class VarianceSwap(Instrument):
    """Pays S0 (realised - strike) / tenor at expiry, S0 being the index when it was struck at no cost.

    Each excess return R adds 2 (R - ln(1 + R)) to realised variance: R^2 to leading order, with a
    mean that is exactly the integrated variance however long the step.
    """

    def renew(self, market: MarketState, expiry: float) -> None:
        self.expiry = expiry
        self._notional = market.index / (expiry - market.time)
        self._realised_less_strike = -self._still_to_come(self.pricer, market)
        super().renew(market, expiry)

    def move(self, before: MarketState, after: MarketState) -> None:
        excess = after.index / before.index * before.money / after.money - 1
        self._realised_less_strike += 2 * (excess - np.log1p(excess))
        super().move(before, after)

    def seen_by(self, pricer: Pricer, market: MarketState) -> Exposure:
        years = max(self.expiry - market.time, 0.0)
        bond, duration = discount(pricer.model.rate, years, market.rate)
        weight = self._notional * bond
        value = weight * (self._realised_less_strike + self._still_to_come(pricer, market))
        vega = weight * pricer.model.variance.memory(years)
        in_rate = {RHO: -duration * value, RATE_CONVEXITY: duration**2 * value, VEGA_RHO: -duration * vega}
        return Exposure.of(value, {VEGA: vega, GAMMA: 2 * weight / market.index**2, **in_rate})

    def traded_value(self, market: MarketState) -> Floats:
        return self._notional * self._still_to_come(self.pricer, market)

    def _still_to_come(self, pricer: Pricer, market: MarketState) -> Floats:
        heston, years = pricer.model.variance, max(self.expiry - market.time, 0.0)
        return heston.theta * years + (pricer.variance(market) - heston.theta) * heston.memory(years)
