"""The index, its future and the zero-coupon bond."""

import numpy as np

from market_data.base.arrays import Floats
from market_data.instruments.base import Instrument
from market_data.instruments.pricer import Pricer
from market_data.pricing.exposure import DELTA, RATE_CONVEXITY, RHO, Exposure
from market_data.world.paths import MarketState


class Index(Instrument):
    """One unit of the total-return index."""

    def priced(self, pricer: Pricer, market: MarketState) -> Exposure:
        return Exposure.of(market.index, {DELTA: 1.0})


class Future(Instrument):
    """Futures on one unit of the index, tailed: each move settles the forward's gain in present value."""

    def priced(self, pricer: Pricer, market: MarketState) -> Exposure:
        duration = pricer.discount(market, self.expiry)[1]
        rho = duration * market.index
        return Exposure.of(np.zeros_like(rho), {DELTA: 1.0, RHO: rho, RATE_CONVEXITY: -duration * rho})

    def curve_exposures(self, market: MarketState, exposure: Exposure) -> list[tuple[float, Floats]]:
        return [(self.expiry, market.index)]

    def worth(self, before: MarketState, market: MarketState) -> Floats:
        then, now = (self.pricer.discount(at, self.expiry)[0] for at in (before, market))
        return market.index - before.index / then * now

    def move(self, before: MarketState, after: MarketState) -> None:
        self.payout = self.worth(before, after)
        super().move(before, after)

    def traded_value(self, market: MarketState) -> Floats:
        return market.index


class Bond(Instrument):
    """A zero-coupon bond that pays 1."""

    def priced(self, pricer: Pricer, market: MarketState) -> Exposure:
        price, duration = pricer.discount(market, self.expiry)
        return Exposure.of(price, {RHO: -duration * price, RATE_CONVEXITY: duration**2 * price})

    def curve_exposures(self, market: MarketState, exposure: Exposure) -> list[tuple[float, Floats]]:
        return [(self.expiry, -exposure.value)]
