"""Simulated paths. Heston-CIR steps by Andersen's quadratic-exponential scheme, as an exact martingale."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.compiled import inlined, kernel
from market_data.base.draws import Risk, normals, poissons, uniforms
from market_data.pricing.fitted import FittedModel, Span
from market_data.pricing.market import CurveQuotes, FactorState, MarketState, TermStructures, VolatilityQuotes
from market_data.pricing.models import HestonCIR, Jumps, SquareRootProcess
from market_data.world.factors import FactorCurve, MovingCurve, MovingVolatility
from market_data.world.paths import Schedule, SourceFacts
from market_data.world.shocks import MarketShock

_SWITCH = 1.5
"""Above this ratio of variance to squared mean, the next level is drawn with a mass at zero."""

_Draws = Callable[[Risk], Floats]
Moments = tuple[float, float, float, float, float, float, float]


@dataclass(frozen=True)
class SimulatedPaths:
    """Real-world paths; risk-neutral ones when `equity_premium` is 0 and the model is the pricing one.

    Variance and rate are never negative and have their exact conditional mean and variance. The
    discounted index is an exact martingale apart from the premium. Long steps are split.
    """

    model: HestonCIR
    spot: float
    equity_premium: float
    seed: int
    shocks: tuple[MarketShock, ...] = ()
    fits: tuple[FittedModel, ...] = ()
    """The curve and the scale that the paths follow, if there are any: one for each entry of `schedule`."""
    schedule: Schedule = SourceFacts.schedule
    """The term structures that they quote."""
    curve: MovingCurve | None = None
    volatility: MovingVolatility | None = None
    """These take the place of the model's rate and of its variance. They need `fits`."""
    horizon: float = 10.0
    """The years over which their range is reckoned."""

    @cached_property
    def facts(self) -> SourceFacts:
        variance, rate = self.model.variance, self.model.rate
        raised = [shock.variance for shock in self.shocks]
        facts = SourceFacts(
            kind="simulated",
            variance_range=variance.reach(jumps=raised),
            rate_range=rate.reach(jumps=[shock.rate for shock in self.shocks]),
            start=(variance.initial, rate.initial),
            notes=("All market paths are simulated, and all prices are the model's.",),
            schedule=self.schedule,
        )
        if self.volatility:
            mean = max(variance.initial, variance.usual) + sum(max(size, 0.0) for size in raised)
            highest = self.volatility.highest_variance(self.fits[0], mean, self.horizon)
            note = "Each path is valued on implied volatilities of its own."
            tenors, notes = self.volatility.keys.tenors, (*facts.notes, note)
            facts = replace(
                facts, variance_range=(0.0, min(highest, 2.0)), volatility_tenors=tenors, notes=notes
            )
        if self.curve:
            highest = max(rate.initial, rate.usual) + self.curve.reach(self.horizon, 0.0)[1]
            highest += sum(max(shock.rate, 0.0) for shock in self.shocks)
            note = "Each path is valued on a yield curve of its own. Rho is that of a parallel shift."
            facts = replace(
                facts, rate_range=(0.0, highest), curve_reach=math.inf, notes=(*facts.notes, note)
            )
        return facts

    def scales_on(self, volatility: VolatilityQuotes) -> tuple[Span, ...]:
        """The scale that the paths follow while they quote these volatilities."""
        return self.fits[[terms.volatility for _, terms in self.schedule].index(volatility)].scales

    def walk(
        self,
        times: Floats,
        paths: Ints,
        start: tuple[Floats, Floats] | None = None,
        factors: FactorState | None = None,
    ) -> Iterator[MarketState]:
        """The state at each of `times`. `start` gives each path its own opening variance and rate."""
        size = len(paths)
        paths = np.array(paths, dtype=np.int64)
        opening = start or (self.model.variance.initial, self.model.rate.initial)
        variance, rate = (np.full(size, level, dtype=np.float64) for level in opening)
        state = MarketState(float(times[0]), np.full(size, float(self.spot)), variance, rate, np.ones(size))
        speeds = [self.model.variance.kappa, self.model.rate.kappa]
        if self.curve or self.volatility:
            sizes = (len(part.keys.speeds) if part else 0 for part in (self.curve, self.volatility))
            curve, volatility = (np.zeros((count, size)) for count in sizes)
            state = replace(
                state, factors=factors or FactorState(curve, volatility, self.model.variance.initial)
            )
            speeds += [min(max(self.volatility.keys.speeds), 13)] if self.volatility else []
        entry, longest = 0, 1 / max(12, 4 * max(speeds))
        yield self._quoted(state, entry)
        for step, (begin, end) in enumerate(pairwise(times.tolist())):
            parts = max(1, math.ceil((end - begin) / longest - 1e-6))
            for part in range(parts):
                draws = partial(uniforms, self.seed, paths=paths, step=step, part=part)
                years = (end - begin) / parts
                state = self._advance(state, end, years, draws, begin + part * years, entry)
            if self.model.jumps:
                jump, drift = jump_growth(self.model.jumps, end - begin, self.seed, paths, step)
                state = replace(state, index=state.index * jump * drift, jump=jump)
                if self.volatility:
                    counts = _jump_counts(self.model.jumps, end - begin, self.seed, paths, step)
                    state = self.volatility.jumped(state, self.fits[entry], counts, end - begin)
            for shock in self.shocks:
                if (step == 0 or begin + SAME_TIME < shock.at) and shock.at <= end + SAME_TIME:
                    state = self._shocked(state, shock)
                    entry += bool(shock.curve or shock.volatility)
            yield self._quoted(state, entry)

    def _quoted(self, state: MarketState, entry: int) -> MarketState:
        """With its short rate and term structures, and with the v and r that any factors stand for."""
        if not self.fits:
            return state
        today, (curve, volatility), time = self.fits[entry], self.schedule[entry][1], state.time
        variance, rate, shift, factors = state.variance, state.rate, today.shift_at(time), state.factors
        if self.curve and factors:
            zero_rates = FactorCurve(self.curve.motion, today, time, factors.curve)
            unshifted = sum(factors.curve, np.asarray(today.model.rate.forward(time)))
            rate, shift = np.maximum(unshifted, 0.0), shift + np.minimum(unshifted, 0.0)
            curve = CurveQuotes(zero_rates, time, rate, observed=True, around=curve)
        if self.volatility and factors:
            quotes, variance = self.volatility.quotes(factors, today, time)
            tenors = self.volatility.keys.tenors
            volatility = VolatilityQuotes(tenors, quotes, time, variance, observed=True, around=volatility)
        return replace(
            state, variance=variance, rate=rate, shift=shift, terms=TermStructures(curve, volatility)
        )

    def _advance(
        self, state: MarketState, time: float, years: float, draws: _Draws, start: float, entry: int
    ) -> MarketState:
        heston, fitted, factors = self.model.variance, self.fits[entry] if self.fits else None, state.factors
        uniform = draws(Risk.MARKET)
        normal = normals(uniform[:3])
        # A variance without noise carries no correlation, and dividing by its sigma would lose all digits.
        rho = heston.rho if heston.sigma > 1e-6 and not self.volatility else 0.0
        variance, rate, scale = np.empty((3, len(state.index)))
        growth = np.empty((2, len(state.index)))
        if self.volatility and fitted and factors:
            total = self.volatility.realised(factors, fitted, start, years)
            variance, growth[0], scale[:] = state.variance, np.sqrt(total) * normal[1] - total / 2, 1.0
            moved = self.volatility.motion.step(
                factors.volatility, years, normal[1], normals(draws(Risk.VOLATILITY))
            )
            mean = float(heston.expected(np.array(factors.mean_variance), years))
            factors = factors._replace(volatility=moved, mean_variance=mean)
        else:
            level = float(fitted.mean_scale(start, start + years)) if fitted else 1.0
            tied = rho * math.sqrt(level)
            loading = tied and tied / heston.sigma * (1 + heston.kappa * years / 2) - tied * tied * years / 4
            _step_variance(
                state.variance, uniform[0], normal[0], normal[1], _moments(heston, years), loading, rho,
                level, variance, growth[0], scale,
            )  # fmt: skip
        if self.curve and fitted and factors:
            curve = FactorCurve(self.curve.motion, fitted, start, factors.curve)
            rate, growth[1] = state.rate, years * curve.at(np.array([years]))[0]
            index_normal = rho * normal[0] + math.sqrt(1 - rho**2) * normal[1]
            moved = self.curve.step(factors.curve, start, years, index_normal, normals(draws(Risk.CURVE)))
            factors = factors._replace(curve=moved)
        else:
            _step_rate(state.rate, uniform[2], normal[2], _moments(self.model.rate, years), rate, growth[1])
            if fitted:
                growth[1] += fitted.shift(start, start + years)
        excess, interest = np.exp(growth, out=growth)
        index, money = np.empty((2, len(state.index)))
        premium = math.exp(self.equity_premium * years)
        _grow(state.index, state.money, excess, scale, interest, premium, index, money)
        return MarketState(time, index, variance, rate, money, factors=factors)

    def _shocked(self, state: MarketState, shock: MarketShock) -> MarketState:
        variance = np.maximum(state.variance + shock.variance, 0.0)
        rate, factors = np.maximum(state.rate + shock.rate, 0.0), state.factors
        if factors:
            factors = factors._replace(mean_variance=max(factors.mean_variance + shock.variance, 0.0))
            if self.curve:
                factors = factors._replace(
                    curve=self.curve.shocked(factors.curve, shock.rate, self.model.rate.kappa)
                )
        if shock.equity or (self.curve and shock.curve):
            # As a jump it is revalued in full: a crash is far too large for the Greeks to explain.
            jump = (1 + shock.equity) * (np.ones_like(state.index) if state.jump is None else state.jump)
            state = replace(state, index=state.index * (1 + shock.equity), jump=jump)
            if factors:
                # In this world volatility is part of a jump, and is revalued with it.
                state = replace(state, variance_jump=state.variance_jump + variance - state.variance)
        return replace(state, variance=variance, rate=rate, factors=factors)


def _moments(process: SquareRootProcess, years: float) -> Moments:
    """Intercept and slope, in today's level, of the next level's mean and variance and the mean integral."""
    memory, decay = process.memory(years), math.exp(-process.kappa * years)
    pull = process.theta * process.kappa * memory
    noise = process.sigma**2 * memory
    return pull, decay, noise * pull / 2, noise * decay, process.theta * (years - memory), memory, years


@inlined
def _mean_and_ratio(level: float, moments: Moments) -> tuple[float, float]:
    mean = moments[0] + moments[1] * level
    return mean, (moments[2] + moments[3] * level) / max(mean * mean, 1e-200)


@inlined
def _quadratic(mean: float, ratio: float, normal: float) -> tuple[float, float]:
    """a (b + z)^2 and its a, written so that a ratio of 0 gives the mean."""
    ratio = min(ratio, _SWITCH)
    weight = 1 - math.sqrt(1 - ratio / 2)
    root = math.sqrt(1 - weight) + math.sqrt(weight) * normal
    return mean * root * root, mean * weight


@inlined
def _exponential(mean: float, ratio: float, uniform: float) -> tuple[float, float]:
    """A mass at zero and an exponential tail, and the chance of that tail."""
    tail = 2 / (ratio + 1)
    return (mean / tail * math.log(tail / (1 - uniform)) if 1 - uniform < tail else 0.0), tail


@inlined
def _integral(level: float, after: float, moments: Moments) -> float:
    """Over the step: its exact mean, and the trapezoid rule on the surprise."""
    surprise = after - moments[0] - moments[1] * level
    return max(moments[4] + moments[5] * level + moments[6] / 2 * surprise, 0.0)


@kernel
def _near_zero(levels: Floats, moments: Moments) -> Ints:
    """The paths on which the quadratic form does not hold, listed without a branch."""
    paths, count = np.empty(len(levels) + 1, np.int64), np.uint64(0)
    for i in range(len(levels)):
        mean = moments[0] + moments[1] * levels[i]
        paths[count] = i
        count += np.uint64(moments[2] + moments[3] * levels[i] > _SWITCH * mean * mean)
    return paths[:count]


# Each step takes the quadratic form on all paths, in short loops that vectorise, then redoes those near zero.


@kernel
def _step_rate(
    rate: Floats, uniform: Floats, normal: Floats, moments: Moments, after: Floats, integral: Floats
) -> None:
    for i in range(len(rate)):
        mean, ratio = _mean_and_ratio(rate[i], moments)
        after[i], _ = _quadratic(mean, ratio, normal[i])
    for i in _near_zero(rate, moments):
        mean, ratio = _mean_and_ratio(rate[i], moments)
        after[i], _ = _exponential(mean, ratio, uniform[i])
    for i in range(len(rate)):
        integral[i] = _integral(rate[i], after[i], moments)


@kernel
def _step_variance(
    variance: Floats, uniform: Floats, normal: Floats, index_normal: Floats, moments: Moments,
    loading: float, rho: float, level: float, after: Floats, log_return: Floats, scale: Floats,
) -> None:  # fmt: skip
    """The excess return is scale x exp(log_return), with both set so that its mean is exactly 1."""
    for i in range(len(variance)):
        mean, ratio = _mean_and_ratio(variance[i], moments)
        after[i], scale[i] = _quadratic(mean, ratio, normal[i])
    for i in range(len(variance)):
        mean, a = moments[0] + moments[1] * variance[i], scale[i]
        room = 1 - 2 * loading * a
        log_return[i] = -loading * (mean - a) / room
        scale[i] = math.sqrt(room)
    for i in _near_zero(variance, moments):
        mean, ratio = _mean_and_ratio(variance[i], moments)
        after[i], tail = _exponential(mean, ratio, uniform[i])
        log_return[i] = 0.0
        scale[i] = 1 / (1 - tail + tail * tail / (tail - loading * mean))
    for i in range(len(variance)):
        independent = (1 - rho * rho) * _integral(variance[i], after[i], moments) * level
        log_return[i] += loading * after[i] + math.sqrt(independent) * index_normal[i] - independent / 2


@kernel
def _grow(
    index: Floats, money: Floats, excess: Floats, scale: Floats, interest: Floats, premium: float,
    index_after: Floats, money_after: Floats,
) -> None:  # fmt: skip
    for i in range(len(index)):
        index_after[i] = index[i] * excess[i] * scale[i] * interest[i] * premium
        money_after[i] = money[i] * interest[i]


def jump_growth(
    jumps: Jumps, years: float, seed: int, paths: Ints, step: int, beta: float = 1.0
) -> tuple[Floats, float]:
    """The factor by which a step's jumps move a fund with this beta, and the one that offsets their mean."""
    counts = _jump_counts(jumps, years, seed, paths, step)
    growth = np.ones(len(paths))
    for number in range(1, int(counts.max()) + 1):
        hit = np.flatnonzero(counts >= number)
        size = jumps.mean + jumps.volatility * normals(uniforms(seed, Risk.JUMP, paths[hit], step, number)[0])
        growth[hit] *= np.maximum(1 + beta * np.expm1(size), 0.0)
    return growth, math.exp(-jumps.rate * beta * jumps.mean_return * years)


def _jump_counts(jumps: Jumps, years: float, seed: int, paths: Ints, step: int) -> Floats:
    return poissons(uniforms(seed, Risk.JUMP, paths, step)[0], jumps.rate * years)
