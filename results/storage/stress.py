"""A stored stress test: the columns of its table, the words that they hold, and how to load one.

Amounts are present values, for all policies together.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, overload

import polars as pl

from results.errors import ResultsError
from results.storage.folder import Folder, Location, open_folder
from results.storage.manifest import STRESS, StressManifest, check_files, read_manifest, reading
from results.storage.run import Frame
from results.storage.store import CHUNKS

if TYPE_CHECKING:
    import pandas as pd

UNSTRESSED = "unstressed"
AS_STUDY = "as in the study"

CHANGES = "assumption changes"
"""The liability is revalued, the hedge follows, and policyholders do as is now assumed."""
WRONG = "assumption is wrong"
"""The booking and the hedge stay, and policyholders do otherwise."""
BOTH = "assumption changes and is wrong"
NON_MARKET = "non-market lapses"
MARKET = "market shock"

BREACH, NO_BREACH, ALREADY, UNTESTED = "breach", "no breach in range", "fails unstressed", "not tested"
"""What a reverse stress can find."""

SINGLE_STRESSES = ("lapse", "market", "sweep", "scenario")
"""The parts in which each cell is one stress, to be compared with the unstressed study."""

STRESSED_LINES = ("lapse_assumption", "lapse_shock", "lapse_unlock", "unlock_at_horizon", "unexplained")

UNHEDGED = ("mean", "std", "var", "cte")
"""The measures that are also stored for the liability with no hedge."""

MEASURES = {
    "liability": "Opening liability",
    "revaluation": "Day-one revaluation (gain +)",
    "mean": "Mean P&L (gain +)",
    "std": "Std dev of P&L",
    "var95": "VaR95 (loss +)",
    "cte95": "CTE95 (loss +)",
    "var": "VaR at the study's level (loss +)",
    "cte": "CTE at the study's level (loss +)",
    **{f"unhedged_{measure}": f"`{measure}` with no hedge" for measure in UNHEDGED},
    "total": "Revaluation plus mean P&L (gain +)",
    "costs": "Mean costs",
    **{line: f"Mean of {line} (gain +)" for line in STRESSED_LINES},
    "unlock_at_horizon": "Mean gain from an unlock at the horizon",
    **{f"{line}_std": f"Std dev of {line}" for line in STRESSED_LINES},
    "pass_rate": "Share of quarters that pass",
}
"""P&L starts from the cell's own liability, so only `revaluation` and `total` hold the day-one change."""

FIGURES = {
    "value": "The measure in this cell.",
    "error": "Its standard error.",
    "change": "The value less that of the reference cell.",
    "change_error": "The standard error of that difference, taken path by path.",
}

COLUMNS = {
    "cell": "The cell's name.",
    "part": "unstressed, lapse, matrix, market, sweep, scenario, trade_off or reverse.",
    "stress": "The cell's name without its question.",
    "question": "Which question about lapses or markets the cell answers; null for any other.",
    "strategy": "The strategy's name.",
    "measure": "One of `MEASURES`.",
    **FIGURES,
    "reason": "Why a figure or an error is null.",
    "reference": "The cell that changes are measured from.",
    "common_draws": "Whether the cell has the random numbers of its reference.",
    "keys": "As JSON, the overrides that make the cell's study.",
}
"""A row per cell, strategy and measure. Each axis of a matrix or sweep adds a column of its own."""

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
                # The earliest tests lack `var` and `cte`, and their studies all had levels of 95%.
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
