"""New paths from blocks of history.

Variance and rates persist, so blocks drawn blindly would join a 0% world to an 8% one overnight.
Each block is instead likelier to be followed by one that begins near where it ended, and the gap
that is left in variance, rate and curve closes evenly over the new block.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.draws import Risk, uniforms
from market_data.world.history.curve import zero_at
from market_data.world.history.record import Record
from market_data.world.history.windows import STEPS_PER_MONTH, STEPS_PER_YEAR
from market_data.world.paths import MarketState, SourceFacts
from market_data.world.stepped import NO_MONEY, SteppedPaths
from market_data.world.variance import LOWEST_VARIANCE

_NEARNESS = 0.2
"""A block's weight falls by e for this distance, in standard deviations of log variance and of rate."""


def next_block_chances(record: Record, rows: Ints, steps: int, today: tuple[float, float]) -> Floats:
    """The chance that block j, of `steps` steps from month j, follows block i. The last row follows today.

    Columns are scaled to equal sums (Sinkhorn), so in the long run every block is used equally often.
    """
    states = np.column_stack([np.append(record.variance, today[0]), np.append(record.rate, today[1])])
    states[:, 0] = np.log(np.maximum(states[:, 0], LOWEST_VARIANCE))
    states /= np.maximum(states.std(axis=0), [0.1, 0.005])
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

    def __post_init__(self) -> None:
        chances = next_block_chances(self.record, self.rows, self.block_steps, self.facts.start)
        # Row i runs from i to i + 1, so that one search draws from a different row for each path.
        self._cumulative = np.arange(len(chances))[:, None] + np.minimum(chances.cumsum(axis=1), 1)

    def _next_blocks(self, blocks: Ints, paths: Ints, number: int) -> Ints:
        draw = uniforms(self.seed, Risk.MARKET, paths, number)[0]
        return np.searchsorted(self._cumulative.ravel(), blocks + draw) % self._cumulative.shape[1]

    def _steps(self, paths: Ints) -> Iterator[MarketState]:
        record, facts = self.record, self.facts
        index, variance, rate = (np.full(len(paths), level) for level in (self.spot, *facts.start))
        blocks, left = np.full(len(paths), len(self._cumulative) - 1), None
        for number in count():
            blocks = self._next_blocks(blocks, paths, number)
            first = self.rows[blocks * STEPS_PER_MONTH]
            opening, ratio, gap = index, variance / record.variance[first], rate - record.rate[first]
            for step in range(1 if number else 0, self.block_steps + 1):
                rows, fade = self.rows[blocks * STEPS_PER_MONTH + step], 1 - step / self.block_steps
                index = opening * (record.index[rows] / record.index[first])
                if step:
                    variance = np.clip(record.variance[rows] * ratio**fade, *facts.variance_range)
                    rate = np.clip(record.rate[rows] + fade * gap, *facts.rate_range)
                time = (number * self.block_steps + step) / STEPS_PER_YEAR
                curve = partial(self._zero_yield, rows, first if left is None else left, first, fade)
                yield MarketState(
                    time, index, variance, rate, NO_MONEY, None, None if record.zeros is None else curve
                )
            left = rows

    def _zero_yield(self, rows: Ints, left: Ints, first: Ints, fade: float, years: float) -> Floats:
        """The curve on `rows`, plus what remains of the gap from the day `left` to the block's `first`."""
        assert self.record.zeros is not None
        on = partial(zero_at, self.record.zeros, years)
        return on(rows) + fade * (on(left) - on(first))
