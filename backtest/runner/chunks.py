"""A run's task, to simulate some paths, and their rows as Parquet."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from backtest.base.progress import counting
from backtest.base.workers import Progress
from backtest.engine.plan import Plan
from backtest.engine.simulation import Recording, simulate
from backtest.runner.tasks import Piece, Task
from results.storage.store import CHUNKS, GAAP, to_parquet


def run_chunk(recording: Recording, plan: Plan, task: Task, progress: Progress) -> list[Piece]:
    (result,) = simulate(plan, np.array(task.paths, dtype=np.int64), recording, progress)
    tables = {CHUNKS: result.totals, "monthly": result.monthly, "ledger": result.ledger, GAAP: result.gaap}
    files = {
        part_name(folder, task.paths): to_parquet(_as_frame(plan, columns))
        for folder, columns in tables.items()
        if columns
    }
    pnl = result.totals["pnl"].reshape(-1, len(task.paths))
    counts = {name: int(count) for name, count in result.counts.items()}
    return [Piece(0, task.paths, {"pnl": pnl}, {"counts": counts}, files)]


def full_ledger(plan: Plan, paths: Sequence[int]) -> pl.DataFrame:
    """The ledger of any paths, whether or not the run recorded them."""
    with counting(len(paths) * plan.timeline.last, "simulating") as advance:
        (result,) = simulate(plan, np.array(paths, dtype=np.int64), Recording(ledger=plan.paths), advance)
    return _as_frame(plan, result.ledger)


def part_name(folder: str, paths: range) -> str:
    return f"{folder}/part-{paths.start:08}.parquet"


def _as_frame(plan: Plan, columns: Mapping[str, np.ndarray]) -> pl.DataFrame:
    """The engine's columns in order of path, strategy and time.

    With the path first, a table's parts join into the same rows whatever the chunk size.
    """
    names = pl.Series([entry.name for entry in plan.cases[0].study.strategies])
    rows = pl.DataFrame(dict(columns), nan_to_null=True).sort("path", maintain_order=True)
    return rows.with_columns(strategy=names.gather(rows["strategy"]))
