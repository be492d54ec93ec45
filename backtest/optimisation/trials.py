"""Many versions of one strategy on the same paths. They run in one pass, and share all but their trades."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from backtest.engine.plan import Plan
from backtest.engine.simulation import Recording, simulate
from backtest.runner.progress import Bar
from backtest.runner.workers import Progress, Workers
from backtest.study.hedge import StrategyEntry
from market_data.base.arrays import Floats

_MOST_AT_ONCE = 40


@dataclass(frozen=True)
class _Task:
    place: int
    entries: Sequence[StrategyEntry]
    rows: slice
    paths: range


@dataclass(frozen=True)
class Trials:
    plan: Plan
    workers: Workers
    bar: Bar

    def run(self, place: int, entries: Sequence[StrategyEntry], paths: range, stage: str) -> Floats:
        """P&L and costs of versions of the strategy at `place`: shape (2, entries, paths)."""
        self.bar.stage(stage, len(entries) * len(paths) * self.plan.timeline.last)
        size, slices = 2 * self.plan.chunk_paths, math.ceil(len(entries) / _MOST_AT_ONCE)
        chunks = max(math.ceil(len(paths) / size), math.ceil(self.workers.count / slices))
        size, each = math.ceil(len(paths) / chunks), math.ceil(len(entries) / slices)
        tasks = [
            _Task(place, entries[row : row + each], slice(row, row + each), paths[first : first + size])
            for row in range(0, len(entries), each)
            for first in range(0, len(paths), size)
        ]
        found = np.empty((2, len(entries), len(paths)))
        for rows, own, results in self.workers.stream(_run, self.plan, tasks, self.bar.advance):
            found[:, rows, own.start - paths.start : own.stop - paths.start] = results
        return found


def _run(whole: Plan, task: _Task, progress: Progress) -> tuple[slice, range, Floats]:
    case = whole.cases[0].with_entries(task.place, task.entries).without_static()
    held = {name: own for name, own in whole.instruments.items() if name in case.strategies[0].instruments}
    plan, count = replace(whole, cases=(case,), instruments=held), len(task.entries)
    totals = simulate(plan, np.array(task.paths), Recording(), lambda done: progress(done * count))[0].totals
    return task.rows, task.paths, np.array([totals["pnl"], -totals["costs"]]).reshape(2, count, -1)
