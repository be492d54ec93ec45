"""A run's finished chunks, and the totals that they add up to."""

from collections import Counter

import polars as pl

from backtest.runner.checkpoints import Checkpoints
from backtest.runner.chunks import Chunk, part_name
from results.storage import store
from results.storage.output import Output
from results.storage.store import CHUNKS

PARTS = ("monthly/part-*.parquet", "ledger/part-*.parquet", f"{CHUNKS}/part-*")
_ROW_GROUP = 20_000


class RunCheckpoints(Checkpoints):
    def __init__(self, output: Output) -> None:
        super().__init__(output, PARTS)

    @property
    def finished(self) -> list[range]:
        chunks = sorted((receipt["start"], receipt["stop"]) for receipt in self.receipts.values())
        return [range(*ends) for ends in chunks]

    @property
    def kept(self) -> str:
        return f"{self.paths:,} paths"

    @property
    def paths(self) -> int:
        """How many are finished."""
        return sum(map(len, self.finished))

    @property
    def counts(self) -> Counter[str]:
        """The engine's diagnostics, added over chunks."""
        total: Counter[str] = Counter()
        for receipt in self.receipts.values():
            total.update(receipt["counts"])
        return Counter(dict(sorted(total.items())))

    @property
    def worst_paths(self) -> list[int]:
        """For each strategy, the path of its lowest P&L; the first, if several tie."""
        by_strategy = zip(*(receipt["worst"] for receipt in self.receipts.values()), strict=True)
        return [min(map(tuple, lowest))[1] for lowest in by_strategy]

    def add(self, chunk: Chunk) -> None:
        start, stop = chunk.paths.start, chunk.paths.stop
        self.save(
            f"{start:08}",
            chunk.files,
            {"start": start, "stop": stop, "counts": chunk.counts, "worst": chunk.worst},
        )

    def totals(self) -> pl.LazyFrame:
        """The totals of the finished chunks, in order of path."""
        files = [self.output.folder.fetch(part_name(CHUNKS, paths.start)) for paths in self.finished]
        return pl.scan_parquet(files, glob=False, hive_partitioning=False)

    def join(self, strategies: list[str]) -> None:
        """Streams the totals into paths.parquet, whose bytes do not depend on the chunks."""
        totals = self.totals()
        by_strategy = pl.concat([totals.filter(strategy=name) for name in strategies], parallel=False)
        with self.output.writing(store.PATHS) as draft, draft.open("wb") as file:
            try:
                by_strategy.sink_parquet(file, compression="snappy", row_group_size=_ROW_GROUP)
            except pl.exceptions.ComputeError as error:
                # This is how Polars reports a full disk.
                raise OSError(str(error)) from error
