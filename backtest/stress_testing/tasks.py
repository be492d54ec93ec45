"""What a stress test's tasks work out, and how a pass is cut into them."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backtest.base.workers import Progress
from backtest.engine.accounts import Accounts
from backtest.engine.block import Block
from backtest.engine.opening import opening
from backtest.engine.plan import Plan
from backtest.engine.simulation import Recording, simulate
from backtest.runner.batch import Batch
from backtest.runner.sizes import Sizes, choose_recording
from backtest.runner.tasks import MOST_STRATEGIES, Piece, Task, split, within_memory
from market_data.base.arrays import Floats, Ints
from results.effectiveness.rules import FEWEST_PERIODS, quarterly_test
from results.effectiveness.sample import MOST_PATHS, RESULTS, Sample
from results.storage.stress import STRESSED_LINES

TOTALS = ("pnl", "liability_pnl", "costs", *STRESSED_LINES)


def total_tasks(plan: Plan, cases: Sequence[int], batch: Batch) -> list[Task]:
    most = math.ceil(MOST_STRATEGIES / max(len(case.strategies) for case in plan.cases))
    return split(cases, range(plan.paths), batch.workers.count, most, plan.chunk_paths, 0, batch.chunk_size)


def quarter_tasks(plan: Plan, cases: Sequence[int], paths: int) -> list[Task]:
    """Monthly results are bulky, so each task has one cell."""
    sizes = _sizes(plan, max(len(case.strategies) for case in plan.cases))
    tasks = split(cases, range(paths), 1, 1, plan.chunk_paths)
    return list(within_memory(tasks, sizes, Recording(monthly=paths)))


def tested_paths(plan: Plan) -> int:
    """The paths on which a run of the plan's first study tests effectiveness; 0 if it cannot."""
    study, months = plan.cases[0].study, list(plan.timeline.months().values())
    if len(months) <= months[-1] or months[-1] < FEWEST_PERIODS:
        return 0
    recording = choose_recording(study.simulation, plan.paths, _sizes(plan, len(study.strategies)))
    return min(recording.monthly, MOST_PATHS)


def run_totals(whole: Plan, task: Task, progress: Progress) -> list[Piece]:
    """Each figure has shape (strategies, paths)."""
    plan, paths = _narrowed(whole, task)
    results = simulate(plan, paths, Recording(), lambda done: progress(done * len(task.cases)))
    pieces = []
    for case, result, liability in zip(task.cases, results, _liabilities(plan, paths), strict=True):
        figures = {name: result.totals[name].reshape(-1, len(paths)) for name in TOTALS}
        pieces.append(
            Piece(case, task.paths, figures | {"liability": liability[None]}, _facts(whole, result.counts))
        )
    return pieces


def run_quarters(whole: Plan, task: Task, progress: Progress) -> list[Piece]:
    plan, paths = _narrowed(whole, task)
    (result,) = simulate(plan, paths, Recording(monthly=task.paths.stop), progress)
    return [Piece(task.cases[0], task.paths, _quarters(plan, paths, result.monthly), _facts(whole, {}))]


def _narrowed(whole: Plan, task: Task) -> tuple[Plan, Ints]:
    cases = tuple(whole.cases[number].without_static() for number in task.cases)
    return replace(whole, cases=cases), np.array(task.paths, dtype=np.int64)


def _facts(whole: Plan, counts: dict[str, int]) -> dict[str, object]:
    """The size of a surface decides the next pass. It is kept so that resuming need not solve one."""
    return {
        "counts": {name: int(count) for name, count in counts.items()},
        "surface_bytes": whole.cases[0].booked.size,
    }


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
