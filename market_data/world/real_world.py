"""The study's `[market.real_world]`: how simulated paths differ from the model that prices."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from market_data.base.arrays import Floats
from market_data.base.settings import Settings, within
from market_data.pricing.models import HestonCIR
from market_data.world.history.settings import VIX_YEARS
from market_data.world.today import TenorList, check_paired

Correlation = Annotated[float, within(-1, 1)]

PRESETS: dict[str, dict[str, Any]] = {
    "us": {
        "curve": {
            "tenors": [0.25, 5.0, 30.0],
            "speeds": [0.015, 0.25, 1.2],
            "volatilities": [0.00673, 0.00844, 0.00916],
            "correlations": [0.166, 0.0923, 0.713],
            "equity_correlation": 0.241,
        },
        "volatility": {
            "tenors": [VIX_YEARS, 0.5],
            "floor": 0.0886,
            "speeds": [1.86, 27.7],
            "volatilities": [1.42, 0.557],
            "correlations": [0.891],
            "equity_correlations": [-0.75, -0.801],
            "after_jump": [2.12, 1.47],
            "premiums": [0.351, 0.604],
            "long_run": 0.243,
        },
        "jumps": {"rate": 0.55, "mean": -0.0867, "volatility": 0.0487},
    }
}
"""What `gimmel calibrate history` gives on the files and the period that the manual names."""


def memory(speeds: Floats, years: Floats | float) -> Floats:
    """(1 - exp(-k T)) / k: how much of today's level a factor with speed k carries into its integral."""
    return np.asarray(-np.expm1(-speeds * years) / speeds)


def loadings(speeds: Floats, tenors: Floats) -> Floats:
    """How far each factor moves the average over each tenor: shape (tenors, factors)."""
    return memory(speeds, tenors[:, None]) / tenors[:, None]


class Factors(Settings):
    """A term structure that Gaussian factors move. It is given by how it moves at one tenor per factor."""

    tenors: Annotated[TenorList, Field(max_length=4)]
    """The maturities, in years, that the lists below describe."""
    speeds: tuple[Annotated[float, within(0.001, 50)], ...]
    """Each factor's speed of mean reversion, per year. A slow one moves all maturities alike."""
    volatilities: tuple[float, ...]
    correlations: tuple[Correlation, ...] = ()
    """Of the moves at each pair of tenors: first with second, first with third, second with third."""

    @property
    def covariance(self) -> Floats:
        """Of the factors, per year."""
        inverse = self.to_factors
        return np.asarray(
            inverse @ (np.outer(self.volatilities, self.volatilities) * self._matrix) @ inverse.T
        )

    @property
    def to_factors(self) -> Floats:
        """Turns moves at the tenors into moves of the factors."""
        return np.asarray(np.linalg.inv(loadings(np.array(self.speeds), np.array(self.tenors))), np.float64)

    @property
    def _matrix(self) -> Floats:
        upper = np.zeros((len(self.tenors),) * 2)
        upper[np.triu_indices(len(upper), 1)] = self.correlations
        return np.eye(len(upper)) + upper + upper.T

    @model_validator(mode="after")
    def _check_factors(self) -> Self:
        for name in ("speeds", "volatilities"):
            check_paired(self.tenors, name, getattr(self, name))
        if len(self.correlations) != (pairs := len(self.tenors) * (len(self.tenors) - 1) // 2):
            raise ValueError(
                f"there are {len(self.correlations)} correlations. Give {pairs}, one for each pair"
            )
        if np.linalg.cond(loadings(np.array(self.speeds), np.array(self.tenors))) > 1e3:
            raise ValueError("these speeds move these tenors too much alike. Set them further apart")
        _check_correlations(self._matrix, "correlations")
        return self


def _check_correlations(matrix: Floats, keys: str) -> None:
    if np.linalg.eigvalsh(matrix)[0] < -1e-9:
        raise ValueError(
            f"its {keys} cannot hold together: two things that both move closely with a third must also move "
            "with each other. Bring the strongest nearer to 0, or the weakest into line with them"
        )


class CurveFactors(Factors):
    """A yield curve that moves by level, slope and curvature, free of arbitrage."""

    volatilities: tuple[Annotated[float, within(0, 0.05)], ...]
    """Of the zero rate at each tenor, per year: 0.009 is 90 basis points."""
    equity_correlation: Correlation = 0.0
    """Of the ten-year zero rate with the index. Below 0, shares and bonds fall together."""
    term_premium: Annotated[float, within(-0.05, 0.05)] = 0.0
    """A ten-year zero-coupon bond's expected yearly return above cash."""

    @model_validator(mode="after")
    def _check_premium(self) -> Self:
        if self.term_premium and not any(self.volatilities):
            raise ValueError("a curve that does not move can earn no term_premium. Remove it")
        return self


class VolatilityFactors(Factors):
    """Implied volatilities with a short and a long factor, above the volatility that is realised."""

    tenors: Annotated[TenorList, Field(max_length=4)]
    """The maturities, in years, at which each path quotes a variance-swap volatility."""
    volatilities: tuple[Annotated[float, within(0, 3)], ...]
    """Of each implied volatility between jumps, per year and as a share of it, where the floor is 0."""
    floor: Annotated[float, within(0, 0.5)] = 0.0
    """The lowest volatility at the longest tenor. Only variance above it moves, so calm markets move less."""
    long_run: Annotated[float, within(0.01, 1)] | None = None
    """The root of the mean variance that the longest tenor reverts to; by default today's forward one."""
    after_jump: tuple[Annotated[float, within(0.5, 5)], ...] = ()
    """What each of the index's jumps multiplies each implied volatility by, where the floor is 0."""
    equity_correlations: tuple[Correlation, ...]
    """Of the implied volatility at each tenor with the index."""
    premiums: tuple[Annotated[float, within(-0.5, 3)], ...]
    """How far implied variance at each tenor exceeds realised variance before jumps: 0.2 is a fifth more."""

    @model_validator(mode="after")
    def _check_equity(self) -> Self:
        for name in ("equity_correlations", "premiums", *["after_jump"] * bool(self.after_jump)):
            check_paired(self.tenors, name, getattr(self, name))
        with_index = np.array([self.equity_correlations])
        whole = np.block([[np.ones((1, 1)), with_index], [with_index.T, self._matrix]])
        _check_correlations(whole, "correlations and equity_correlations")
        if (np.diff(np.multiply(self.tenors, np.add(self.premiums, 1))) <= 0).any():
            raise ValueError("the premiums fall so fast that forward variance is negative. Bring them closer")
        return self


class RealWorld(HestonCIR):
    """Simulated paths, where they differ from the model that prices."""

    preset: Literal["us"] | None = None
    """Fills in `curve`, `volatility` and `jumps` as fitted to US history. A key that is given wins."""
    curve: CurveFactors | None = None
    """Gives each path a yield curve of its own, in place of `rate`."""
    volatility: VolatilityFactors | None = None
    """Gives each path implied volatilities of its own, in place of `variance`."""


def with_preset(keys: dict[str, Any]) -> dict[str, Any]:
    """The keys of `[market.real_world]`, completed from the preset that they name."""
    name = keys.get("preset")
    filled = dict(keys)
    for table, fitted in PRESETS.get(name, {}).items() if isinstance(name, str) else ():
        if isinstance(given := keys.get(table, {}), dict):
            filled[table] = fitted | given
    return filled
