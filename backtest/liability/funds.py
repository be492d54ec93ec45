"""The policyholders' fund: its weights in the indices, what values it, and how it grows along paths."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from backtest.liability.contracts import Fund
from market_data.base.arrays import Floats, Ints
from market_data.base.draws import Risk, normals, uniforms
from market_data.base.settings import ByName
from market_data.pricing.exposure import Risks
from market_data.pricing.indices import Indices
from market_data.pricing.market import MAIN, MarketState
from market_data.pricing.models import Rate
from market_data.pricing.options import FundRisks


@dataclass(frozen=True)
class Holding:
    """A named fund that a cohort's accounts hold."""

    name: str
    """On history, it follows the prices that `MarketState.funds` has under this name, if there are any."""
    share: float
    fund: Fund
    draw: int = 0
    """Funds with the same number have the same tracking error. A single contract's has 0."""


@dataclass(frozen=True)
class FundMix:
    """Indices at constant weights, with the rest in cash, and the managers' tracking error on top."""

    weights: Mapping[str, float]
    tracking_error: float
    indices: Indices
    holdings: tuple[Holding, ...]

    @classmethod
    def of(cls, fund: Fund, indices: Indices | None = None, holdings: Sequence[Holding] = ()) -> "FundMix":
        held = tuple(holdings) or (Holding("", 1.0, fund),)
        return cls(fund.weights, fund.tracking_error, indices or Indices(), held)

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
        growth, drawn = self.growth(before, after), defaultdict[int, float](float)
        for holding, error in zip(self.holdings, self._errors, strict=True):
            if holding.name in after.funds:
                actual = after.funds[holding.name] / before.funds[holding.name]
                growth = growth + holding.share * (actual - mix_growth(holding.fund.weights, before, after))
            elif error:
                drawn[holding.draw] += error
        for draw, error in drawn.items():
            growth = growth * tracking_growth(error, after.time - before.time, seed, paths, step, draw)
        return growth

    def departs(self, booked: "FundMix", market: MarketState) -> bool:
        """Whether it grows otherwise than its booked weights give, or than it is priced to."""
        priced = any(holding.name in market.funds for holding in self.holdings)
        return priced or bool(self.tracking_error or booked.tracking_error) or self.weights != booked.weights

    @cached_property
    def _errors(self) -> list[float]:
        """Each holding's part of the tracking error."""
        parts = [holding.share * holding.fund.tracking_error for holding in self.holdings]
        parts = parts if any(parts) else [holding.share for holding in self.holdings]
        total = float(np.linalg.norm(np.bincount([holding.draw for holding in self.holdings], parts)))
        return [self.tracking_error * (part / total) if part else 0.0 for part in parts]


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
    spread = tracking_error * math.sqrt(years)
    return np.exp(spread * normals(uniforms(seed, Risk.FUND, paths, step, draw)[0]) - spread**2 / 2)
