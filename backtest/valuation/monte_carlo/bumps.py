"""Greeks as weighted sums of values at bumped states."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from backtest.liability.contracts import Amounts, Contract
from backtest.valuation.greeks import Position
from market_data.base.arrays import SAME_TIME, Floats
from market_data.pricing.models import HestonCIR

GREEKS = ("delta", "gamma", "vega", "rho")


@dataclass(frozen=True)
class Bumps:
    """Step sizes: in the logarithm of the account, in variance and in the short rate."""

    account: float
    variance: float
    rate: float

    @classmethod
    def suiting(cls, model: HestonCIR, contract: Contract, at: Position) -> "Bumps":
        """As wide as keeps the error of the differences to a few tenths of a percent: wider is less noisy.

        The value has no feature sharper than the fund's spread up to the next contract date, on calm paths.
        """
        years = min(date.time - at.time for date in contract.dates() if date.time > at.time + SAME_TIME)
        heston, fund = model.variance, contract.fund
        variance = heston.theta + (at.variance - heston.theta) * heston.memory(years) / years
        calm = variance / (1 + heston.sigma**2 * heston.memory(years) / max(5 * variance, 1e-6))
        spread = math.sqrt((fund.beta**2 * calm + fund.tracking_error**2) * years)
        return cls(min(max(0.25 * spread, 0.002), 0.1), 0.1 * max(variance, 0.001), 0.002)


@dataclass(frozen=True)
class Stencil:
    """States round a position, and for the value and each Greek their weights."""

    markets: tuple[tuple[float, float, Floats], ...]
    """Variance, rate and the factors on the account that are valued there."""
    weights: dict[str, Floats]

    @classmethod
    def round(cls, at: Position, beta: float, bumps: Bumps, greeks: Collection[str] = GREEKS) -> "Stencil":
        """Five points in the account; three in variance and in the rate, one-sided near zero."""
        steps = [0, -2, -1, 1, 2] if {"delta", "gamma"} & set(greeks) else [0]
        factors = np.exp(bumps.account * np.array(steps))
        markets = [(at.variance, at.rate, factors)]
        terms = {"value": {0: 1.0}}
        for order, greek in enumerate(("delta", "gamma"), start=1):
            if greek in greeks:
                terms[greek] = dict(enumerate(_differences(factors - 1, order) * (beta / at.index) ** order))
        for greek, level, bump in (("vega", at.variance, bumps.variance), ("rho", at.rate, bumps.rate)):
            if greek in greeks:
                moves = bump * np.array([0, 1, -1 if level >= bump else 2])
                first = len(factors) + len(markets) - 1
                terms[greek] = dict(zip((0, first, first + 1), _differences(moves, 1), strict=True))
                for moved in (level + moves[1:]).tolist():
                    variance, rate = (moved, at.rate) if greek == "vega" else (at.variance, moved)
                    markets.append((variance, rate, np.ones(1)))
        states = range(len(factors) + len(markets) - 1)
        weights = {name: np.array([term.get(state, 0.0) for state in states]) for name, term in terms.items()}
        return cls(tuple(markets), weights)


def bumped_amounts(amounts: Amounts, factors: Floats) -> Amounts:
    """A column of all the model points for each factor on the account, one below the other."""
    repeated = amounts.map(lambda amount: np.tile(amount, len(factors))[:, None])
    return repeated.grown(np.repeat(factors, len(amounts.account))[:, None])


def _differences(moves: Floats, order: int) -> Floats:
    """Weights for the derivative at 0 of the polynomial through these points."""
    unit = np.abs(moves).max()
    inverse = np.linalg.inv(np.vander(moves / unit, increasing=True))
    return np.asarray(inverse[order] * math.factorial(order) / unit**order)
