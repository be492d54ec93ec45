"""Finished chunks on disk: what an interrupted run keeps, and what a resumed one starts from."""

from collections import Counter
from contextlib import suppress
from typing import Any

import polars as pl

from backtest.runner.chunks import CHUNKS, Chunk, part_name
from results.errors import ResultsError
from results.storage import store
from results.storage.output import Output

PARTS = ("monthly/part-*.parquet", "ledger/part-*.parquet", f"{CHUNKS}/part-*")
_ROW_GROUP = 20_000


class Checkpoints:
    """A chunk counts as finished once it has a receipt, which is written after its files."""

    def __init__(self, output: Output) -> None:
        self._output = output
        self._receipts: dict[int, dict[str, Any]] = {}
        self.saved_any = False

    @property
    def finished(self) -> list[range]:
        return [range(start, self._receipts[start]["stop"]) for start in sorted(self._receipts)]

    @property
    def paths(self) -> int:
        """How many are finished."""
        return sum(map(len, self.finished))

    @property
    def counts(self) -> Counter[str]:
        """The engine's diagnostics, added over chunks."""
        total: Counter[str] = Counter()
        for receipt in self._receipts.values():
            total.update(receipt["counts"])
        return Counter(dict(sorted(total.items())))

    @property
    def worst_paths(self) -> list[int]:
        """For each strategy, the path of its lowest P&L; the first, if several tie."""
        by_strategy = zip(*(receipt["worst"] for receipt in self._receipts.values()), strict=True)
        return [min(map(tuple, lowest))[1] for lowest in by_strategy]

    def save(self, chunk: Chunk) -> None:
        files = {name: self._output.write(name, data) for name, data in chunk.files.items()}
        receipt = {"start": chunk.paths.start, "stop": chunk.paths.stop, "files": files}
        receipt |= {"counts": chunk.counts, "worst": chunk.worst}
        self._output.write(part_name(CHUNKS, chunk.paths.start, "json"), store.to_json(receipt))
        self._receipts[chunk.paths.start] = receipt
        self.saved_any = True

    def recover(self) -> None:
        """Finds the chunks whose files are all sound. It changes nothing on disk."""
        folder = self._output.folder
        for name in self._output.matching([f"{CHUNKS}/part-*.json"]):
            with suppress(ResultsError, KeyError):
                receipt = store.read_json(folder, name)
                if not any(store.damage(folder, *file) for file in receipt["files"].items()):
                    self._receipts[receipt["start"]] = receipt
                    self._output.files.update(receipt["files"])

    def discard_unfinished(self) -> None:
        receipts = [part_name(CHUNKS, start, "json") for start in self._receipts]
        self._output.delete(PARTS, keep={*receipts, *self._output.files})

    def totals(self) -> pl.LazyFrame:
        """The totals of the finished chunks, in order of path."""
        files = [self._output.folder.fetch(part_name(CHUNKS, paths.start)) for paths in self.finished]
        return pl.scan_parquet(files, glob=False, hive_partitioning=False)

    def join(self, strategies: list[str]) -> None:
        """Streams the totals into paths.parquet, whose bytes do not depend on the chunks."""
        totals = self.totals()
        by_strategy = pl.concat([totals.filter(strategy=name) for name in strategies], parallel=False)
        with self._output.writing(store.PATHS) as draft, draft.open("wb") as file:
            try:
                by_strategy.sink_parquet(file, compression="snappy", row_group_size=_ROW_GROUP)
            except pl.exceptions.ComputeError as error:
                # This is how Polars reports a full disk.
                raise OSError(str(error)) from error

    def clear(self) -> None:
        self._output.delete(PARTS[-1:])
