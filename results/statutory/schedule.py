"""Deferral and amortisation of hedge results, in the style of SSAP No. 108.

`schedule` gives a run's paths quarter by quarter, and `deferral_summary` their averages with the
simplifications that are stated beside them. Arrays are (paths, quarters).
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from results.analysis.samples import independent_paths
from results.analysis.statistics import Estimate, Floats, mean, record
from results.effectiveness.rules import TESTS, Mask, Rules, by_quarter, quarterly_test
from results.effectiveness.sample import Sample, run_rules
from results.storage.run import StoredRun
from results.storage.shapes import Deferral, DeferralFigures

RUN_OFF_YEARS = 5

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

_AFTER_FAILURE = {
    "suspend": "a failed quarter defers nothing, and earlier deferrals run on",
    "end": "from the first failed quarter nothing more is deferred, and earlier deferrals run on",
    "run_off": "from the first failed quarter nothing more is deferred, and the balance runs off within "
    f"{RUN_OFF_YEARS} years",
    "write_off": "at the first failed quarter the balance is released, and nothing more is deferred",
    "ignore": "a failed test changes nothing",
}


@dataclass(frozen=True)
class Deferrals:
    """Positive amounts are losses put off, and so an asset. The arrays go on until the balance is zero."""

    deferred: Floats
    amortised: Floats
    """Charged to income, with any write-off."""
    balance: Floats
    """At the quarter's end: the one before, plus deferred, less amortised."""


def offsetting_part(hedge_gain: Floats, reserve_rise: Floats) -> Floats:
    """The hedge's gain as far as it meets a rise in the reserve, or its loss as far as it meets a fall."""
    return np.clip(hedge_gain, np.minimum(reserve_rise, 0), np.maximum(reserve_rise, 0))


def proportion(part: Floats, whole: Floats) -> Floats:
    """The hedged item's share of the whole liability's change in fair value, held between 0 and 1."""
    return np.clip(np.divide(part, whole, out=np.zeros_like(whole), where=whole != 0), 0, 1)


def qualifying(failed: Mask, after_failure: str) -> Mask:
    """The quarters whose results may be deferred."""
    if after_failure == "ignore":
        return np.ones_like(failed)
    return ~failed if after_failure == "suspend" else ~np.logical_or.accumulate(failed, axis=1)


def amortise(
    deferred: Floats,
    years: Floats,
    *,
    pooled: bool = False,
    write_off: Mask | None = None,
    run_off: Mask | None = None,
) -> Deferrals:
    """Runs each quarter's deferral off in a straight line over its `years`, from the next quarter on.

    With `pooled`, a new deferral restarts the clock for the whole balance. A period of 0 defers nothing
    beyond the quarter itself. Where `write_off` is set, the balance is released at once. Where `run_off` is
    first set, what is left of each line runs off within `RUN_OFF_YEARS`.

    >>> amortise(np.array([[6.0, 0.0]]), np.array([[0.75, 0.5]])).balance.round(9)
    array([[6., 4., 2., 0.]])
    """
    paths, quarters = deferred.shape
    lives = np.round(4 * years, 9)
    balance = np.zeros((paths, quarters + math.ceil(lives.max())))
    for quarter in range(quarters):
        ahead, life, new = balance[:, quarter:], lives[:, [quarter]], deferred[:, [quarter]]
        left = np.maximum(life - np.arange(ahead.shape[1]), 0) / np.where(life > 0, life, 1)
        if run_off is not None:
            left = _shortened(left, run_off[:, quarter:])
        if pooled:
            ahead[:] = np.where(new != 0, (ahead[:, :1] + new) * left, ahead)
        else:
            ahead += new * left
        if write_off is not None:
            ahead[write_off[:, quarter]] = 0.0

    length = max(quarters, np.flatnonzero(balance.any(axis=0)).max(initial=-1) + 2)
    balance = balance[:, :length] + 0.0
    deferred = np.pad(deferred, ((0, 0), (0, length - quarters)))
    return Deferrals(deferred, deferred - np.diff(balance, axis=1, prepend=0.0), balance)


def _shortened(left: Floats, run_off: Mask) -> Floats:
    """The share of a deferral that is left each quarter, with no more than `RUN_OFF_YEARS` to go."""
    first = run_off.argmax(axis=1, keepdims=True)
    since = np.arange(left.shape[1]) - first
    most = np.take_along_axis(left, first, axis=1) * np.maximum(1 - since / (4 * RUN_OFF_YEARS), 0)
    return np.where(run_off.any(axis=1, keepdims=True) & (since > 0), np.minimum(left, most), left)


@dataclass(frozen=True)
class Reserves:
    """Along each path, at the opening and at each quarter's end: (paths, 1 + quarters), undiscounted."""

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

    def undiscounted(monthly: Floats) -> Floats:
        return by_quarter(monthly) * money[:, 1:]

    reserve_change = np.diff(reserves.reserve, axis=1)
    cash_flow = undiscounted(sample.flow("income") - sample.flow("benefits"))
    interest = reserves.reserve[:, :-1] * (money[:, 1:] / money[:, :-1] - 1)
    hedge_result = undiscounted(sample.flow("hedge_pnl") + sample.flow("costs"))
    # Growth from fees and interest, and the fall from paying claims, are not due to any risk.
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
    share = settings["hedged_share"]
    liability, designated_change = share * liability, share * designated_change
    verdicts = quarterly_test(hedge, liability, negligible, rules, rules.test)
    qualifies = qualifying(verdicts.failed, settings["after_failure"])
    designated_result = undiscounted(hedge)
    offset = offsetting_part(designated_result, designated_change)
    deferrals = amortise(
        np.where(qualifies, offset - designated_result, 0.0),
        np.minimum(reserves.duration[:, 1:], settings["longest_amortisation"]),
        pooled=settings["amortisation"] == "pooled",
        write_off=verdicts.failed if settings["after_failure"] == "write_off" else None,
        run_off=verdicts.failed if settings["after_failure"] == "run_off" else None,
    )

    rows = _QuarterRows(sample, deferrals.balance.shape[1])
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


class _QuarterRows:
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
        grid = np.full(self.shape, blank, kind)
        grid[:, 1 : 1 + values.shape[1]] = values
        return grid.ravel()

    def level(self, values: Floats | None) -> pl.Series:
        grid = np.full(self.shape, np.nan)
        if values is not None:
            grid[:, : values.shape[1]] = values
        return pl.Series(grid.ravel(), nan_to_null=True)


def deferral_summary(run: StoredRun, schedule: pl.DataFrame) -> Deferral:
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
        "notes": _deferral_notes(run.manifest["study"], run_rules(run)),
    }


def _mean(figures: pl.Series) -> Estimate:
    return mean(figures.to_numpy()) if len(figures) else Estimate(None, reason="no quarter could be tested")


def _deferral_notes(study: Mapping[str, Any], rules: Rules) -> list[str]:
    settings, premium = study["statutory"], study["market"]["equity_premium"]
    rates_only = settings["hedged_risk"] == "rho"
    layers = (
        "each quarter's deferral by itself" if settings["amortisation"] == "layers" else "the whole balance"
    )
    notes = [
        "A projection in the style of SSAP No. 108; it claims no compliance. The hedge result that does not "
        "offset the reserve's change is deferred, and amortised over the Macaulay duration of the "
        f"guarantee's benefits, {settings['longest_amortisation']:g} years at most.",
        *_option_notes(settings),
        "Assumed, not confirmed against the standard's text: "
        f"{'only interest-rate hedges qualify' if rates_only else 'hedges of all risks qualify'}; "
        f"each quarter is tested against fair value ({TESTS[rules.test].lower()}, {rules.band}); "
        f"{_AFTER_FAILURE[settings['after_failure']]}; {layers} runs off in a straight line.",
        "Amounts are in money of each quarter's end. Income has interest on the reserve, none on surplus, "
        "and no tax; it leaves out the cost of setting up the opening reserve.",
    ]
    if settings["reserve_file"]:
        return [*notes, "Reserves are from your file, and are the same for every strategy."]
    return [
        *notes,
        f"Reserves are CTE70 of {settings['inner_paths']:,} nested real-world scenarios of all policies "
        "together, less the accounts, on the assumptions booked at the time and an equity premium of "
        f"{premium:.1%}. They take no credit for future hedging (E = 100%), so they are the same for every "
        "strategy. All paths share those scenarios, so the errors shown leave out theirs.",
    ]


def _option_notes(settings: Mapping[str, Any]) -> Iterator[str]:
    if scenario := settings.get("duration_scenario"):
        yield (
            f"That duration is on your scenario: the index moves by {scenario['equity_shock']:.1%} at once, "
            f"then by {scenario['equity_return']:.1%} a year. Where it pays no benefit, the remaining term "
            "stands in."
        )
    item, share = settings.get("hedged_item", "booked"), settings.get("hedged_share", 1)
    if item == "static" or share < 1:
        yield (
            f"Assumed: the hedged item is {share * 100:g}% of the "
            f"{'liability on static lapses' if item == 'static' else 'booked liability'}. The hedge is "
            "tested against it, and the reserve's change is designated in proportion to its share of the "
            "booked liability's change in fair value."
        )
