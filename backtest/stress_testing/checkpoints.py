"""A stress test's finished tasks, by the pass that they belong to."""

import io
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from backtest.runner.checkpoints import Checkpoints
from backtest.stress_testing.tasks import Piece, Task
from results.storage.manifest import STRESS, StressManifest
from results.storage.output import Output
from results.storage.store import CHUNKS
from results.storage.stress import UNFINISHED

STARTED = replace(STRESS, file=UNFINISHED)
PARTS = (f"{CHUNKS}/part-*", STARTED.file)


@dataclass(frozen=True)
class Finished:
    task: Task
    file: str
    counts: list[dict[str, int]]
    """The engine's diagnostics, for each of the task's cases."""
    room: int
    """How many of its pass's surfaces fit in memory, which decides the next pass."""


class StressCheckpoints(Checkpoints):
    def __init__(self, output: Output, manifest: StressManifest) -> None:
        super().__init__(output, PARTS)
        self._manifest = manifest

    def add(self, name: str, task: Task, pieces: Sequence[Piece], room: int) -> None:
        """Keeps a task of the pass with this name."""
        self.begin(STARTED.file, self._manifest)
        part = f"{name}-{'quarters' if task.quarters else 'totals'}-{task.cases[0]}-{task.paths.start:08}"
        data = io.BytesIO()
        columns = {f"{piece.case} {key}": rows for piece in pieces for key, rows in piece.columns.items()}
        np.savez(data, **columns)  # type: ignore[arg-type]
        facts = {
            "pass": name,
            "cases": task.cases,
            "paths": [task.paths.start, task.paths.stop],
            "quarters": task.quarters,
            "counts": [{key: int(count) for key, count in piece.counts.items()} for piece in pieces],
            "room": room,
        }
        self.save(part, {f"{CHUNKS}/part-{part}.npz": data.getvalue()}, facts)

    def finished(self, name: str) -> list[Finished]:
        """The tasks of a pass, totals first."""
        found = [
            Finished(
                Task(tuple(receipt["cases"]), range(*receipt["paths"]), receipt["quarters"]),
                next(iter(receipt["files"])),
                receipt["counts"],
                receipt["room"],
            )
            for receipt in self.receipts.values()
            if receipt["pass"] == name
        ]
        return sorted(found, key=lambda each: each.task.quarters)

    def pieces(self, finished: Finished) -> Iterator[Piece]:
        with np.load(self.output.folder.fetch(finished.file), allow_pickle=False) as stored:
            for case, counts in zip(finished.task.cases, finished.counts, strict=True):
                own = (key for key in stored.files if key.startswith(f"{case} "))
                columns = {key.partition(" ")[2]: stored[key] for key in own}
                yield Piece(case, finished.task.paths, columns, Counter(counts))
