"""A run's monthly results as arrays, and the hedged items that are made of them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from results.analysis.samples import monthly_paths
from results.analysis.statistics import Floats
from results.effectiveness.rules import Rules, quarter_ends
from results.errors import ResultsError
from results.storage.columns import TERM_FLOWS
from results.storage.run import StoredRun

FACTORS = ("delta", "rho", "vega")
_BASIS_LINES = {"rho": "curve_basis", "vega": "volatility_basis"}
NOISE = 1e-9
MOST_PATHS = 5000
"""Keeps memory flat when a large run records every path."""

RESULTS = (
    *("hedge_pnl", "liability_pnl", "income", "benefits"),
    *(f"{side}_from_{factor}" for side in ("hedge", "liability", "static") for factor in FACTORS),
)


@dataclass(frozen=True)
class Sample:
    """One strategy's recorded paths. Each column is (paths, 1 + months): month 0 is the opening state."""

    paths: np.ndarray
    columns: dict[str, Floats]

    @property
    def months(self) -> int:
        return self.columns["time"].shape[1] - 1

    def only(self, paths: np.ndarray) -> "Sample":
        rows = np.searchsorted(self.paths, paths)
        return Sample(paths, {name: values[rows] for name, values in self.columns.items()})

    def flow(self, name: str) -> Floats:
        """A result in each month: (paths, months)."""
        return self.columns[name][:, 1:]

    def state(self, name: str) -> Floats:
        """A level at the opening and at each quarter's end: (paths, 1 + quarters)."""
        return self.columns[name][:, np.r_[0, quarter_ends(self.months)]]

    def item(self, name: str, rules: Rules) -> tuple[Floats, Floats]:
        """The hedge's gain and the hedged item's loss by month, for "whole", "rho", "rho_static" and such."""
        if name == "whole":
            loss = -self.flow("liability_pnl")
            if not rules.cash_flows:
                loss += self.flow("income") - self.flow("benefits")
            # With no holdings the hedge's result is only rounding, which must not be tested as a hedge.
            hedge = self.flow("hedge_pnl")
            return hedge if np.abs(hedge).max() > NOISE * np.abs(loss).max() else np.zeros_like(hedge), loss
        factor, _, static = name.partition("_")
        if factor not in FACTORS or static not in ("", "static"):
            raise ResultsError(
                f'There is no hedged item "{name}". Use "whole", or one like "rho" or "rho_static".'
            )
        return self._result("hedge", factor), -self._result(static or "liability", factor)

    def _result(self, side: str, factor: str) -> Floats:
        """One side's result from a risk, including changes in the shape of its term structure."""
        result, basis = self.flow(f"{side}_from_{factor}"), f"{side}_from_{_BASIS_LINES.get(factor)}"
        return result + self.flow(basis) if basis in self.columns else result


def read_samples(run: StoredRun, columns: Iterable[str] = (), paths: int = MOST_PATHS) -> dict[str, Sample]:
    """The first `paths` recorded paths of each strategy, with the results that tests use and `columns`."""
    if not monthly_paths(run):
        raise ResultsError("The run has no monthly results. Run it with simulation.monthly_paths above 0.")
    stored = run.scan("monthly").collect_schema()
    names = list(
        dict.fromkeys(["month", "time", *RESULTS, *(name for name in TERM_FLOWS if name in stored), *columns])
    )
    frame = run.scan("monthly").filter(pl.col("path") < paths).select("strategy", "path", *names).collect()
    if frame["month"].n_unique() != 1 + frame.select(pl.col("month").max()).item():
        raise ResultsError(
            "The run's market moves less often than monthly, and the tests need monthly results. "
            "Give it at least 12 steps a year."
        )
    return {name: _sample(frame.filter(strategy=name), names) for name in run.strategies}


def _sample(rows: pl.DataFrame, names: list[str]) -> Sample:
    paths, lengths = np.unique(rows["path"].to_numpy(), return_counts=True)
    columns = {name: np.asarray(rows[name].to_numpy(), np.float64) for name in names}
    if np.ptp(lengths) or not all(np.isfinite(values).all() for values in columns.values()):
        raise ResultsError("The run's monthly results have gaps. Run the study again.")
    return Sample(paths, {name: values.reshape(len(paths), -1) for name, values in columns.items()})


def run_rules(run: StoredRun) -> Rules:
    """The rules in the run's study."""
    return Rules(**run.manifest["study"].get("effectiveness") or {})


def negligible_amount(run: StoredRun, rules: Rules) -> float:
    return rules.negligible * float(run.manifest["opening"]["benefit_base"])
