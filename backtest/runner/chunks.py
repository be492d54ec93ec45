"""A worker's task, to simulate some paths; and their rows as Parquet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from backtest.engine.plan import Plan
from backtest.engine.simulation import ChunkResult, Recording, simulate
from backtest.runner.workers import Progress
from results.storage.store import CHUNKS, to_parquet


@dataclass(frozen=True)
class Chunk:
    paths: range
    files: dict[str, bytes]
    """By name in the run's folder."""
    counts: dict[str, int]
    worst: list[tuple[float, int]]
    """For each strategy, its lowest P&L and the path of that."""


def run_chunk(shared: tuple[Plan, Recording], paths: range, progress: Progress) -> tuple[range, ChunkResult]:
    plan, recording = shared
    return paths, simulate_paths(plan, paths, recording, progress)


def stored_chunk(plan: Plan, paths: range, result: ChunkResult) -> Chunk:
    files = {}
    for folder, columns in ((CHUNKS, result.totals), ("monthly", result.monthly), ("ledger", result.ledger)):
        if columns:
            files[part_name(folder, paths.start)] = to_parquet(as_frame(plan, columns))
    pnl = result.totals["pnl"].reshape(-1, len(paths))
    worst = [(float(row.min()), paths[row.argmin()]) for row in pnl]
    return Chunk(paths, files, {name: int(count) for name, count in result.counts.items()}, worst)


def simulate_paths(
    plan: Plan, paths: Sequence[int], recording: Recording, progress: Progress | None = None
) -> ChunkResult:
    return simulate(plan, np.array(paths, dtype=np.int64), recording, progress)[0]


def full_ledger(plan: Plan, paths: Sequence[int]) -> pl.DataFrame:
    """The ledger of any paths, whether or not the run recorded them."""
    return as_frame(plan, simulate_paths(plan, paths, Recording(monthly=0, ledger=plan.paths)).ledger)


def as_frame(plan: Plan, columns: Mapping[str, np.ndarray]) -> pl.DataFrame:
    """The engine's columns in order of path, strategy and time.

    With the path first, a table's parts join into the same rows whatever the chunk size.
    """
    names = pl.Series([entry.name for entry in plan.cases[0].study.strategies])
    rows = pl.DataFrame(dict(columns)).sort("path", maintain_order=True)
    return rows.with_columns(strategy=names.gather(rows["strategy"]))


def part_name(folder: str, first_path: int) -> str:
    return f"{folder}/part-{first_path:08}.parquet"
