"""The policyholders' fund: its weights in the indices, what values it, and how it grows along paths."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from backtest.liability.contracts import Fund
from market_data.base.arrays import Floats, Ints
from market_data.base.settings import ByName
from market_data.pricing.exposure import Risks
from market_data.pricing.indices import Indices
from market_data.pricing.market import MAIN, MarketState
from market_data.pricing.models import Rate
from market_data.pricing.options import FundRisks


@dataclass(frozen=True)
class Holding:
    """A fund that a cohort's accounts hold, and that may have prices of its own."""

    name: str
    """On history, it follows the prices that `MarketState.funds` has under this name, if there are any."""
    share: float
    fund: Fund


class Draw(NamedTuple):
    """One source of tracking error. Accounts move together as far as they draw the same numbers."""

    number: int = 0
    weight: float = 1.0
    """Its volatility as a share of the tracking error. The squares of an account's weights add up to 1."""
    beside_prices: float = 0.0
    """The weight where the holdings follow their prices, and only the other funds' errors are drawn."""


ONE_DRAW = (Draw(),)
"""A single contract's."""


@dataclass(frozen=True)
class FundMix:
    """Indices at constant weights, with the rest in cash, and the managers' tracking error on top."""

    weights: Mapping[str, float]
    tracking_error: float
    indices: Indices
    holdings: tuple[Holding, ...]
    draws: tuple[Draw, ...] = ONE_DRAW

    @classmethod
    def of(
        cls,
        fund: Fund,
        indices: Indices | None = None,
        holdings: Sequence[Holding] = (),
        draws: tuple[Draw, ...] = ONE_DRAW,
    ) -> "FundMix":
        held = tuple(holdings) or (Holding("", 1.0, fund),)
        return cls(fund.weights, fund.tracking_error, indices or Indices(), held, draws)

    @cached_property
    def beta(self) -> float:
        return sum((weight * self.indices[name].beta for name, weight in self.weights.items()), 0.0)

    @cached_property
    def other_weights(self) -> Floats:
        """In each index beside the main one."""
        return np.array([self.weights.get(name, 0.0) for name in self.indices.names])

    @cached_property
    def index_variance(self) -> float:
        """What the indices' tracking errors add to its yearly variance."""
        return max(float(self.other_weights @ self.indices.covariance @ self.other_weights), 0.0)

    @property
    def volatility(self) -> float:
        """All that is independent of the market."""
        return math.hypot(math.sqrt(self.index_variance), self.tracking_error)

    @cached_property
    def bonds(self) -> tuple[tuple[float, float], ...]:
        """The years to run of each zero-coupon bond that it holds, and the bond's weight."""
        pairs = zip(self.indices.durations.tolist(), self.other_weights.tolist(), strict=True)
        return tuple((years, weight) for years, weight in pairs if years and weight)

    def loading(self, rate: Rate) -> float:
        """The share that it loses per unit rise in r."""
        return sum((weight * rate.bond_terms(years)[1] for years, weight in self.bonds), 0.0)

    def for_valuation(self, rate: Rate) -> FundRisks:
        return self.beta, self.volatility, self.loading(rate)

    def losses(self, risks: Risks) -> Floats:
        """The share that it loses per unit of each of these risks."""
        found = np.zeros(len(risks.names))
        for years, weight in self.bonds:
            for row, move in enumerate(risks.curve_moves):
                found[row] += weight * years * move.at(np.array([years]))[0, 0]
        return found

    def after_rate_move(self, rate: Rate, move: float) -> float:
        """Its growth when r jumps by this much."""
        return 1 + sum(weight * math.expm1(-rate.bond_terms(years)[1] * move) for years, weight in self.bonds)

    def changed(self, beta: float | None, tracking_error: float | None) -> "FundMix":
        """With either replaced. The weight in the main index makes up the beta."""
        weights = self.weights
        if beta is not None:
            others = self.other_weights @ self.indices.betas
            weights = ByName({**weights, MAIN: beta - float(others)})
        error = self.tracking_error if tracking_error is None else tracking_error
        return replace(self, weights=weights, tracking_error=error)

    def growth(self, before: MarketState, after: MarketState) -> Floats:
        """What the indices give it, with its weights restored at the step's start."""
        return mix_growth(self.weights, before, after)

    def actual_growth(
        self, before: MarketState, after: MarketState, seed: int, paths: Ints, step: int
    ) -> Floats:
        """With what the managers add: observed where there are prices, and else drawn."""
        growth, years = self.growth(before, after), after.time - before.time
        priced = [holding for holding in self.holdings if holding.name in after.funds]
        for holding in priced:
            actual = after.funds[holding.name] / before.funds[holding.name]
            growth = growth + holding.share * (actual - mix_growth(holding.fund.weights, before, after))
        for draw in self.draws:
            if error := self.tracking_error * (draw.beside_prices if priced else draw.weight):
                growth = growth * tracking_growth(error, years, seed, paths, step, draw.number)
        return growth

    def departs(self, booked: "FundMix", market: MarketState) -> bool:
        """Whether it grows otherwise than its booked weights give, or than it is priced to."""
        priced = any(holding.name in market.funds for holding in self.holdings)
        return priced or bool(self.tracking_error or booked.tracking_error) or self.weights != booked.weights


def mix_growth(weights: Mapping[str, float], before: MarketState, after: MarketState) -> Floats:
    if weights == {MAIN: 1.0}:
        return after.index / before.index
    growth = (1 - sum(weights.values())) * after.money / before.money
    for name, weight in weights.items():
        growth += weight * (after.level(name) / before.level(name))
    return np.maximum(growth, 0.0, out=growth)


def tracking_growth(
    tracking_error: float, years: float, seed: int, paths: Ints, step: int, draw: int = 0
) -> Floats:
    """Growth that is independent of the market; its mean is 1."""
    from market_data.base.draws import Risk, normals, uniforms  # Numba is slow to import

    spread = tracking_error * math.sqrt(years)
    return np.exp(spread * normals(uniforms(seed, Risk.FUND, paths, step, draw)[0]) - spread**2 / 2)
