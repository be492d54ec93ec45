"""Running cells in as few passes over the paths as they allow."""

import tempfile
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from backtest.base.digest import digest
from backtest.engine.checks import MAX_WORK
from backtest.engine.opening import opening
from backtest.engine.plan import Plan, prepare, shared_key
from backtest.liability.lapse import Lapse
from backtest.runner.progress import Bar
from backtest.runner.provenance import same_figures
from backtest.runner.resuming import PATHS_RECHECKED, other_figures
from backtest.runner.workers import Workers
from backtest.stress_testing.cells import Cell, in_cell
from backtest.stress_testing.checkpoints import Finished, StressCheckpoints
from backtest.stress_testing.outcomes import Outcome
from backtest.stress_testing.tasks import quarter_tasks, run_task, tested_paths, total_tasks, unfinished
from backtest.study.schema import Study
from market_data.base.errors import InputError

SURFACE_BYTES = 500e6
"""A pass takes in no further cells once its surfaces would be larger than this."""


def outline(cell: Cell) -> Plan:
    """The cell's plan with all of its checks made, and no surface solved until it is read."""
    try:
        return prepare([cell.study], _unsolved)
    except InputError as error:
        raise in_cell(cell.name, error) from None


def _unsolved(solve: Any, orders: Sequence[Any]) -> list[None]:
    return [None] * len(orders)


def check(cells: Sequence[Cell]) -> None:
    """Refuses a cell that cannot run, or too much work in all, before any is done."""
    sizes: dict[tuple[str, str], int] = {}
    work = 0
    for cell in cells:
        kind = (shared_key(cell.study), repr((cell.study.strategies, cell.study.experience.sampling)))
        if kind not in sizes:
            plan = outline(cell)
            sizes[kind] = plan.paths * plan.timeline.last * plan.points
        work += sizes[kind]
    if work > MAX_WORK:
        raise InputError(
            f"Over its {len(cells):,} cells, the stress test's paths times steps times model points is "
            f"{work:.2g}, and the limit is {MAX_WORK:.0g}. Lower simulation.paths, or ask [stress] for less."
        )


@dataclass(eq=False)
class _Job:
    """One distinct study, and the cells that stand for it."""

    study: Study
    cells: list[Cell]


class Passes:
    """Runs cells. Their outcomes last as long as `scratch`, a folder."""

    def __init__(
        self,
        pool: Workers,
        bar: Bar,
        checkpoints: StressCheckpoints,
        scratch: str,
        most_tested: int,
        chunk_size: int | None,
    ) -> None:
        self._pool, self._bar, self._scratch = pool, bar, scratch
        self._most_tested, self._chunk_size = most_tested, chunk_size
        self._checkpoints, self._rechecked = checkpoints, False
        self._room = 0
        """How many surfaces fit in a pass. The first has just its first cell's, and shows their size."""
        self.warnings: dict[str, None] = {}
        self.count = 0

    def run(self, totals: Collection[Cell], quarters: Collection[Cell] = ()) -> dict[Cell, Outcome]:
        """Totals for the first cells, and quarters that pass the effectiveness test for the second."""
        outcomes: dict[Cell, Outcome] = {}
        for jobs in _sharing_a_market([*totals, *quarters]):
            for batch in self._batches(jobs):
                outcomes |= self._pass(batch, set(totals), set(quarters))
        return outcomes

    def _batches(self, jobs: list[_Job]) -> Iterator[list[_Job]]:
        while jobs:
            batch, later, held = [], [], _surfaces(jobs[0].study)
            for job in jobs:
                needed = held | _surfaces(job.study)
                if len(needed) <= max(self._room, len(held)):
                    batch.append(job)
                    held = needed
                else:
                    later.append(job)
            # Neighbours end up in one task, where they share the look-ups of their assumption.
            booked = [job.study.lapse for job in batch]
            yield sorted(batch, key=lambda job: booked.index(job.study.lapse))
            jobs = later

    def _pass(self, jobs: list[_Job], totals: set[Cell], quarters: set[Cell]) -> dict[Cell, Outcome]:
        self.count += 1
        self._bar.stage(f"Pass {self.count}: valuing")

        def cases(wanted: set[Cell]) -> list[int]:
            return [case for case, job in enumerate(jobs) if wanted.intersection(job.cells)]

        # Saved tasks know their cells by place, so they fit only the same cells in the same order.
        listed = [
            (job.cells[0].name, job.cells[0].keys_json, [s.name for s in job.study.strategies])
            for job in jobs
        ]
        name = digest([self.count, listed, cases(totals), cases(quarters)])[:16]
        finished, studies = self._checkpoints.finished(name), [job.study for job in jobs]
        plan = prepare(studies, _unsolved if finished else self._pool.map)
        self.warnings |= dict.fromkeys(plan.warnings)
        tasks = list(total_tasks(plan, cases(totals), self._pool.count, self._chunk_size))
        for case in cases(quarters):
            tasks += quarter_tasks(plan, case, min(self._most_tested, tested_paths(plan)))
        tasks = list(unfinished(tasks, (each.task for each in finished)))
        # A finished pass is not even valued again, once another has shown that the figures still hold.
        if finished and (tasks or not self._rechecked):
            plan = prepare(studies, self._pool.map)
            self._recheck(plan, finished[0])
        self._room = finished[0].room if finished else int(SURFACE_BYTES // plan.cases[0].booked.size)

        outcomes = [Outcome(Path(tempfile.mkdtemp(dir=self._scratch)), job.study, plan) for job in jobs]
        for each in finished:
            for piece in self._checkpoints.pieces(each):
                outcomes[piece.case].add(piece)
        work = plan.timeline.last * sum(task.size for task in tasks)
        self._bar.stage(f"Pass {self.count}: simulating {len(jobs)} of the cells", work)
        for task, pieces in self._pool.stream(run_task, plan, tasks, self._bar.advance) if tasks else ():
            self._checkpoints.add(name, task, pieces, self._room)
            for piece in pieces:
                outcomes[piece.case].add(piece)
        return {cell: outcome for job, outcome in zip(jobs, outcomes, strict=True) for cell in job.cells}

    def _recheck(self, plan: Plan, finished: Finished) -> None:
        task, amounts = replace(finished.task, paths=finished.task.paths[:PATHS_RECHECKED]), opening(plan)
        ((_, pieces),) = self._pool.stream(run_task, plan, [task])
        for again, stored in zip(pieces, self._checkpoints.pieces(finished), strict=True):
            for column, rows in stored.columns.items():
                if not same_figures(again.columns[column], rows[:, : len(task.paths)], amounts):
                    raise other_figures(self._checkpoints.output)
        self._rechecked = True


def _sharing_a_market(cells: list[Cell]) -> list[list[_Job]]:
    """Groups that one plan could hold. Cells with the same study are run once."""
    groups: dict[str, list[_Job]] = {}
    for cell in dict.fromkeys(cells):
        jobs, own = groups.setdefault(shared_key(cell.study), []), _own(cell.study)
        same = next((job for job in jobs if _own(job.study) == own), None)
        if same:
            same.cells.append(cell)
        else:
            jobs.append(_Job(cell.study, [cell]))
    return list(groups.values())


def _own(study: Study) -> tuple[Any, ...]:
    lapses = study.lapse, study.unlocks, study.experience
    return *lapses, study.strategies, study.hedge, study.instruments, study.effectiveness


def _surfaces(study: Study) -> set[tuple[Any, Lapse]]:
    """The liability surfaces that a study reads, by hedger's model and lapse model."""
    booked = [*(lapse.on("dynamic") for lapse in study.lapses), study.lapse.on("static")]
    guides = [lapse.on("dynamic").decides_on() for lapse in study.lapses]
    seen = {((entry.model, entry.volatility), study.lapse.on(entry.greeks)) for entry in study.strategies}
    return seen | {((None, None), lapse) for lapse in (*booked, *guides) if lapse}
