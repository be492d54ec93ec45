"""How much a run records, and how its paths are cut into chunks.

Sizes are those of the rows in memory, at eight bytes a figure; Parquet files are smaller.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from backtest.engine.simulation import Recording
from backtest.study.schema import Simulation, Study
from market_data.base.errors import InputError

MB = 10**6

MAX_CHUNK = 100_000
MAX_OUTPUT = 50_000 * MB
DEFAULT_OUTPUT = 99 * MB
"""For the tables. Parquet shrinks them, which leaves room for the report under 100 MB."""
LEAST_SAMPLES = 40 * MB
"""The samples' room when totals alone take most of the default."""
MONTHLY_PATHS, LEDGER_PATHS = 1000, 24
"""The most that are recorded by default."""
CHUNK_RECORDS = 100 * MB
"""A chunk is cut short where its recorded rows would pass this."""

_LEDGER_SHARE = 0.38
_TOTALS_WIDTH, _MONTHLY_WIDTH, _LEDGER_WIDTH = 22, 46, 79
"""Columns that a row is taken to have. They are fixed, so that new ones change no run's sample."""


@dataclass(frozen=True)
class Sizes:
    """Bytes that one path adds to each table, for all strategies together."""

    totals: int
    monthly: int
    ledger: int
    strategies: int

    @classmethod
    def of(cls, strategies: int, steps: int, horizon: float, lots: int = 0) -> "Sizes":
        """`lots` are those of the instruments under `[instruments]`."""
        return cls(
            totals=8 * strategies * _TOTALS_WIDTH,
            monthly=8 * strategies * _MONTHLY_WIDTH * (math.ceil(12 * horizon) + 1),
            ledger=8 * strategies * (_LEDGER_WIDTH + 5 * lots) * (steps + 1),
            strategies=strategies,
        )

    @property
    def worst_in_full(self) -> bool:
        """Whether there is room to keep every strategy's rows on each strategy's worst path."""
        return self.strategies * self.ledger <= LEAST_SAMPLES / 2

    @property
    def worst(self) -> int:
        return self.ledger * (self.strategies if self.worst_in_full else 1)

    def output(self, paths: int, recording: Recording) -> int:
        return paths * self.totals + self.recorded(range(paths), recording) + self.worst

    def recorded(self, paths: range, recording: Recording) -> int:
        tables = ((self.monthly, recording.monthly), (self.ledger, recording.ledger))
        return sum(size * len(range(paths.start, min(paths.stop, count))) for size, count in tables)


def choose_recording(simulation: Simulation, paths: int, sizes: Sizes) -> Recording:
    """What the study asks for, or what fits the default size. An output beyond the limit is refused."""
    room = max(DEFAULT_OUTPUT - paths * sizes.totals, LEAST_SAMPLES) - sizes.worst
    ledger = min(max(int(_LEDGER_SHARE * room) // sizes.ledger, 0), LEDGER_PATHS, paths)
    monthly = min(max((room - ledger * sizes.ledger) // sizes.monthly, 1), MONTHLY_PATHS)

    def count(asked: int | str | None, default: int) -> int:
        return min(asked if isinstance(asked, int) else paths if asked == "all" else default, paths)

    # The statistics of a single path come from its ledger.
    ledger = 1 if paths == 1 else count(simulation.ledger_paths, ledger)
    recording = Recording(monthly=count(simulation.monthly_paths, monthly), ledger=ledger)
    if sizes.output(paths, recording) > MAX_OUTPUT:
        raise _too_large(paths, recording, sizes)
    return recording


def check_size(study: Study) -> None:
    """Refuses too large an output before any valuation, where the study alone shows how large it is."""
    simulation, market = study.simulation, study.market
    term = study.contract.remaining_term if study.contract else math.inf
    horizon = min(simulation.horizon or math.inf, term)
    if study.strategies and horizon < math.inf and not (market.history or market.scenarios):
        steps = int(horizon * max(simulation.steps_per_year or 0, study.hedge.rebalances_per_year))
        choose_recording(simulation, simulation.paths, Sizes.of(len(study.strategies), steps, horizon))


def even_chunk_size(paths: int, most: int, workers: int) -> int:
    """A size of at most `most` that gives every worker the same number of chunks.

    It is at least half of `most`: Python's cost per chunk does not spread over threads.
    """
    rounds = max(math.ceil(paths / (most * workers)), 1)
    return max(math.ceil(paths / (rounds * workers)), math.ceil(most / 2))


def split(
    paths: int,
    finished: Sequence[range],
    chunk_size: int,
    recording: Recording,
    sizes: Sizes,
    relief: int = 0,
) -> Iterator[range]:
    """Chunks that cover the paths outside `finished`, which is in order; the first is `relief` shorter."""
    for gap in gaps(range(paths), finished):
        start = gap.start
        while start < gap.stop:
            length = min(chunk_size - relief * (start == 0), gap.stop - start)
            while length > 1 and sizes.recorded(range(start, start + length), recording) > CHUNK_RECORDS:
                length = (length + 1) // 2
            yield range(start, start + length)
            start += length


def gaps(paths: range, finished: Sequence[range]) -> Iterator[range]:
    """The stretches of `paths` outside `finished`, which is in order."""
    start = paths.start
    for done in [*finished, range(paths.stop, paths.stop)]:
        if gap := range(start, min(done.start, paths.stop)):
            yield gap
        start = max(start, done.stop)


def _too_large(paths: int, recording: Recording, sizes: Sizes) -> InputError:
    size, each, key = max(
        (paths * sizes.totals, sizes.totals, "paths"),
        (recording.monthly * sizes.monthly, sizes.monthly, "monthly_paths"),
        (recording.ledger * sizes.ledger, sizes.ledger, "ledger_paths"),
    )
    total = sizes.output(paths, recording)
    most = (MAX_OUTPUT - (total - size)) // each
    return InputError(
        f"simulation.{key}: the output would take about {total / 1e9:,.0f} GB, and the limit is "
        f"{MAX_OUTPUT / 1e9:.0f} GB. Lower it{f' to {most:,} or less' if most > 0 else ''}; "
        "`gimmel replay` gives the ledger of any path afterwards."
    )
