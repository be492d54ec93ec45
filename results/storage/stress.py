"""A stress test's folder, and how to load one."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, overload

import polars as pl

from results.errors import ResultsError
from results.storage.folder import Folder, Location, open_folder
from results.storage.manifest import STRESS, check_files, read_manifest, reading
from results.storage.manifest_shapes import StressManifest
from results.storage.run import Frame
from results.storage.store import CHUNKS
from results.storage.stress_columns import COLUMNS, MEASURES

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = STRESS.version

MANIFEST = STRESS.file
TABLE = "stress.parquet"
UNFINISHED = f"{CHUNKS}/{MANIFEST}"
"""The manifest waits here, so that an interrupted test never looks complete."""

Row = dict[str, Any]


class StoredStressTest:
    """The files of one stress test."""

    def __init__(self, folder: Folder, manifest: StressManifest) -> None:
        self._table = pl.read_parquet(folder.fetch(TABLE), glob=False)
        self.location = folder.location
        """The folder's path or URL."""
        self.manifest = manifest
        """The resolved study, seed, versions, notes, warnings and the reverse stress's `breaches`."""

    @property
    def strategies(self) -> list[str]:
        """Their names, in the study's order."""
        return list(self.manifest["strategies"])

    @overload
    def table(self, *, pandas: Literal[False] = False) -> pl.DataFrame: ...
    @overload
    def table(self, *, pandas: Literal[True]) -> "pd.DataFrame": ...
    @overload
    def table(self, *, pandas: bool) -> Frame: ...
    def table(self, *, pandas: bool = False) -> Frame:
        """A row per cell, strategy and measure, with its value and its change from the reference cell.

        Amounts are present values, for all policies together.

        Args:
            pandas: Give a pandas frame in place of a Polars one.

        Example:
            >>> import results
            >>> table = results.load_stress("stress").table()
            >>> table.filter(cell="unstressed", measure="cte95")["strategy"].to_list()
            ['delta', 'full']
        """
        return self._table.to_pandas() if pandas else self._table.clone()

    def cells(self, *parts: str) -> list[Row]:
        """One row of each cell in these parts, or in all. `place` has its position on each axis."""
        axes = [name for name in self._table.columns if name not in COLUMNS]
        rows = self._table.unique("cell", keep="first", maintain_order=True).iter_rows(named=True)
        about = ("cell", "part", "stress", "question", "reference", "keys")
        return [
            {key: row[key] for key in about}
            | {"place": {axis: row[axis] for axis in axes if row[axis] is not None}}
            for row in rows
            if not parts or row["part"] in parts
        ]

    def figures(self, cell: str, strategy: str, measure: str) -> Row:
        """`value`, `error`, `change`, `change_error` and `reason`; None where the cell lacks the figure."""
        for kind, given, known in (("strategy", strategy, self.strategies), ("measure", measure, MEASURES)):
            if given not in known:
                raise ResultsError(f'{self.location} has no {kind} "{given}". Use one of {", ".join(known)}.')
        if cell not in self._rows:
            raise ResultsError(f'{self.location} has no cell "{cell}". Take a name from its table.')
        names = ("value", "error", "change", "change_error", "reason")
        row = self._rows[cell].get((strategy, measure), {"reason": "the cell does not have it"})
        return {name: row.get(name) for name in names}

    @cached_property
    def _rows(self) -> dict[str, dict[tuple[str, str], Row]]:
        rows: dict[str, dict[tuple[str, str], Row]] = {}
        for row in self._table.iter_rows(named=True):
            rows.setdefault(row["cell"], {})[row["strategy"], row["measure"]] = row
            if row["measure"] in ("var95", "cte95") and "opening" not in self.manifest:
                # The earliest tests have these only, and 95% was then every study's level.
                rows[row["cell"]][row["strategy"], row["measure"][:3]] = row
        return rows


def open_stress(location: Location) -> StoredStressTest:
    return StoredStressTest(*read_stress(location))


def read_stress(location: Location) -> tuple[Folder, StressManifest]:
    """The folder and manifest of a stress test whose table matches its checksum."""
    folder = open_folder(location)
    with reading(folder):
        if not folder.exists(MANIFEST) and folder.exists(UNFINISHED):
            raise ResultsError(
                f"{folder.location} holds no finished stress test: it was interrupted, or is still going. "
                "To finish it, repeat its `gimmel stress` command with --resume."
            )
        manifest = read_manifest(folder, STRESS)
        check_files(folder, {TABLE: manifest["files"][TABLE]})
    return folder, manifest
