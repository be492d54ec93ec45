"""The quarterly statutory schedule of a run's paths."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from results.analysis.statistics import Floats
from results.effectiveness.quarters import by_quarter, quarterly_test
from results.effectiveness.rules import Rules
from results.effectiveness.sample import Sample
from results.statutory.deferral import amortise, offsetting_part, proportion, qualifying

NEEDS = ("money", "costs")
"""Monthly columns that the schedule reads, beside those of the effectiveness tests."""

COLUMNS = {
    "strategy": "The strategy's name.",
    "path": "The path's number, from 0.",
    "quarter": "Quarters since the start; quarter 0 holds the opening reserve.",
    "time": "Years since the start.",
    "run_off": "True after the run's horizon, where only amortisation goes on.",
    "reserve": "The guarantee's reserve: the total reserve less the accounts.",
    "reserve_error": "The nested projection's sampling error in `reserve`.",
    "duration": "Macaulay duration of the guarantee's benefits, in years.",
    "reserve_change": "The reserve's rise in the quarter.",
    "cash_flow": "Fees and surrender charges received, less benefits paid.",
    "interest": "Earned at the short rate on assets equal to the reserve.",
    "hedge_result": "The whole hedge's gain, after costs.",
    "designated_result": "The hedge's gain from the hedged risk, before costs.",
    "designated_reserve_change": "The reserve's rise from the hedged risk, times the hedged item's share.",
    "test": "The quarter's effectiveness test of the hedged risk: pass, fail or not tested.",
    "qualifies": "Whether the quarter's result may be deferred.",
    "offset": "The part of `designated_result` that offsets `designated_reserve_change`.",
    "deferred": "The rest of it, if the quarter qualifies; positive for a loss that is put off.",
    "amortised": "Deferrals charged to income, with any write-off.",
    "deferred_balance": "A deferred asset if positive, a deferred liability if negative.",
    "income_without_deferral": "cash_flow + interest + hedge_result - reserve_change.",
    "income_with_deferral": "income_without_deferral + deferred - amortised.",
}
"""`statutory.parquet`: a row per strategy, sampled path and quarter, in money of the quarter's end."""


@dataclass(frozen=True)
class Reserves:
    """Along each path, at the opening and at each quarter's end: (paths, 1 + quarters), in money of then."""

    reserve: Floats
    duration: Floats
    from_rates: Floats | None = None
    """The part of the quarter's rise that is due to interest rates."""
    error: Floats | None = None


def schedule(
    strategy: str,
    sample: Sample,
    reserves: Reserves,
    settings: Mapping[str, Any],
    rules: Rules,
    negligible: float,
) -> pl.DataFrame:
    """One strategy's rows of `COLUMNS`. `settings` holds the keys of a study's `[statutory]` section."""
    money = sample.state("money")

    def of_the_date(monthly: Floats) -> Floats:
        return by_quarter(monthly) * money[:, 1:]

    reserve_change = np.diff(reserves.reserve, axis=1)
    cash_flow = of_the_date(sample.flow("income") - sample.flow("benefits"))
    interest = reserves.reserve[:, :-1] * (money[:, 1:] / money[:, :-1] - 1)
    hedge_result = of_the_date(sample.flow("hedge_pnl") + sample.flow("costs"))
    # A reserve that grows by its fees and interest, or falls by a claim it pays, has not moved with a risk.
    strain = reserve_change - cash_flow - interest

    if settings["hedged_risk"] == "all":
        item, designated_change = "whole", strain
    else:
        assert reserves.from_rates is not None
        item, designated_change = "rho", reserves.from_rates[:, 1:]
    hedge, liability = sample.item(item, rules)
    if settings["hedged_item"] == "static":
        booked, liability = liability, sample.item("rho_static", rules)[1]
        designated_change = designated_change * proportion(by_quarter(liability), by_quarter(booked))
    liability, designated_change = (settings["hedged_share"] * own for own in (liability, designated_change))
    verdicts = quarterly_test(hedge, liability, negligible, rules, rules.test)
    qualifies = qualifying(verdicts.failed, settings["after_failure"])
    designated_result = of_the_date(hedge)
    offset = offsetting_part(designated_result, designated_change)
    deferrals = amortise(
        np.where(qualifies, offset - designated_result, 0.0),
        np.minimum(reserves.duration[:, 1:], settings["longest_amortisation"]),
        pooled=settings["amortisation"] == "pooled",
        write_off=verdicts.failed if settings["after_failure"] == "write_off" else None,
        run_off=verdicts.failed if settings["after_failure"] == "run_off" else None,
    )

    rows = _Rows(sample, deferrals.balance.shape[1])
    return pl.DataFrame(
        {
            "strategy": pl.repeat(strategy, rows.count, eager=True),
            **rows.keys(),
            "reserve": rows.level(reserves.reserve),
            "reserve_error": rows.level(reserves.error),
            "duration": rows.level(reserves.duration),
            "reserve_change": rows.flow(reserve_change),
            "cash_flow": rows.flow(cash_flow),
            "interest": rows.flow(interest),
            "hedge_result": rows.flow(hedge_result),
            "designated_result": rows.flow(designated_result),
            "designated_reserve_change": rows.flow(designated_change),
            "test": rows.flow(np.reshape(verdicts.words(), qualifies.shape), "not tested", "<U10"),
            "qualifies": rows.flow(qualifies, False, bool),
            "offset": rows.flow(offset),
            "deferred": rows.flow(deferrals.deferred),
            "amortised": rows.flow(deferrals.amortised),
            "deferred_balance": rows.flow(deferrals.balance),
            "income_without_deferral": rows.flow(hedge_result - strain),
        }
    ).with_columns(
        income_with_deferral=pl.col("income_without_deferral") + pl.col("deferred") - pl.col("amortised")
    )


class _Rows:
    """Lays arrays out as a row per path and quarter, from the opening to the end of the run-off."""

    def __init__(self, sample: Sample, quarters: int) -> None:
        self.sample = sample
        self.shape = (len(sample.paths), 1 + quarters)
        self.count = self.shape[0] * self.shape[1]

    def keys(self) -> dict[str, np.ndarray]:
        time, quarter = self.sample.state("time"), np.arange(self.shape[1])
        last = time.shape[1] - 1
        return {
            "path": np.repeat(self.sample.paths, self.shape[1]),
            "quarter": np.tile(quarter, self.shape[0]),
            "time": (time[:, np.minimum(quarter, last)] + np.maximum(quarter - last, 0) / 4).ravel(),
            "run_off": np.tile(quarter > last, self.shape[0]),
        }

    def flow(self, values: np.ndarray, blank: Any = 0.0, kind: Any = float) -> np.ndarray:
        laid = np.full(self.shape, blank, kind)
        laid[:, 1 : 1 + values.shape[1]] = values
        return laid.ravel()

    def level(self, values: Floats | None) -> pl.Series:
        laid = np.full(self.shape, np.nan)
        if values is not None:
            laid[:, : values.shape[1]] = values
        return pl.Series(laid.ravel(), nan_to_null=True)
