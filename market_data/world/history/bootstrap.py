"""New paths from blocks of history.

Variance and rates persist, so blocks drawn blindly would join a 0% world to an 8% one overnight.
Each block is instead likelier to be followed by one that begins near where it ended, and the gap
that is left in variance, rate, curve and volatilities closes evenly over the new block.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.draws import Risk, uniforms
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.fitted import FittedModel
from market_data.world.history.record import Record
from market_data.world.history.windows import STEPS_PER_MONTH, STEPS_PER_YEAR
from market_data.world.paths import MarketState, Quotes, SourceFacts
from market_data.world.stepped import NO_MONEY, SteppedPaths, split_short_rate
from market_data.world.variance import LOWEST_VARIANCE
from market_data.world.yields import BILL_YEARS

_NEARNESS = 0.2
"""A block's weight falls by e for this distance, in standard deviations of log variance and of rates."""
_LONG = np.array([10.0])
"""The maturity whose yield also counts, where there is a curve."""


def next_block_chances(record: Record, rows: Ints, steps: int, today: tuple[float, ...]) -> Floats:
    """The chance that block j, of `steps` steps from month j, follows block i. The last row follows today.

    Columns are scaled to equal sums (Sinkhorn), so in the long run every block is used equally often.
    """
    levels = [record.variance, record.rate, *(record.curves.at(_LONG) if record.curves else ())]
    states = np.column_stack([np.append(level, now) for level, now in zip(levels, today, strict=True)])
    states[:, 0] = np.log(np.maximum(states[:, 0], LOWEST_VARIANCE))
    states /= np.maximum(states.std(axis=0), [0.1, 0.005, 0.005][: len(levels)])
    starts, ends = rows[:-steps:STEPS_PER_MONTH], np.append(rows[steps::STEPS_PER_MONTH], -1)
    chances = np.exp(-np.linalg.norm(states[ends, None] - states[starts], axis=2) / _NEARNESS)
    for _ in range(200):
        chances[:-1] /= chances[:-1].sum(axis=0)
        chances /= chances.sum(axis=1, keepdims=True)
    return chances


@dataclass
class Bootstrap(SteppedPaths):
    """Every path starts from `facts.start`. `rows` holds the record's day at each step of the common grid."""

    facts: SourceFacts
    record: Record
    spot: float
    rows: Ints
    block_steps: int
    seed: int
    today: FittedModel
    """It gives the opening curve and volatilities."""

    def __post_init__(self) -> None:
        long_yield = self._opening_curve(_LONG)[0].tolist() if self.record.curves else []
        chances = next_block_chances(
            self.record, self.rows, self.block_steps, (*self.facts.start, *long_yield)
        )
        # Row i runs from i to i + 1, so that one search draws from a different row for each path.
        self._cumulative = np.arange(len(chances))[:, None] + np.minimum(chances.cumsum(axis=1), 1)

    def _next_blocks(self, blocks: Ints, paths: Ints, number: int) -> Ints:
        draw = uniforms(self.seed, Risk.MARKET, paths, number)[0]
        return np.searchsorted(self._cumulative.ravel(), blocks + draw) % self._cumulative.shape[1]

    def _steps(self, paths: Ints) -> Iterator[MarketState]:
        record, facts = self.record, self.facts
        index, variance, rate = (np.full(len(paths), level) for level in (self.spot, *facts.start))
        fund = None if record.fund is None else np.ones(len(paths))
        blocks, shapes = np.full(len(paths), len(self._cumulative) - 1), self._opening_shapes()
        if record.curves:
            rate += self.today.shift(0.0, BILL_YEARS) / BILL_YEARS
        lowest = facts.rate_range[0] if record.curves is None else -np.inf
        for number in count():
            blocks = self._next_blocks(blocks, paths, number)
            first = self.rows[blocks * STEPS_PER_MONTH]
            opening, ratio, gap = index, variance / record.variance[first], rate - record.short_rate[first]
            opening_fund, shape_gap = fund, shapes - self._shapes(first)
            for step in range(1 if number else 0, self.block_steps + 1):
                rows, fade = self.rows[blocks * STEPS_PER_MONTH + step], 1 - step / self.block_steps
                index = opening * (record.index[rows] / record.index[first])
                if record.fund is not None and opening_fund is not None:
                    fund = opening_fund * (record.fund[rows] / record.fund[first])
                if step:
                    variance = np.clip(record.variance[rows] * ratio**fade, *facts.variance_range)
                    rate = np.clip(record.short_rate[rows] + fade * gap, lowest, facts.rate_range[1])
                time = (number * self.block_steps + step) / STEPS_PER_YEAR
                shapes, (factor, shift) = self._shapes(rows) + fade * shape_gap, split_short_rate(rate)
                quotes = self._quotes(shapes, variance)
                yield MarketState(time, index, variance, factor, NO_MONEY, None, shift, quotes, fund=fund)

    def _shapes(self, rows: Ints) -> Floats:
        """The zero rates on these days, then the logarithms of their volatilities over the model's."""
        record, parts = self.record, [np.empty((0, len(rows)))]
        if record.curves:
            parts.append(np.asarray(record.curves.on(rows).rates))
        if record.volatilities is not None:
            parts.append(np.log(record.volatilities[:, rows] / self._unscaled(record.variance[rows])))
        return np.vstack(parts)

    def _opening_shapes(self) -> Floats:
        record = self.record
        curve = self._opening_curve(np.array(record.curves.tenors if record.curves else ()))
        return np.vstack([curve, np.zeros((len(record.volatility_tenors), 1))])

    def _quotes(self, shapes: Floats, variance: Floats) -> Quotes | None:
        if not len(shapes):
            return None
        curves, tenors = self.record.curves, self.record.volatility_tenors
        rates = len(shapes) - len(tenors)
        volatilities = np.exp(shapes[rates:]) * self._unscaled(variance) if tenors else None
        return Quotes(curves and ZeroCurve(curves.tenors, shapes[:rates]), tenors, volatilities)

    def _opening_curve(self, tenors: Floats) -> Floats:
        prices = [self.today.discount(0.0, tenor, self.facts.start[1])[0] for tenor in tenors.tolist()]
        return np.asarray(-np.log(prices) / tenors)[:, None]

    def _unscaled(self, variance: Floats) -> Floats:
        return np.array(
            FittedModel(self.today.model).volatilities(self.record.volatility_tenors, 0.0, variance)
        )
