"""How much a run records.

Sizes are at eight bytes a figure. Parquet files are smaller, as many columns are constant or repeat.
"""

import math
from dataclasses import dataclass, replace

from backtest.engine.simulation import Recording
from backtest.study.schema import Simulation, Study
from market_data.base.errors import InputError
from results.storage.columns import MONTHLY, PATHS

MB = 10**6

MAX_OUTPUT = 50_000 * MB
DEFAULT_OUTPUT = 99 * MB
"""For the tables. Parquet shrinks them, which leaves room for the report under 100 MB."""
LEAST_SAMPLES = 40 * MB
"""The samples' room when totals alone take most of the default."""
MONTHLY_PATHS, LEDGER_PATHS = 1000, 24
"""The most that are recorded by default."""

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
    def in_memory(self) -> "Sizes":
        """With every column of the totals and the monthly results."""
        totals, monthly = (
            self.totals // _TOTALS_WIDTH * len(PATHS),
            self.monthly // _MONTHLY_WIDTH * len(MONTHLY),
        )
        return replace(self, totals=totals, monthly=monthly)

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
