"""What every hedge instrument offers the engine."""

from abc import ABC, abstractmethod
from copy import copy
from functools import partial

import numpy as np

from market_data.base.arrays import Floats, Mask
from market_data.instruments.pricer import Pricer
from market_data.pricing.exposure import Exposure, TermGreeks
from market_data.world.paths import MarketState


class Instrument(ABC):
    """The contract on offer on each path of a chunk. All strategies trade the same one."""

    exposure: Exposure
    """Price and Greeks of one unit."""
    payout: Floats | None = None
    """Cash that one unit received in the last move."""

    def __init__(self, pricer: Pricer) -> None:
        self.pricer = pricer
        self.expiry = 0.0

    def renew(self, market: MarketState, expiry: float) -> None:
        """Replaces the contract with a new one."""
        self.expiry = expiry
        self.exposure = self.seen_by(self.pricer, market)

    def move(self, before: MarketState, after: MarketState) -> None:
        self.exposure = self.seen_by(self.pricer, after)

    def seen_by(self, pricer: Pricer, market: MarketState) -> Exposure:
        """Value and Greeks of one unit in this pricer's model."""
        exposure = self.priced(pricer, market)
        # The contract may be replaced before these are read, and must not keep its old exposures alive.
        terms = copy(self)
        vars(terms).pop("exposure", None)
        return exposure.with_term_greeks(
            partial(terms._term_greeks, pricer, market, exposure.rows, exposure.layout)
        )

    @abstractmethod
    def priced(self, pricer: Pricer, market: MarketState) -> Exposure:
        """Value and Greeks in the index, v and r."""

    def curve_exposures(self, market: MarketState, exposure: Exposure) -> list[tuple[float, Floats]]:
        """Maturities, each with the value's derivative in the zero rate times the years to it."""
        return []

    def partial_vegas(self, pricer: Pricer, market: MarketState) -> Floats | float:
        """Shape (tenors, paths)."""
        return 0.0

    def worth(self, before: MarketState, market: MarketState) -> Floats:
        """One unit's value and payout if the market were to move from `before` to `market`."""
        return self.priced(self.pricer, market).value

    def traded_value(self, market: MarketState) -> Floats:
        """What the transaction cost of one unit is a share of."""
        return self.exposure.value

    def stale(self, market: MarketState) -> Mask | None:
        """Paths on which the contract no longer hedges and should be replaced early, if any."""
        return None

    def restrike(self, market: MarketState, stale: Mask) -> None:
        raise NotImplementedError

    def _term_greeks(
        self, pricer: Pricer, market: MarketState, rows: Floats, layout: tuple[int, ...]
    ) -> TermGreeks:
        bumps = pricer.tenors.rate_bumps()
        found = np.zeros((len(bumps) + len(pricer.tenors.volatilities), len(market.index)))
        for maturity, exposure in self.curve_exposures(market, Exposure(rows, layout)):
            years = np.array([max(maturity - market.time, 0.0)])
            found[: len(bumps)] += np.vstack([years * bump.at(years) for bump in bumps]) * exposure
        if pricer.tenors.volatilities:
            found[len(bumps) :] = self.partial_vegas(pricer, market)
        return TermGreeks.split(found, len(pricer.tenors.key_rates))
