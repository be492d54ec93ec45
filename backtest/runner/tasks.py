"""How work is cut into tasks. A task takes some cases along some paths.

A case is a run's one study, a cell of a stress test, or a version of a strategy that is being fitted.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from backtest.base.progress import WORKER_BYTES, expect
from backtest.base.workers import SOLVE_SECONDS
from backtest.engine.plan import Plan
from backtest.engine.simulation import Recording
from backtest.runner.sizes import MB, Sizes
from market_data.base.arrays import Floats

MAX_CHUNK = 100_000
CHUNK_RECORDS = 100 * MB
"""A task's paths are cut short where their recorded rows would pass this."""
MOST_STRATEGIES = 64
"""In one task, over all its cases: more would share more of the work, and hold more memory."""

_POINT_SECONDS, _STRATEGY_SECONDS = 1.5e-7, 5e-8
"""Rough times for one step of one path: for each model point, and for each strategy."""
_PYTHON_PATHS = 1000
"""Python's cost for a step of a task is about that of this many paths."""
_ON_TERM_STRUCTURES = 4
"""About how many times as long a step takes where it reads sensitivities to curves."""
_POINT_BYTES = 500
"""Roughly what a chunk holds for each model point on each path."""


@dataclass(frozen=True)
class Task:
    cases: tuple[int, ...]
    paths: range

    @property
    def size(self) -> int:
        return len(self.cases) * len(self.paths)


@dataclass(frozen=True)
class Piece:
    """One case's results on a task's paths."""

    case: int
    paths: range
    figures: dict[str, Floats]
    """The last axis of each is the paths."""
    facts: dict[str, Any] = field(default_factory=dict)
    """Anything else that JSON can hold."""
    files: dict[str, bytes] = field(default_factory=dict)
    """To be written to the output folder, by name."""


def split(
    cases: Sequence[int],
    paths: range,
    workers: int,
    most_cases: int,
    most_paths: int,
    relief: int = 0,
    chunk_size: int | None = None,
) -> list[Task]:
    """As few tasks as give every worker a like share, since cases in one task share their market.

    The first chunk of paths is `relief` shorter. No other but the last has under half of `most_paths`,
    because Python's cost for a task does not fall with its paths. A `chunk_size` is taken as it is.
    """
    if not (cases and paths):
        return []
    chunks = math.ceil(len(paths) / (chunk_size or most_paths))
    groups = min(max(math.ceil(len(cases) / most_cases), math.ceil(workers / chunks)), len(cases))
    relief = 0 if chunk_size or workers == 1 else relief
    share, work = math.ceil(workers / groups), len(paths) + relief
    chunks = share * math.ceil(work / ((most_paths + relief) * share))
    size = chunk_size or max(math.ceil(work / chunks), math.ceil((most_paths + relief) / 2))
    starts = [0, *range(size - relief, len(paths), size)]
    return [
        Task(tuple(group.tolist()), paths[start:stop])
        for group in np.array_split(np.array(cases), groups)
        for start, stop in zip(starts, [*starts[1:], len(paths)], strict=True)
    ]


def within_memory(tasks: Iterable[Task], sizes: Sizes, recording: Recording) -> Iterator[Task]:
    """The tasks, halved until what each records is small enough."""
    for task in tasks:
        if (half := len(task.paths) // 2) and sizes.in_memory.recorded(task.paths, recording) > CHUNK_RECORDS:
            halves = Task(task.cases, task.paths[:half]), Task(task.cases, task.paths[half:])
            yield from within_memory(halves, sizes, recording)
        else:
            yield task


def unfinished(tasks: Iterable[Task], finished: Iterable[Task]) -> Iterator[Task]:
    """What is left of the tasks, however the finished ones were cut."""
    done = defaultdict(list)
    for task in sorted(finished, key=lambda task: task.paths.start):
        for case in task.cases:
            done[case].append(task.paths)
    for task in tasks:
        lacking = defaultdict(list)
        for case in task.cases:
            for gap in _gaps(task.paths, done[case]):
                lacking[gap].append(case)
        yield from (Task(tuple(cases), gap) for gap, cases in lacking.items())


def estimated_seconds(plan: Plan, tasks: Iterable[Task], one_study: bool = False) -> float:
    """On one core, within a factor of a few. With `one_study`, cases differ only in their one strategy."""
    study, seconds = plan.cases[0].study, 0.0
    for task in tasks:
        studies = 1 if one_study else len(task.cases)
        strategies = len(task.cases) * (1 if one_study else len(study.strategies))
        paths = len(task.paths)
        seconds += _POINT_SECONDS * studies * (plan.points * paths + len(plan.cohorts) * _PYTHON_PATHS)
        seconds += _STRATEGY_SECONDS * strategies * (paths + _PYTHON_PATHS)
    slow = study.hedge.key_rates or study.market.history or study.market.scenarios
    return seconds * plan.timeline.last * (_ON_TERM_STRUCTURES if slow else 1)


def expect_run(plan: Plan, workers: int, cases: int = 1, valuations: int = 1) -> None:
    """Tells the progress bar that so many cases like the plan's will run, on so many sets of surfaces."""
    tasks = split(range(cases), range(plan.paths), workers, MOST_STRATEGIES, plan.chunk_paths)
    first = plan.cases[0]
    surfaces = {first.booked, first.static}
    chunk = _POINT_BYTES * plan.points * max(task.size for task in tasks)
    # Worker processes map a second copy.
    stored = 2 * sum(each.size for each in surfaces)
    expect(
        # The checks that follow a run solve each cohort once more.
        solving=SOLVE_SECONDS * len(plan.cohorts) * (1 + len(surfaces) * valuations),
        simulating=estimated_seconds(plan, tasks),
        memory=stored + workers * WORKER_BYTES + min(workers, len(tasks)) * chunk,
    )


def _gaps(paths: range, finished: Sequence[range]) -> Iterator[range]:
    """The stretches of `paths` outside `finished`, which is in order."""
    start = paths.start
    for done in [*finished, range(paths.stop, paths.stop)]:
        if gap := range(start, min(done.start, paths.stop)):
            yield gap
        start = max(start, done.stop)
