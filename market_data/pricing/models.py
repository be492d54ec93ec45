"""The Heston-CIR market model."""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np

from market_data.base.arrays import Complexes, Floats
from market_data.base.settings import Settings, within


class SquareRootProcess(Settings):
    """dx = kappa (theta - x) dt + sigma sqrt(x) dW."""

    initial: float
    kappa: float
    theta: float
    sigma: float

    @property
    def usual(self) -> float:
        """The long-run level, or today's if the process does not revert to one."""
        return self.theta if self.kappa * self.theta > 0 else self.initial

    def memory(self, years: float) -> float:
        """(1 - exp(-kappa t)) / kappa: how much today's level adds to the expected integral."""
        return -math.expm1(-self.kappa * years) / self.kappa if self.kappa > 0 else years

    def expected(self, level: Floats, years: float) -> Floats:
        """The mean after `years`, starting from `level`."""
        decay = math.exp(-self.kappa * years)
        return decay * level + self.theta * (1 - decay)

    def integral(self, level: Floats | float, start: float, end: float) -> Floats | float:
        """The mean integral from `start` to `end` years ahead, starting from `level`."""
        return self.theta * (end - start) + (level - self.theta) * (self.memory(end) - self.memory(start))

    def reach(self, years: float = 10.0, jumps: Sequence[float] = ()) -> tuple[float, float]:
        """Levels that a path stays between, but for about one date in a million."""
        spread = 3.5 * self.sigma * math.sqrt(self.memory(years) / 2)
        levels = (self.initial, self.theta if self.kappa > 0 else self.initial)
        low = max(0.0, math.sqrt(min(levels)) - spread) ** 2 + sum(min(jump, 0) for jump in jumps)
        high = (math.sqrt(max(levels)) + spread) ** 2 + sum(max(jump, 0) for jump in jumps)
        return max(low, 0.0), high


class Variance(SquareRootProcess):
    """Heston variance of the index."""

    initial: Annotated[float, within(0, 1)]
    """Variance today: 0.04 is a volatility of 20%."""
    kappa: Annotated[float, within(0, 50)]
    """Speed of mean reversion, per year."""
    theta: Annotated[float, within(0, 1)]
    """Long-run variance."""
    sigma: Annotated[float, within(0, 3)]
    """Volatility of variance; 0 gives Black-Scholes."""
    rho: Annotated[float, within(-1, 1)] = 0.0
    """Correlation of variance with the index."""


class Rate(SquareRootProcess):
    """CIR short rate, independent of the index and its variance."""

    initial: Annotated[float, within(0, 0.3)]
    """Short rate today, continuously compounded."""
    kappa: Annotated[float, within(0, 20)]
    """Speed of mean reversion, per year."""
    theta: Annotated[float, within(0, 0.3)]
    """Long-run rate."""
    sigma: Annotated[float, within(0, 0.5)]
    """Volatility of the rate; 0 makes it deterministic."""

    def forward(self, years: float) -> float:
        """Today's instantaneous forward rate for so many years ahead."""
        duration = self.bond_terms(years)[1] if years else 0.0
        slope = 1 - self.kappa * duration - (self.sigma * duration) ** 2 / 2
        return self.kappa * self.theta * duration + slope * self.initial

    def yield_volatility(self, years: float) -> float:
        """Of the zero rate for so many years, with r at its usual level."""
        return self.sigma * math.sqrt(self.usual) * self.bond_terms(years)[1] / years

    def bond_terms(self, years: float) -> tuple[float, float]:
        """(a, b) such that a zero-coupon bond costs exp(a - b r). Stays exact as sigma goes to 0."""
        gamma = math.hypot(self.kappa, math.sqrt(2) * self.sigma)
        if gamma == 0:
            return 0.0, years
        memory = -math.expm1(-gamma * years) / gamma
        y = self.sigma**2 * memory / (gamma + self.kappa)
        stretch = -math.log1p(-y) / y if y > 0 else 1.0
        return 2 * self.kappa * self.theta / (gamma + self.kappa) * (memory * stretch - years), memory / (
            1 - y
        )


class Jumps(Settings):
    """At Poisson times the index is multiplied by exp(J), J normal. The drift makes up for their mean."""

    rate: Annotated[float, within(0, 10)]
    """Jumps a year."""
    mean: Annotated[float, within(-1, 1)]
    """The mean of J: -0.15 is a fall of about 14%."""
    volatility: Annotated[float, within(0, 0.5)]
    """The standard deviation of J."""

    @property
    def mean_return(self) -> float:
        """Of the index in one jump."""
        return math.expm1(self.mean + self.volatility**2 / 2)

    @property
    def variance(self) -> float:
        """What jumps add to a year's realised variance."""
        return self.rate * (self.mean**2 + self.volatility**2)

    def growth_rate(self, powers: Complexes, beta: float = 1.0) -> Complexes:
        """What jumps add to the yearly growth in the mean of each power of a fund with this beta."""
        if beta == 1:
            means = np.exp(powers * self.mean + (powers * self.volatility) ** 2 / 2)
        else:
            normal = np.linspace(-7, 7, 2001)
            chance = np.exp(-(normal**2) / 2)
            fund = np.maximum(1 + beta * np.expm1(self.mean + self.volatility * normal), 1e-300)
            means = np.exp(powers[..., None] * np.log(fund)) @ (chance / chance.sum())
        return np.asarray(self.rate * (means - 1 - powers * beta * self.mean_return))


class HestonCIR(Settings):
    """A total-return index with Heston variance, discounted at a CIR short rate."""

    variance: Variance
    """The variance process."""
    rate: Rate
    """The short-rate process."""
    jumps: Jumps | None = None
    """Sudden moves of the index; left out, there are none."""

    def starting_at(self, variance: float, rate: float) -> "HestonCIR":
        """The same model, from another variance and rate today."""
        return HestonCIR(
            variance=self.variance.model_copy(update={"initial": variance}),
            rate=self.rate.model_copy(update={"initial": rate}),
            jumps=self.jumps,
        )

    @property
    def jump_variance(self) -> float:
        return self.jumps.variance if self.jumps else 0.0
