"""What every hedge instrument offers the engine."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from market_data.base.arrays import Floats, Mask
from market_data.pricing.exposure import Exposure
from market_data.pricing.grid.table import SplineTable
from market_data.pricing.models import HestonCIR
from market_data.world.paths import MarketState


@dataclass(eq=False)
class Pricer:
    """A model as it is used to price instruments: the market's own, or a hedger's."""

    model: HestonCIR
    constant_variance: float | None = None
    """Stands in for the market's variance, for a hedger who believes in Black-Scholes."""
    puts: dict[str, SplineTable] = field(default_factory=dict)
    """The surface of each put that is traded, by instrument name."""

    def variance(self, market: MarketState) -> Floats:
        if self.constant_variance is None:
            return market.variance
        return np.full_like(market.variance, self.constant_variance)


class Instrument(ABC):
    """The contract on offer on each path of a chunk. All strategies trade the same one."""

    exposure: Exposure
    """Price and Greeks of one unit."""
    payout: Floats | None = None
    """Cash that one unit received in the last move."""
    off_model: Floats | None = None
    """Of one unit's discounted gain in the last move, the part that the model's prices do not show."""

    def __init__(self, pricer: Pricer) -> None:
        self.pricer = pricer
        self.expiry = 0.0

    def renew(self, market: MarketState, expiry: float) -> None:
        """Replaces the contract with a new one."""
        self.expiry = expiry
        self.exposure = self.seen_by(self.pricer, market)

    def move(self, before: MarketState, after: MarketState) -> None:
        self.exposure = self.seen_by(self.pricer, after)

    @abstractmethod
    def seen_by(self, pricer: Pricer, market: MarketState) -> Exposure:
        """Value and Greeks of one unit in this pricer's model."""

    def traded_value(self, market: MarketState) -> Floats:
        """What the transaction cost of one unit is a share of."""
        return self.exposure.value

    def stale(self, market: MarketState) -> Mask | None:
        """Paths on which the contract no longer hedges and should be replaced early, if any."""
        return None

    def restrike(self, market: MarketState, stale: Mask) -> None:
        raise NotImplementedError
