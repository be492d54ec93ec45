"""The lines that come from revaluing in full: across a jump, and across a change in the term structures."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from backtest.engine.attribution import parallel_move, surprises
from market_data.base.arrays import Floats
from market_data.instruments.pricer import Pricer
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.exposure import DELTA, VALUE, Exposure
from market_data.world.paths import MarketState

CURVE, VOLATILITY, JUMP = REVALUED = ("curve_basis", "volatility_basis", "jump")

Value = Callable[[MarketState], Floats]
"""What something would be worth in a market, in money of that market's date."""

_SIZES, _CHANCES = np.polynomial.hermite_e.hermegauss(7)


@dataclass(frozen=True)
class JumpStep:
    """A step's jumps. The markets are dated at its start, as a contract date may end it."""

    markets: list[tuple[MarketState, float]]
    """Each with its weight: with and without the jumps that came, and after each that could have."""
    held: Floats
    """What each row of an `Exposure` has earned from them in the other lines, or was expected to."""

    @classmethod
    def of(
        cls, pricer: Pricer, before: MarketState, after: MarketState, surprise: Floats
    ) -> "JumpStep | None":
        start = replace(before, quotes=pricer.fitted(before))
        markets, held = [], np.zeros_like(surprise)
        if after.jump is not None:
            index = after.index * before.money / after.money
            ended = replace(start, index=index, variance=after.variance, rate=after.rate)
            markets += [(ended, 1.0), (replace(ended, index=index / after.jump), -1.0)]
            held += surprise - surprises(pricer, before, replace(after, index=after.index / after.jump))
            held[VALUE] = 0.0
        if jumps := pricer.model.jumps:
            expected = jumps.rate * (after.time - before.time)
            for size, chance in zip(_SIZES, _CHANCES / _CHANCES.sum(), strict=True):
                index = before.index * np.exp(jumps.mean + jumps.volatility * size)
                markets.append((replace(start, index=index), -expected * chance))
            held[VALUE] -= expected / before.money
            held[DELTA] -= expected * jumps.mean_return * before.index / before.money
        return cls(markets, held) if markets else None

    def gain(self, value: Value, exposure: Exposure) -> Floats:
        """The `jump` line of something with this value, and this exposure at the step's start."""
        total = np.zeros(self.held.shape[1])
        for market, weight in self.markets:
            total += weight * value(market) / market.money
        for row, greek in zip(exposure.layout, exposure.rows, strict=True):
            total -= greek * self.held[row]
        return total


@dataclass(frozen=True)
class TermStep:
    """A step's change in the term structures: markets at its end, from the one that other lines explain."""

    start: MarketState
    stages: list[tuple[str, MarketState]]
    """Each with the line that takes the change from the one before."""

    @classmethod
    def of(
        cls, pricer: Pricer, shocks: list[bool], before: MarketState, after: MarketState
    ) -> "TermStep | None":
        """`shocks` says of each regime after the first whether a change of the curve starts it."""
        if after.quotes is None:
            regimes = range(before.regime, after.regime)
            stages = [(CURVE if shocks[at] else VOLATILITY, replace(after, regime=at + 1)) for at in regimes]
            return cls(replace(after, regime=before.regime), stages) if stages else None
        carried, fitted = pricer.fitted(before), pricer.fitted(after)
        start = on_new_curve = replace(after, quotes=replace(fitted, scales=carried.scales))
        stages = []
        if pricer.observed_curve:
            level = ZeroCurve((1.0,), parallel_move(pricer, before, after)[None])
            rate = pricer.model.rate.expected(before.rate, after.time - before.time)
            start = replace(after, rate=rate, quotes=carried.shifted(after.time, level))
            stages.append((CURVE, on_new_curve if fitted.scales else after))
        return cls(start, [*stages, (VOLATILITY, after)] if fitted.scales else stages)

    def gains(self, value: Value) -> Iterator[tuple[str, Floats]]:
        """The lines of something with this value."""
        values = [value(self.start), *(value(market) for _, market in self.stages)]
        for (line, market), (earlier, later) in zip(self.stages, pairwise(values), strict=True):
            yield line, (later - earlier) / market.money


@dataclass(frozen=True)
class MarketMove:
    """One step, as the attribution sees it."""

    years: float
    surprise: Floats
    jump: JumpStep | None
    terms: TermStep | None

    def gains(self, value: Value, exposure: Exposure) -> list[tuple[str, Floats]]:
        """An instrument's lines."""
        gains = list(self.terms.gains(value)) if self.terms else []
        return [*gains, (JUMP, self.jump.gain(value, exposure))] if self.jump else gains
