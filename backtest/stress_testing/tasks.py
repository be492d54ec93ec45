"""A worker's task: some cells of a plan on some paths."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from backtest.engine.accounts import Accounts
from backtest.engine.block import Block
from backtest.engine.opening import opening
from backtest.engine.plan import Plan
from backtest.engine.simulation import Recording, simulate
from backtest.runner.sizes import Sizes, choose_recording, gaps, split
from backtest.runner.workers import Progress
from market_data.base.arrays import Floats, Ints
from results.effectiveness.rules import FEWEST_PERIODS, quarterly_test
from results.effectiveness.sample import MOST_PATHS, RESULTS, Sample
from results.storage.stress import STRESSED_LINES

TOTALS = ("pnl", "liability_pnl", "costs", *STRESSED_LINES)
MOST_STRATEGIES = 64
"""In one task, over all its cells: more would share more of the work, and hold more memory."""
FEWEST_PATHS = 256


@dataclass(frozen=True)
class Task:
    cases: tuple[int, ...]
    paths: range
    quarters: bool = False
    """Whether it counts quarters that pass the effectiveness test, in place of totals."""

    @property
    def size(self) -> int:
        return len(self.cases) * len(self.paths)


@dataclass(frozen=True)
class Piece:
    """One case's results on a task's paths. Each column has shape (strategies, paths)."""

    case: int
    paths: range
    columns: dict[str, Floats]
    counts: Counter[str]


def total_tasks(plan: Plan, cases: Sequence[int], workers: int, chunk_size: int | None) -> Iterator[Task]:
    """As few tasks as memory and the number of workers allow, since cells in one task share their market."""
    if not cases:
        return
    chunks = math.ceil(plan.paths / (chunk_size or plan.chunk_paths))
    strategies = sum(len(plan.cases[case].strategies) for case in cases)
    slices = min(max(math.ceil(strategies / MOST_STRATEGIES), math.ceil(workers / chunks)), len(cases))
    chunks = max(chunks, min(math.ceil(workers / slices), plan.paths // FEWEST_PATHS))
    size = chunk_size or math.ceil(plan.paths / chunks)
    for some in np.array_split(np.array(cases), slices):
        for start in range(0, plan.paths, size):
            yield Task(tuple(some.tolist()), range(start, min(start + size, plan.paths)))


def quarter_tasks(plan: Plan, case: int, paths: int) -> Iterator[Task]:
    """Monthly results are bulky, so each task has one cell."""
    sizes = _sizes(plan, len(plan.cases[case].strategies))
    for some in split(paths, [], plan.chunk_paths, Recording(monthly=paths), sizes):
        yield Task((case,), some, quarters=True)


def unfinished(tasks: Iterable[Task], finished: Iterable[Task]) -> Iterator[Task]:
    """What is left of the tasks, however the finished ones were cut."""
    done = defaultdict(list)
    for task in sorted(finished, key=lambda task: task.paths.start):
        for case in task.cases:
            done[case, task.quarters].append(task.paths)
    for task in tasks:
        lacking = defaultdict(list)
        for case in task.cases:
            for gap in gaps(task.paths, done[case, task.quarters]):
                lacking[gap].append(case)
        yield from (Task(tuple(cases), gap, task.quarters) for gap, cases in lacking.items())


def tested_paths(plan: Plan) -> int:
    """The paths on which a run of the plan's first study tests effectiveness; 0 if it cannot."""
    study, months = plan.cases[0].study, list(plan.timeline.months().values())
    if len(months) <= months[-1] or months[-1] < FEWEST_PERIODS:
        return 0
    recording = choose_recording(study.simulation, plan.paths, _sizes(plan, len(study.strategies)))
    return min(recording.monthly, MOST_PATHS)


def run_task(whole: Plan, task: Task, progress: Progress) -> tuple[Task, list[Piece]]:
    plan = replace(whole, cases=tuple(whole.cases[number].without_static() for number in task.cases))
    paths = np.array(task.paths, dtype=np.int64)
    recording = Recording(monthly=task.paths.stop if task.quarters else 0)
    results = simulate(plan, paths, recording, lambda done: progress(done * len(task.cases)))
    if task.quarters:
        return task, [Piece(task.cases[0], task.paths, _quarters(plan, paths, results[0].monthly), Counter())]
    pieces = []
    for case, result, liability in zip(task.cases, results, _liabilities(plan, paths), strict=True):
        columns = {name: result.totals[name].reshape(-1, len(paths)) for name in TOTALS}
        pieces.append(Piece(case, task.paths, columns | {"liability": liability[None]}, result.counts))
    return task, pieces


def _sizes(plan: Plan, strategies: int) -> Sizes:
    return Sizes.of(strategies, plan.timeline.last, plan.timeline.horizon)


def _liabilities(plan: Plan, paths: Ints) -> list[Floats]:
    """Each case's opening liability by path: windows of history start from markets of their own."""
    accounts = Accounts(plan, paths)
    return [Block(case, accounts, paths, Counter()).exposure(case.booked).value for case in plan.cases]


def _quarters(plan: Plan, paths: Ints, monthly: dict[str, np.ndarray]) -> dict[str, Floats]:
    """The quarters that pass, and those tested, with the whole liability as the hedged item."""
    study = plan.cases[0].study
    rules = study.effectiveness.rules
    negligible = rules.negligible * opening(plan)["benefit_base"]
    rows = len(study.strategies) * len(paths)
    sample = Sample(paths, {name: monthly[name].reshape(rows, -1) for name in RESULTS})
    verdicts = quarterly_test(*sample.item("whole", rules), negligible, rules, rules.test)
    return {
        name: quarters.sum(axis=-1, dtype=np.float64).reshape(-1, len(paths))
        for name, quarters in (("passed", verdicts.passed), ("tested", verdicts.tested))
    }
