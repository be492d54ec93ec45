"""Stretches of history replayed as they happened."""

from collections.abc import Iterator
from dataclasses import dataclass

from market_data.base.arrays import Floats, Ints
from market_data.world.history.record import Record
from market_data.world.paths import MarketState, SourceFacts
from market_data.world.stepped import NO_MONEY, SteppedPaths, split_short_rate

STEPS_PER_MONTH = 21
"""Paths that cover different months share this grid, since months differ in their trading days."""

STEPS_PER_YEAR = 12 * STEPS_PER_MONTH


@dataclass
class Windows(SteppedPaths):
    """At `times[k]`, path p is on the record's day `rows[p * STEPS_PER_MONTH + k]`."""

    facts: SourceFacts
    record: Record
    spot: float
    times: Floats
    rows: Ints

    def _steps(self, paths: Ints) -> Iterator[MarketState]:
        record, starts = self.record, paths * STEPS_PER_MONTH
        opening = record.index[self.rows[starts]]
        for step, time in enumerate(self.times):
            rows = self.rows[starts + step]
            rate, shift = split_short_rate(record.short_rate[rows])
            yield MarketState(
                time,
                self.spot * (record.index[rows] / opening),
                record.variance[rows],
                rate,
                NO_MONEY,
                record.days[rows],
                shift,
                record.quotes(rows),
                fund=None if record.fund is None else record.fund[rows] / record.fund[self.rows[starts]],
            )
