"""A stored run, and how to load one."""

from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, cast, overload

import polars as pl

from results.errors import ResultsError
from results.storage import store
from results.storage.folder import Folder, Location, open_folder
from results.storage.manifest import RUN, Reporting, RunManifest, check_files, read_manifest, reading
from results.storage.shapes import Summary

if TYPE_CHECKING:
    import pandas as pd

Frame: TypeAlias = "pl.DataFrame | pd.DataFrame"


class StoredRun:
    """The files of one run.

    Tables are Polars frames, or pandas frames with `pandas=True`. Within a strategy, rows are in order of
    path, then time.
    """

    def __init__(self, folder: Folder, manifest: RunManifest) -> None:
        self._folder = folder
        self.location = folder.location
        """The folder's path or URL."""
        self.manifest = manifest
        """The resolved study, seed, versions, inputs' hashes and warnings."""

    @property
    def strategies(self) -> list[str]:
        """Their names, in the study's order."""
        return list(self.manifest["strategies"])

    @cached_property
    def summary(self) -> Summary:
        """The statistics in summary.json."""
        stored = store.read_json(self._folder, store.SUMMARY)
        if "reporting" not in stored:
            stored = {**_with_var_and_cte(stored), "reporting": asdict(Reporting.of(self.manifest))}
        return cast(Summary, stored)

    @overload
    def paths(self, *, pandas: Literal[False] = False) -> pl.DataFrame: ...
    @overload
    def paths(self, *, pandas: Literal[True]) -> "pd.DataFrame": ...
    @overload
    def paths(self, *, pandas: bool) -> Frame: ...
    def paths(self, *, pandas: bool = False) -> Frame:
        """Totals: a row per strategy and path, as present values with gains positive.

        Args:
            pandas: Give a pandas frame in place of a Polars one.

        Example:
            >>> import results
            >>> totals = results.load("run").paths(pandas=True)
            >>> totals.groupby("strategy")["pnl"].std().round(2).to_dict()
            {'delta': 3.17, 'full': 0.3}
        """
        return _collect(self.scan("paths"), pandas)

    @overload
    def monthly(self, *, pandas: Literal[False] = False) -> pl.DataFrame: ...
    @overload
    def monthly(self, *, pandas: Literal[True]) -> "pd.DataFrame": ...
    @overload
    def monthly(self, *, pandas: bool) -> Frame: ...
    def monthly(self, *, pandas: bool = False) -> Frame:
        """A row per strategy, sampled path and month. Month 0 holds the opening state.

        Results are present values with gains positive. Accounts and the liability are undiscounted.

        Args:
            pandas: Give a pandas frame in place of a Polars one.

        Example:
            >>> import results
            >>> results.load("run").monthly().filter(strategy="full", path=0).height
            13
        """
        return _collect(self.scan("monthly"), pandas)

    @overload
    def ledger(self, *, pandas: Literal[False] = False) -> pl.DataFrame: ...
    @overload
    def ledger(self, *, pandas: Literal[True]) -> "pd.DataFrame": ...
    @overload
    def ledger(self, *, pandas: bool) -> Frame: ...
    def ledger(self, *, pandas: bool = False) -> Frame:
        """A row per strategy, recorded path and date, with prices, holdings, Greeks and results.

        Results are since the date before, as present values with gains positive. Prices, cash and the
        liability are undiscounted, and holdings in units.

        Args:
            pandas: Give a pandas frame in place of a Polars one.

        Example:
            >>> import results
            >>> ledger = results.load("run").ledger().filter(strategy="delta", path=0)
            >>> round(ledger["index_held"][0], 1)
            -0.4
        """
        return _collect(self.scan("ledger"), pandas)

    @overload
    def table(self, name: str, *, pandas: Literal[False] = False) -> pl.DataFrame | None: ...
    @overload
    def table(self, name: str, *, pandas: Literal[True]) -> "pd.DataFrame | None": ...
    @overload
    def table(self, name: str, *, pandas: bool) -> "Frame | None": ...
    def table(self, name: str, *, pandas: bool = False) -> "Frame | None":
        """Any table by name; None if the run does not have it.

        Args:
            name: Its file's name without ".parquet", such as "gimmel_map" or "statutory".
            pandas: Give a pandas frame in place of a Polars one.

        Example:
            >>> import results
            >>> results.load("run").table("gimmel_map").columns
            ['time', 'moneyness', 'gimmel']
        """
        return _collect(self.scan(name), pandas) if self._files(name) else None

    def scan(self, name: str) -> pl.LazyFrame:
        """A table as a lazy Polars frame, which is read only as far as a query needs it.

        Args:
            name: "paths", "monthly", "ledger", or any other name that `table` takes.

        Example:
            >>> import results
            >>> results.load("run").scan("paths").filter(strategy="full").select("pnl").collect().shape
            (100, 1)
        """
        files = [self._folder.fetch(file) for file in self._files(name)]
        if not files and name == "monthly":
            raise ResultsError(
                f"{self.location} has no monthly results. Set simulation.monthly_paths above 0."
            )
        if not files:
            tables = sorted({_table_of(file) for file in self.manifest["files"]})
            raise ResultsError(f'{self.location} has no table "{name}". Use one of {", ".join(tables)}.')
        return pl.scan_parquet(files, glob=False, hive_partitioning=False)

    def write(self, name: str, data: bytes | str) -> None:
        """Saves a file, such as a report, in the run's folder."""
        if name in (store.MANIFEST, *self.manifest["files"]):
            raise ResultsError(f"{name} is part of the run in {self.location}. Choose another name.")
        try:
            self._folder.write(name, data)
        except OSError as error:
            raise ResultsError(
                f"{self.location}/{name} could not be written: {error.strerror or error}. "
                "Check the free space and your right to write there."
            ) from error

    def _files(self, table: str) -> list[str]:
        return sorted(file for file in self.manifest["files"] if _table_of(file) == table)


def open_run(run: StoredRun | Location) -> StoredRun:
    """The run itself, or the one at a location."""
    return run if isinstance(run, StoredRun) else StoredRun(*read_run(run))


def read_run(location: Location) -> tuple[Folder, RunManifest]:
    """The folder and manifest of a complete run whose tables match their checksums."""
    folder = open_folder(location)
    with reading(folder):
        manifest = read_manifest(folder, RUN)
        if manifest["status"] != "complete":
            raise ResultsError(
                f"{folder.location} holds an incomplete run: it was interrupted, or is still going. "
                "To finish it, repeat its `gimmel run` command with --resume."
            )
        check_files(folder, manifest["files"])
    return folder, cast(RunManifest, manifest)


def _with_var_and_cte(node: Any) -> Any:
    """Adds `var` and `cte` to a summary of format 1, whose studies all had levels of 95%."""
    if not isinstance(node, dict):
        return node
    added = {key.replace("95", ""): node[key] for key in node if key.startswith(("var95", "cte95"))}
    return {key: _with_var_and_cte(value) for key, value in node.items()} | added


def _table_of(file: str) -> str:
    return file.partition("/")[0].removesuffix(".parquet")


def _collect(table: pl.LazyFrame, pandas: bool) -> Frame:
    # One block of memory, so that sums do not depend on how the rows were split among files.
    frame = table.collect().rechunk()
    return frame.to_pandas() if pandas else frame
