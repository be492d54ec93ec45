"""Running cells in as few passes over the paths as they allow."""

import tempfile
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from backtest.base.digest import digest
from backtest.base.progress import stage
from backtest.engine.checks import MAX_WORK
from backtest.engine.plan import Plan, prepare, shared_key
from backtest.liability.lapse import Lapse
from backtest.runner.batch import Batch
from backtest.stress_testing.cells import Cell, in_cell
from backtest.stress_testing.outcomes import Outcome
from backtest.stress_testing.tasks import quarter_tasks, run_quarters, run_totals, tested_paths, total_tasks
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

    def __init__(self, batch: Batch, scratch: str, most_tested: int) -> None:
        self._batch, self._scratch, self._most_tested = batch, scratch, most_tested
        self._room = 0
        """How many surfaces fit in a pass. The first has just its first cell's, and shows their size."""
        self.warnings: dict[str, None] = {}
        self.count = 0

    def run(self, totals: Collection[Cell], quarters: Collection[Cell] = ()) -> dict[Cell, Outcome]:
        """Totals for the first cells, and quarters that pass the effectiveness test for the second."""
        outcomes: dict[Cell, Outcome] = {}
        for jobs in _sharing_a_market([*totals, *quarters]):
            for together in self._passes(jobs):
                self.count += 1
                with stage(f"Pass {self.count}"):
                    outcomes |= self._pass(together, set(totals), set(quarters))
        return outcomes

    def _passes(self, jobs: list[_Job]) -> Iterator[list[_Job]]:
        while jobs:
            now, later, held = [], [], _surfaces(jobs[0].study)
            for job in jobs:
                needed = held | _surfaces(job.study)
                if len(needed) <= max(self._room, len(held)):
                    now.append(job)
                    held = needed
                else:
                    later.append(job)
            # Neighbours end up in one task, where they share the look-ups of their assumption.
            booked = [job.study.lapse for job in now]
            yield sorted(now, key=lambda job: booked.index(job.study.lapse))
            jobs = later

    def _pass(self, jobs: list[_Job], totals: set[Cell], quarters: set[Cell]) -> dict[Cell, Outcome]:
        batch = self._batch

        def cases(wanted: set[Cell]) -> list[int]:
            return [case for case, job in enumerate(jobs) if wanted.intersection(job.cells)]

        # Saved tasks know their cells by place, so they fit only the same cells in the same order.
        listed = [
            (job.cells[0].name, job.cells[0].keys_json, [s.name for s in job.study.strategies])
            for job in jobs
        ]
        name = digest([self.count, listed, cases(totals), cases(quarters)])[:16]
        studies, begun = [job.study for job in jobs], batch.finished(name) or batch.finished(f"{name}q")
        plan = prepare(studies, _unsolved if begun else batch.workers.map)
        self.warnings |= dict.fromkeys(plan.warnings)
        tested = min(self._most_tested, tested_paths(plan)) if cases(quarters) else 0
        stages = [
            (
                name,
                f"Simulating {len(jobs)} of the cells",
                run_totals,
                total_tasks(plan, cases(totals), batch),
            ),
            (f"{name}q", "Testing quarters", run_quarters, quarter_tasks(plan, cases(quarters), tested)),
        ]
        if begun and not all(batch.only_reads(key, tasks) for key, *_, tasks in stages):
            plan = prepare(studies, batch.workers.map)

        outcomes = [Outcome(Path(tempfile.mkdtemp(dir=self._scratch)), job.study, plan) for job in jobs]
        for key, doing, work, tasks in stages:
            for piece in batch.run(key, doing, work, plan, tasks):
                outcomes[piece.case].add(piece)
                self._room = int(SURFACE_BYTES // piece.facts["surface_bytes"])
        return {cell: outcome for job, outcome in zip(jobs, outcomes, strict=True) for cell in job.cells}


def _sharing_a_market(cells: list[Cell]) -> list[list[_Job]]:
    """Groups that one plan could hold. Cells with the same study are run once."""
    groups: dict[str, list[_Job]] = {}
    for cell in dict.fromkeys(cells):
        jobs, keys = groups.setdefault(shared_key(cell.study), []), _unshared(cell.study)
        same = next((job for job in jobs if _unshared(job.study) == keys), None)
        if same:
            same.cells.append(cell)
        else:
            jobs.append(_Job(cell.study, [cell]))
    return list(groups.values())


def _unshared(study: Study) -> tuple[Any, ...]:
    lapses = study.lapse, study.unlocks, study.experience
    return *lapses, study.strategies, study.hedge, study.instruments, study.effectiveness


def _surfaces(study: Study) -> set[tuple[Any, Lapse]]:
    """The liability surfaces that a study reads, by hedger's model and lapse model."""
    booked = [*(lapse.on("dynamic") for lapse in study.lapses), study.lapse.on("static")]
    guides = [lapse.on("dynamic").decides_on() for lapse in study.lapses]
    seen = {((entry.model, entry.volatility), study.lapse.on(entry.greeks)) for entry in study.strategies}
    return seen | {((None, None), lapse) for lapse in (*booked, *guides) if lapse}
