"""What every hedge instrument offers the engine."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from market_data.base.arrays import Floats, Mask
from market_data.instruments.pricer import Pricer
from market_data.instruments.terms import Terms
from market_data.pricing.exposure import Exposure, TermGreeks
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.lookup import product
from market_data.world.paths import MarketState

T = TypeVar("T", bound=Terms)

BUMP = 1e-6


class Instrument(ABC, Generic[T]):
    """One contract on each path of a chunk, struck when it is made. All strategies trade the same one."""

    exposure: Exposure
    """Price and Greeks of one unit."""
    payout: Floats | None = None
    """Cash that one unit received in the last move."""
    strike: Floats | float = 0.0
    """Or a swap's fixed rate."""

    def __init__(self, name: str, terms: T, pricer: Pricer, market: MarketState, expiry: float) -> None:
        self.name, self.terms, self.pricer, self.expiry = name, terms, pricer, expiry
        self.fix(market)
        self.exposure = self.seen_by(pricer, market)

    def fix(self, market: MarketState) -> None:
        """Sets what the contract keeps from the date that it is struck on."""

    def move(self, before: MarketState, after: MarketState) -> None:
        self.exposure = self.seen_by(self.pricer, after)

    def seen_by(self, pricer: Pricer, market: MarketState) -> Exposure:
        """Value and Greeks of one unit in this pricer's model."""
        return self.with_term_greeks(self.priced(pricer, market), pricer, market)

    def with_term_greeks(self, exposure: Exposure, pricer: Pricer, market: MarketState) -> Exposure:
        # The contract may move on before these are read, and must not keep its old exposures alive.
        now = object.__new__(type(self))
        vars(now).update(vars(self), exposure=None)
        return exposure.with_term_greeks(
            partial(now._term_greeks, pricer, market, exposure.rows, exposure.layout)
        )

    @abstractmethod
    def priced(self, pricer: Pricer, market: MarketState) -> Exposure:
        """Value and Greeks in the index, v and r."""

    def discounted_flows(self, pricer: Pricer, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        """Maturities, and the present values (maturities, paths) with the contract's exposure to rates."""
        return [], []

    def rate_rhos(self, pricer: Pricer, market: MarketState, exposure: Exposure) -> Floats | float:
        """Parallel rho, then each key-rate rho."""
        maturities, values = self.discounted_flows(pricer, market, exposure)
        if not len(maturities):
            return 0.0
        years = np.maximum(np.asarray(maturities) - market.time, 0.0)
        weights = np.array([-years * bump.at(years)[:, 0] for bump in pricer.tenors.rate_bumps()])
        return product(weights, np.ascontiguousarray(values))

    def partial_vegas(self, pricer: Pricer, market: MarketState) -> Floats | float:
        """Shape (tenors, paths)."""
        return 0.0

    def worth(self, before: MarketState, market: MarketState) -> Floats:
        """One unit's value and payout if the market were to move from `before` to `market`."""
        return self.priced(self.pricer, market).value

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

    def _term_greeks(
        self, pricer: Pricer, market: MarketState, rows: Floats, layout: tuple[int, ...]
    ) -> TermGreeks:
        rates = 1 + len(pricer.tenors.key_rates)
        found = np.zeros((rates + len(pricer.tenors.volatilities), len(market.index)))
        found[:rates] = self.rate_rhos(pricer, market, Exposure(rows, layout))
        if pricer.tenors.volatilities:
            found[rates:] = self.partial_vegas(pricer, market)
        return TermGreeks.split(found, rates - 1)


def on_fit(market: MarketState, fitted: FittedModel) -> MarketState:
    """The same date on other term structures."""
    return replace(market, quotes=fitted)
