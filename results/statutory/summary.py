"""The statutory figures of a run's summary."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from results.analysis.samples import independent_paths
from results.analysis.statistics import MIN_PATHS, Estimate, mean, record
from results.effectiveness.sample import run_rules
from results.statutory.notes import deferral_notes, reserve_notes
from results.statutory.reserve import capital, reserve_figures
from results.storage.run import StoredRun
from results.storage.shapes import Unavailable
from results.storage.statutory_shapes import (
    Deferral,
    DeferralFigures,
    Reserve,
    ReserveFigures,
    StatutorySummary,
)
from results.storage.store import STATUTORY

NO_CREDIT = 1.0
"""E where the study gives none: a hedge lowers the reserve only once its owner has judged by how much."""


def statutory_summary(run: StoredRun) -> StatutorySummary | None:
    """The `reserve` at time 0 and, with `[statutory]`, the `deferral` figures; None if there is neither."""
    settings = run.manifest["study"].get("statutory")
    schedule = run.table(STATUTORY)
    scenarios = run.manifest["source"]["kind"] not in ("history", "rolling")
    found: StatutorySummary = {}
    if scenarios or settings:
        found["reserve"] = (
            _reserve(run, settings or {})
            if scenarios
            else {"reason": "A reserve needs scenarios of the future, and this run replays history."}
        )
    if schedule is not None:
        found["deferral"] = _deferral(run, schedule)
    return {**found, "separate_account": True} if found else None


def _reserve(run: StoredRun, settings: Mapping[str, Any]) -> Reserve | Unavailable:
    opening, error_factor = run.manifest["opening"], settings.get("error_factor", NO_CREDIT)
    surrender_value = opening["cash_surrender_value"]
    strategies = {}
    for name in run.strategies:
        own = run.scan("paths").filter(pl.col("strategy") == name)
        paths = own.select("greatest_deficiency", "greatest_deficiency_unhedged").collect()
        if paths.height < MIN_PATHS:
            return {"reason": f"Too few scenarios for a reserve: {paths.height}. Run at least {MIN_PATHS}."}
        hedged, unhedged = (column.to_numpy() for column in paths)
        figures = reserve_figures(hedged, unhedged, opening["account"], surrender_value, error_factor)
        if "tax_rate" in settings:
            figures["capital"] = capital(figures, error_factor, settings["tax_rate"])
        strategies[name] = record(ReserveFigures, figures, independent_paths(run))
    return {
        "error_factor": error_factor,
        "cash_surrender_value": surrender_value,
        "strategies": strategies,
        "notes": reserve_notes(run.manifest),
    }


def _deferral(run: StoredRun, schedule: pl.DataFrame) -> Deferral:
    """Each figure is taken along a path up to the horizon, then averaged over paths."""
    balance = pl.col("deferred_balance")
    quarters = schedule.filter(pl.col("quarter") > 0, ~pl.col("run_off"))
    unmatched = (pl.col("designated_result") - pl.col("offset")).abs()
    by_path = quarters.group_by("strategy", "path", maintain_order=True).agg(
        share_qualifying=pl.col("qualifies").filter(pl.col("test") != "not tested").mean(),
        results_deferred=pl.col("deferred").abs().sum(),
        results_refused=unmatched.filter(~pl.col("qualifies")).sum(),
        average_balance=balance.abs().mean(),
        peak_asset=balance.max().clip(lower_bound=0),
        peak_liability=(-balance).max().clip(lower_bound=0),
        income_std_without_deferral=pl.col("income_without_deferral").std(ddof=0),
        income_std_with_deferral=pl.col("income_with_deferral").std(ddof=0),
    )
    strategies = {}
    for name in run.strategies:
        paths = by_path.filter(pl.col("strategy") == name).drop("strategy", "path")
        figures = {column.name: _mean(column.drop_nulls()) for column in paths}
        strategies[name] = record(DeferralFigures, figures, independent_paths(run))
    opening = schedule.row(0, named=True)
    return {
        "paths": schedule["path"].n_unique(),
        "opening": {
            "reserve": opening["reserve"],
            "reserve_error": opening["reserve_error"],
            "duration": opening["duration"],
        },
        "strategies": strategies,
        "notes": deferral_notes(run.manifest["study"], run_rules(run)),
    }


def _mean(figures: pl.Series) -> Estimate:
    return mean(figures.to_numpy()) if len(figures) else Estimate(None, reason="no quarter could be tested")
