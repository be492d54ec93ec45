"""Tasks that are run on workers, kept in the output folder as they finish, and not run again on resuming."""

import io
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any, Self

import numpy as np

from backtest.base import progress
from backtest.base.workers import MAX_WORKERS, Progress, Workers, check_count
from backtest.engine.opening import opening
from backtest.engine.plan import Plan
from backtest.runner.provenance import changes, same_figures
from backtest.runner.tasks import MAX_CHUNK, Piece, Task, estimated_seconds, unfinished
from market_data.base.compiled import keep_kernels
from market_data.base.errors import InputError
from market_data.base.extras import missing_package
from results.errors import ResultsError
from results.storage import store
from results.storage.manifest import Format, Provenance, Shape, read_manifest
from results.storage.output import Output
from results.storage.stress import UNFINISHED

PARTS = f"{store.CHUNKS}/part-*"
"""The files that last only until the batch is complete. List them among the output's names."""
RUN_STAGE = "run"
PATHS_RECHECKED = 200
"""Finished paths that are run again, to catch what no hash sees: an imported module, an unseeded draw."""
_CHANGES_SHOWN = 5

TaskWork = Callable[[Plan, Task, Progress], list[Piece]]
"""Gives a piece for each of the task's cases."""


class Batch:
    """A command's output folder and workers, for the length of a `with` block.

    Ask for the `earlier` manifest, `start`, `run` each stage, write the results, and `finish`. A task counts
    as finished once it has a receipt, which is written after its files.
    """

    def __init__(self, output: Output, workers: int | None, scheduler: Any, chunk_size: int | None) -> None:
        self.output, self.chunk_size = output, check_count("chunk_size", chunk_size, MAX_CHUNK)
        self._count, self._scheduler = check_count("workers", workers, MAX_WORKERS), scheduler
        self._receipts: dict[str, dict[str, Any]] = {}
        self._resuming = self._begun = self._rechecked = False
        self._working = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as held:
            held.enter_context(_stopping_on_sigterm())
            held.enter_context(self.output)
            held.enter_context(self._working)
            self._held = held.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """Adds to whatever stopped the work what the folder now holds."""
        self._held.close()
        if error and self._begun and not self.output.temporary:
            paths = sum(len(task.paths) for task in self.finished(RUN_STAGE))
            advice = (
                f"{self.output.folder.location} is unfinished, with "
                f"{f'{paths:,} paths' if paths else 'its finished chunks'} kept: "
                "add --resume to carry on, or --overwrite to start again."
            )
            if isinstance(error, InputError | ResultsError):
                error.args = (f"{error} {advice}",)
            else:
                error.add_note(advice)

    @cached_property
    def workers(self) -> Workers:
        """Opened on first use, so that work that is complete needs no cluster."""
        return self._working.enter_context(open_workers(self._count, self._scheduler))

    def earlier(self, origin: Provenance, *forms: Format[Shape]) -> Shape | None:
        """The first of these manifests that the folder holds, which must have the same provenance.

        Ask only when resuming. It is None if the work was not begun.
        """
        folder = self.output.folder
        for form in forms:
            if folder.exists(form.file):
                manifest = read_manifest(folder, form)
                if changed := changes(manifest, origin):
                    raise self._refusal("; ".join(changed[:_CHANGES_SHOWN]))
                self._resuming = True
                return manifest
        if self.output.earlier_files():
            raise InputError(
                f"{folder.location} cannot be resumed: its {forms[0].file} is missing. "
                "Choose another folder, or start again with --overwrite."
            )
        return None

    def start(self, file: str, manifest: Mapping[str, Any], parts: Sequence[str] = ()) -> None:
        """Finds the tasks that were finished earlier and whose files are sound.

        The manifest says what they belong to. It is written only once a task has been seen to run. `parts`
        are the patterns of any files that pieces bring.
        """
        self._manifest, self._parts, folder = (file, manifest), [PARTS, *parts], self.output.folder
        for name in self.output.matching([f"{PARTS}.json"]) if self._resuming else ():
            with suppress(ResultsError, KeyError):
                receipt = store.read_json(folder, name)
                if "stage" not in receipt:
                    raise InputError(
                        f"{folder.location} cannot be resumed: an earlier version of Gimmel began it. Finish "
                        "it with that version, or start again with --overwrite."
                    )
                if not any(store.damage(folder, *each) for each in receipt["files"].items()):
                    self._receipts[name] = receipt
                    self.output.files.update(receipt["files"])

    def finished(self, stage: str) -> list[Task]:
        """In order of their paths."""
        tasks = [
            Task(tuple(receipt["cases"]), range(*receipt["paths"]))
            for receipt in self._receipts.values()
            if receipt["stage"] == stage
        ]
        return sorted(tasks, key=lambda task: (task.paths.start, task.cases))

    def only_reads(self, stage: str, tasks: Sequence[Task]) -> bool:
        """Whether `run` would simulate nothing."""
        return self._rechecked and not any(unfinished(tasks, self.finished(stage)))

    def run(
        self,
        stage: str,
        doing: str,
        work: TaskWork,
        plan: Plan,
        tasks: Sequence[Task],
        one_study: bool = False,
    ) -> Iterator[Piece]:
        """All pieces of the tasks, in any order: those that were kept, and then those that are run.

        `stage` names the work in the folder, so it must change with whatever the cases' numbers stand for.
        `doing` names it on the bar. `one_study` is as in `estimated_seconds`.
        """
        kept = self.finished(stage)
        if kept and not self._rechecked:
            self._recheck(stage, work, plan, kept[0])
        for task in kept:
            yield from self._read(stage, task)
        if left := list(unfinished(tasks, kept)):
            steps, workers = plan.timeline.last * sum(task.size for task in left), self.workers
            seconds = estimated_seconds(plan, left, one_study)
            with (
                progress.stage(doing),
                progress.counting(steps, "simulating", seconds, min(workers.count, len(left))) as advance,
            ):
                for task, pieces in workers.stream(work, plan, left, advance, seconds):
                    self._keep(stage, task, pieces)
                    yield from pieces

    def finish(self) -> None:
        """Ends the workers, and deletes what was kept only for resuming."""
        self._working.close()
        keep_kernels()
        self.output.delete([f"{PARTS}.json", PARTS, UNFINISHED])

    def _begin(self) -> None:
        """The first change to the folder. It deletes what tasks wrote without finishing."""
        if not self._begun:
            file, manifest = self._manifest
            self.output.delete(self._parts, keep={*self._receipts, *self.output.files})
            self.output.write(file, store.to_json(manifest))
            self._begun = True

    def _keep(self, stage: str, task: Task, pieces: Sequence[Piece]) -> None:
        self._begin()
        part, data = _part(stage, task), io.BytesIO()
        figures: Any = {
            f"{piece.case} {name}": rows for piece in pieces for name, rows in piece.figures.items()
        }
        np.savez(data, **figures)
        files = {name: content for piece in pieces for name, content in piece.files.items()}
        files[f"{part}.npz"] = data.getvalue()
        receipt = {
            "stage": stage,
            "cases": task.cases,
            "paths": [task.paths.start, task.paths.stop],
            "facts": [piece.facts for piece in pieces],
            "files": {name: self.output.write(name, content) for name, content in files.items()},
        }
        self.output.write(f"{part}.json", store.to_json(receipt))
        self._receipts[f"{part}.json"] = receipt

    def _read(self, stage: str, task: Task) -> Iterator[Piece]:
        part = _part(stage, task)
        with np.load(self.output.folder.fetch(f"{part}.npz"), allow_pickle=False) as stored:
            for case, facts in zip(task.cases, self._receipts[f"{part}.json"]["facts"], strict=True):
                keys = (key for key in stored.files if key.startswith(f"{case} "))
                yield Piece(case, task.paths, {key.partition(" ")[2]: stored[key] for key in keys}, facts)

    @progress.stage("Checking the finished paths")
    def _recheck(self, stage: str, work: TaskWork, plan: Plan, task: Task) -> None:
        """Refuses to go on unless the workers give the kept figures again for some of the task's paths."""
        sample, amounts = Task(task.cases, task.paths[:PATHS_RECHECKED]), opening(plan)
        ((_, pieces),) = self.workers.stream(work, plan, [sample], lambda done: None, 0.0)
        for again, kept in zip(pieces, self._read(stage, task), strict=True):
            for name, rows in kept.figures.items():
                if not same_figures(again.figures[name], rows[..., : len(sample.paths)], amounts):
                    raise self._refusal("its finished paths now give other figures, so some code has changed")
        self._rechecked = True
        self._begin()

    def _refusal(self, why: str) -> InputError:
        return InputError(
            f"{self.output.folder.location} cannot be resumed: {why}. Undo that, or start again with "
            "--overwrite."
        )


def open_workers(count: int | None = None, scheduler: Any = None) -> Workers:
    """This machine's, or those of the Dask cluster of `scheduler`, an address or a Client."""
    if scheduler is None:
        return Workers(count)
    try:
        from backtest.runner.cluster import Cluster  # Dask is optional
    except ImportError as error:
        raise missing_package("dask[distributed]", "A scheduler") from error
    return Cluster(scheduler, count)


def _part(stage: str, task: Task) -> str:
    return PARTS.replace("*", f"{stage}-{task.cases[0]}-{task.paths.start:08}")


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """A batch scheduler's signal then acts like Ctrl-C. A handler that the caller has set is left alone."""
    in_main = threading.current_thread() is threading.main_thread()
    if ours := in_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
