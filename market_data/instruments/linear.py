"""The index, its future and the zero-coupon bond."""

import numpy as np

from market_data.base.arrays import Floats
from market_data.instruments.base import Instrument, Pricer
from market_data.pricing.exposure import DELTA, RATE_CONVEXITY, RHO, Exposure
from market_data.pricing.models import Rate
from market_data.world.paths import MarketState


def discount(rate: Rate, years: float, short_rate: Floats) -> tuple[Floats, float]:
    """The CIR price of 1 in `years`, and its duration in the short rate."""
    level, duration = rate.bond_terms(max(years, 0.0))
    return np.exp(level - duration * short_rate), duration


class Index(Instrument):
    """One unit of the total-return index."""

    def seen_by(self, pricer: Pricer, market: MarketState) -> Exposure:
        return Exposure.of(market.index, {DELTA: 1.0})


class Future(Instrument):
    """Futures on one unit of the index, tailed: each move settles the forward's gain in present value."""

    def seen_by(self, pricer: Pricer, market: MarketState) -> Exposure:
        duration = pricer.model.rate.bond_terms(max(self.expiry - market.time, 0.0))[1]
        rho = duration * market.index
        return Exposure.of(np.zeros_like(rho), {DELTA: 1.0, RHO: rho, RATE_CONVEXITY: -duration * rho})

    def move(self, before: MarketState, after: MarketState) -> None:
        then, now = (
            discount(self.pricer.model.rate, self.expiry - at.time, at.rate)[0] for at in (before, after)
        )
        self.payout = after.index - before.index / then * now
        super().move(before, after)

    def traded_value(self, market: MarketState) -> Floats:
        return market.index


class Bond(Instrument):
    """A zero-coupon bond that pays 1, marked to the observed curve where there is one."""

    def seen_by(self, pricer: Pricer, market: MarketState) -> Exposure:
        years = self.expiry - market.time
        price, duration = discount(pricer.model.rate, years, market.rate)
        if market.zero_yield is not None and years > 0:
            price = np.exp(-years * market.zero_yield(years))
        return Exposure.of(price, {RHO: -duration * price, RATE_CONVEXITY: duration**2 * price})

    def move(self, before: MarketState, after: MarketState) -> None:
        earlier = self.exposure.value
        super().move(before, after)
        if after.zero_yield is not None:
            rate = self.pricer.model.rate
            then, now = (discount(rate, self.expiry - at.time, at.rate)[0] for at in (before, after))
            self.off_model = (self.exposure.value - earlier * now / then) / after.money
