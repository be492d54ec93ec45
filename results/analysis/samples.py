"""Reads the parts of a run that statistics and plots need, in memory that hardly grows with the run."""

from collections.abc import Iterator, Sequence

import polars as pl

from results.analysis.statistics import Floats
from results.errors import ResultsError
from results.storage.run import StoredRun

VALUES_AT_ONCE = 500_000


def totals(run: StoredRun, strategy: str, columns: Sequence[str]) -> Iterator[tuple[str, Floats]]:
    """Columns of a strategy's totals, each of shape (paths,). A large run is read a column at a time."""
    rows = _rows(run, "paths", strategy)
    at_once = max(VALUES_AT_ONCE // run.manifest["paths"], 1)
    for start in range(0, len(columns), at_once):
        for column in rows.select(columns[start : start + at_once]).collect(engine="streaming"):
            yield column.name, column.to_numpy()


def total(run: StoredRun, strategy: str, column: str = "pnl") -> Floats:
    """One column of a strategy's totals."""
    return next(totals(run, strategy, [column]))[1]


def path_ledger(run: StoredRun, strategy: str, path: int) -> pl.DataFrame:
    """A strategy's ledger on one recorded path."""
    ledger = _rows(run, "ledger", strategy).filter(pl.col("path") == path).collect()
    if ledger.is_empty():
        raise ResultsError(f"Path {path} is not in the ledger of {run.location}. `gimmel replay` records it.")
    return ledger


def strategies_on(run: StoredRun, path: int) -> list[str]:
    """The strategies that have this path in the ledger. A large run may keep it only where it is worst."""
    names = run.scan("ledger").filter(pl.col("path") == path).select("strategy").unique().collect()
    return [name for name in run.strategies if name in names["strategy"]]


def monthly_paths(run: StoredRun) -> int:
    """How many paths have monthly results."""
    if not any(file.startswith("monthly") for file in run.manifest["files"]):
        return 0
    last = run.scan("monthly").select(pl.col("path").max()).collect(engine="streaming").item()
    return 0 if last is None else last + 1


def monthly_sample(run: StoredRun, strategy: str, columns: Sequence[str], paths: int) -> pl.DataFrame:
    """A strategy's monthly rows on the first `paths` paths, or on as many as were kept."""
    rows = _rows(run, "monthly", strategy).filter(pl.col("path") < paths)
    return rows.select("path", "month", "time", *columns).collect(engine="streaming")


def independent_paths(run: StoredRun) -> bool:
    """Rolling starts overlap, so their spread gives no sampling error."""
    return run.manifest["source"]["kind"] != "rolling"


def chosen_strategy(run: StoredRun, strategy: str | None = None) -> str:
    """The strategy asked for, or else the one with the least risk."""
    if strategy is None:
        return run.summary["lead"]["strategy"]
    if strategy not in run.strategies:
        raise ResultsError(
            f'{run.location} has no strategy "{strategy}". Use one of {", ".join(run.strategies)}.'
        )
    return strategy


def _rows(run: StoredRun, table: str, strategy: str) -> pl.LazyFrame:
    return run.scan(table).filter(pl.col("strategy") == strategy)
