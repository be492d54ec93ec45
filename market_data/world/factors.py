"""The yield curves and implied volatilities that Gaussian factors give each simulated path.

Both start from today's market, as the valuation model is fitted to it, and without premiums both follow its
forward rates and forward variances on average. Arrays of factors have shape (factors, paths).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.lookup import product
from market_data.pricing.market import FactorState, MarketState
from market_data.pricing.pricer import LEVEL_TENOR
from market_data.world.real_world import CurveFactors, VolatilityFactors, loadings, memory
from market_data.world.variance import LOWEST_VARIANCE

_INSTANT = 1e-6
_REACH = 4.5
"""Standard deviations that a path stays within, but for a few dates in a million."""
_HIGHEST_FLOOR = 0.8
"""As a share of the mean variance."""
_AGES, _AGE_WEIGHTS = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class _Motion:
    """Factors that revert to 0, with this covariance among themselves and with the index's noise."""

    def __init__(self, speeds: tuple[float, ...], covariance: Floats, with_index: Floats) -> None:
        self.speeds, self._covariance, self._with_index = np.array(speeds), covariance, with_index

    def spread(self, years: float) -> Floats:
        """The covariance of where the factors stand after so many years."""
        return np.asarray(self._covariance * memory(self.speeds + self.speeds[:, None], years))

    def step(self, factors: Floats, years: float, index_normal: Floats, normals: Floats) -> Floats:
        mixing = _mixing(self, round(years, 12))
        noise = product(mixing, np.vstack([index_normal, normals[: len(factors)]]))
        return np.asarray(np.exp(-self.speeds * years)[:, None] * factors + noise)

    def mixing(self, years: float) -> Floats:
        """What turns the index's normal, and one more for each factor, into a step's noise."""
        shared = self._with_index * memory(self.speeds, years) / math.sqrt(years)
        sizes, directions = np.linalg.eigh(self.spread(years) - np.outer(shared, shared))
        return np.column_stack([shared, directions * np.sqrt(np.maximum(sizes, 0.0)) @ directions.T])


_mixing = lru_cache(maxsize=64)(_Motion.mixing)


@dataclass(frozen=True)
class MovingCurve:
    """A Gaussian Heath-Jarrow-Morton model. A factor with speed k moves forward rates by exp(-k T).

    Cash earns each step's bond yield, and the factors step under that bond's forward measure. So without a
    term premium every discounted bond is an exact martingale, however long the steps are.
    """

    keys: CurveFactors

    @cached_property
    def motion(self) -> _Motion:
        return _Motion(
            self.keys.speeds, self.keys.covariance, self.keys.equity_correlation * self._with_level[0]
        )

    @cached_property
    def _with_level(self) -> tuple[Floats, float]:
        """The factors' covariance with the ten-year rate's noise, and that rate's volatility."""
        level = loadings(np.array(self.keys.speeds), np.array([LEVEL_TENOR]))[0]
        shared = self.keys.covariance @ level
        volatility = max(math.sqrt(max(level @ shared, 0.0)), 1e-30)
        return shared / volatility, volatility

    def _drift(self, time: float, years: float) -> Floats:
        """What the factors gain on average in a step, from convexity and from the term premium."""
        speeds, (shared, volatility) = self.motion.speeds, self._with_level
        convexity = np.exp(-speeds * years) * (self.motion.spread(time) @ memory(speeds, years))
        price_of_risk = self.keys.term_premium / (LEVEL_TENOR * volatility)
        return np.asarray(convexity - price_of_risk * shared * memory(speeds, years))

    def step(
        self, factors: Floats, time: float, years: float, index_normal: Floats, normals: Floats
    ) -> Floats:
        return self.motion.step(factors, years, index_normal, normals) + self._drift(time, years)[:, None]

    def expected(self, factors: Floats, time: float, years: float) -> Floats:
        """Where the factors go if the curve follows its own forward rates."""
        speeds = self.motion.speeds[:, None]
        return np.asarray(
            np.exp(-speeds * years) * (factors + self.motion.spread(time) @ memory(speeds, years))
        )

    def shocked(self, factors: Floats, size: float, speed: float) -> Floats:
        """With the short rate raised, by the factor that reverts most nearly at this speed."""
        chosen = np.abs(np.log(self.motion.speeds / max(speed, 1e-3))).argmin()
        return factors + size * (np.arange(len(factors)) == chosen)[:, None]

    def reach(self, horizon: float, tenor: float) -> tuple[float, float]:
        """How far below and above today's forward rate the zero rate of this tenor goes."""
        mean, low, high = np.zeros(len(self.keys.speeds)), 0.0, 0.0
        weights = loadings(self.motion.speeds, np.array([max(tenor, _INSTANT)]))[0]
        for start, end in pairwise(np.linspace(0, horizon, 41).tolist()):
            mean = np.exp(-self.motion.speeds * (end - start)) * mean + self._drift(start, end - start)
            width = _REACH * math.sqrt(max(weights @ self.motion.spread(end) @ weights, 0.0))
            low, high = min(low, weights @ mean - width), max(high, weights @ mean + width)
        return float(low), float(high)


@dataclass(frozen=True, eq=False)
class FactorCurve:
    """Each path's zero rates on one date. It stands in for a `ZeroCurve`, and is exact at every maturity."""

    motion: _Motion
    today: FittedModel
    time: float
    factors: Floats

    def at(self, years: Floats) -> Floats:
        loadings, mean = _curve_terms(
            self.motion, self.today, self.time, np.maximum(years, _INSTANT).tobytes()
        )
        rates = product(loadings, self.factors)
        rates += mean
        return rates

    def on(self, paths: Ints | int) -> "FactorCurve":
        return replace(self, factors=np.ascontiguousarray(self.factors[:, np.atleast_1d(paths)]))

    def kinks(self, least: float) -> list[float]:
        shifted = (
            date + tenor - self.time for date, curve in self.today.curves for tenor in curve.kinks(least)
        )
        return [tenor for tenor in shifted if tenor > 0]


@lru_cache(maxsize=128)
def _curve_terms(
    motion: _Motion, today: FittedModel, time: float, maturities: bytes
) -> tuple[Floats, Floats]:
    """What each factor adds to the zero rates, and what those are without the factors."""
    years, start = np.frombuffer(maturities), np.array([today.model.rate.initial])
    logs = np.log(today.discounts(0.0, time + np.append(years, 0.0), start)[0][:, 0])
    durations = memory(motion.speeds, years[:, None])
    convexity = (durations @ motion.spread(time) * durations).sum(axis=1) / 2
    return durations / years[:, None], ((logs[-1] - logs[:-1] + convexity) / years)[:, None]


@dataclass(frozen=True)
class MovingVolatility:
    """Forward variances that are lognormal above a floor. A factor with speed k moves their log by exp(-k T).

    On average the longest quote follows today's forward variance, or reverts from it to `long_run` with the
    slowest factor. Realised variance lies below it by its premium, and the shorter quotes settle at their own
    premiums with the fastest factor.
    """

    keys: VolatilityFactors
    jump_rate: float = 0.0

    @cached_property
    def _jump(self) -> Floats:
        """What one jump adds to the factors."""
        return 2 * self.keys.to_factors @ np.log(self.keys.after_jump or np.ones(len(self.keys.tenors)))

    def jumped(self, state: MarketState, today: FittedModel, counts: Floats, years: float) -> MarketState:
        """After so many jumps, at any time in the step of these years that has just ended."""
        assert state.factors is not None
        rise = np.outer(self._jump * memory(self.motion.speeds, years) / years, counts)
        factors = state.factors._replace(volatility=state.factors.volatility + rise)
        calm, jumped = (self.quotes(each, today, state.time)[1] for each in (state.factors, factors))
        return replace(state, factors=factors, variance_jump=jumped - calm)

    def _log_mean(self, weights: Floats, time: float) -> Floats:
        """Of the exponential of the factors at `time`, times each row of `weights`."""
        from_noise = (weights @ self.motion.spread(time) * weights).sum(axis=1) / 2
        # Nodes crowd where a jump is recent, as the fast factor soon forgets it.
        share, span = (1 + _AGES) / 2, min(time, 20 / self.motion.speeds.min())
        left = np.exp(-np.outer(self.motion.speeds, span * share**3)) * self._jump[:, None]
        return np.asarray(
            from_noise + self.jump_rate * span * np.expm1(weights @ left) @ (1.5 * share**2 * _AGE_WEIGHTS)
        )

    @cached_property
    def motion(self) -> _Motion:
        # The keys describe volatility, whose log moves half as far as that of variance.
        with_index = self.keys.to_factors @ np.multiply(self.keys.volatilities, self.keys.equity_correlations)
        return _Motion(self.keys.speeds, 4 * self.keys.covariance, 2 * with_index)

    def realised(self, factors: FactorState, today: FittedModel, time: float, years: float) -> Floats:
        """The index's variance over the coming step, without jumps."""
        mean, total = self._forward(factors, today, time, 0.0, years)
        implied = _above(self.keys.floor**2 * years, mean * self._level(today, time), total / mean)
        return implied / (1 + self.keys.premiums[-1])

    def quotes(self, factors: FactorState, today: FittedModel, time: float) -> tuple[list[Floats], Floats]:
        """The volatility at each tenor, and the v at which the model gives the longest."""
        keys, level, settled = self.keys, self._level(today, time), -math.expm1(-max(self.keys.speeds) * time)
        mean, total, start, volatilities = 0.0, np.zeros(1), 0.0, []
        for tenor, premium in zip(keys.tenors, keys.premiums, strict=True):
            more = self._forward(factors, today, time, start, tenor)
            mean, total, start = mean + more[0], total + more[1], tenor
            share = 1 + ((1 + premium) / (1 + keys.premiums[-1]) - 1) * settled
            quoted = share * _above(keys.floor**2 * tenor, mean * level, total / mean)
            volatilities.append(np.sqrt(quoted / tenor + today.model.jump_variance))
        return volatilities, self._variance(quoted, today, time)

    def highest_variance(self, today: FittedModel, mean_variance: float, horizon: float) -> float:
        tenor = self.keys.tenors[-1]
        weights = loadings(self.motion.speeds, np.array([tenor]))[0]
        spread = math.sqrt(max(weights @ self.motion.spread(horizon) @ weights, 0.0))
        crash = max(weights @ self._jump, 0.0) * bool(self.jump_rate)
        mean = float(today.diffusion_to_come(0.0, tenor, mean_variance)) * max(
            self._level(today, horizon), 1.0
        )
        total = _above(
            self.keys.floor**2 * tenor,
            mean,
            np.exp((_REACH - bool(crash)) * spread + crash - self._log_mean(weights[None], horizon)),
        )
        return float(self._variance(total, today, 0.0)[0])

    def _level(self, today: FittedModel, time: float) -> float:
        """The mean implied variance on this date, over today's forward for it."""
        if self.keys.long_run is None:
            return 1.0
        ratio = (
            max(self.keys.long_run**2 - today.model.jump_variance, LOWEST_VARIANCE)
            / today.model.variance.usual
        )
        return 1 - (ratio - 1) * math.expm1(-min(self.keys.speeds) * time)

    def _variance(self, total: Floats, today: FittedModel, time: float) -> Floats:
        at_zero, at_one = (today.diffusion_to_come(time, time + self.keys.tenors[-1], v) for v in (0.0, 1.0))
        return np.asarray(np.maximum((total - at_zero) / max(at_one - at_zero, 1e-12), LOWEST_VARIANCE))

    def _forward(
        self, factors: FactorState, today: FittedModel, time: float, start: float, end: float
    ) -> tuple[float, Floats]:
        """Today's forward variance from `start` to `end` years after `time`, and each path's."""
        kept = np.exp(-np.outer((start + end + (end - start) * _NODES) / 2, self.motion.speeds))
        growth = product(
            _WEIGHTS[None] / 2,
            np.exp(product(kept, factors.volatility) - self._log_mean(kept, time)[:, None]),
        )
        spans = today.scale_spans(time + start, time + end)
        mean = max(float(today.variance_in(spans, time, time + end, factors.mean_variance)), 1e-30)
        return mean, mean * growth[0]


def _above(floor: float, mean: float, growth: Floats) -> Floats:
    """A variance with this mean whose part above the floor has grown so. A low mean takes the floor down."""
    floor = min(floor, _HIGHEST_FLOOR * mean)
    return np.asarray(floor + (mean - floor) * growth)
