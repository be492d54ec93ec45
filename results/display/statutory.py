"""Statutory figures as tables, for the terminal and the report alike. Each carries its simplifications."""

from collections.abc import Mapping

import polars as pl

from results.display.money import Money
from results.display.tables import Cell, Column, Measured, Table, measured
from results.storage.shapes import ByKey, Deferral, Reserve, StatutorySummary

_DEFERRAL = {
    "results_refused": "Not deferred: failed",
    "average_balance": "Average balance",
    "peak_asset": "Peak asset",
    "peak_liability": "Peak liability",
    "income_std_without_deferral": "Std dev of income without",
    "income_std_with_deferral": "Std dev of income with",
}
_SCHEDULE = {
    "quarter": "Quarter",
    "reserve": "Reserve",
    "test": "Test",
    "designated_result": "Hedge gain from the risk",
    "designated_reserve_change": "Reserve rise from it",
    "offset": "Offset",
    "deferred": "Deferred",
    "amortised": "Amortised",
    "deferred_balance": "Balance",
    "income_without_deferral": "Income without",
    "income_with_deferral": "Income with",
}


def summary_blocks(found: StatutorySummary | None, money: Money) -> list[Table | str]:
    """For the terminal: the tables, under any warning about them."""
    return [*(f"Warning: {warning}" for warning in statutory_warnings(found)), *summary_tables(found, money)]


def statutory_warnings(found: StatutorySummary | None) -> list[str]:
    """What is wrong with the figures of a run that an earlier version stored."""
    if not found or found.get("separate_account"):
        return []
    faults = []
    nested = "deferral" in found and found["deferral"]["opening"]["reserve_error"] is not None
    if nested or "strategies" in found.get("reserve", {}):
        faults.append(
            "This run's reserves come from an earlier version, which left the separate account out of "
            "deficiencies. They are too high, with a hedge by as much as several times"
            f"{', and the deferrals rest on them' if nested else ''}. Repeat the run."
        )
    if "deferral" in found:
        faults.append("This run counted untested quarters among those that qualify. Repeat the run.")
    return faults


def summary_tables(found: StatutorySummary | None, money: Money) -> list[Table | str]:
    """Each part of `statutory_summary`'s result as a table, or the reason why it has none."""
    blocks: list[Table | str] = []
    if found and "reserve" in found:
        reserve = found["reserve"]
        blocks.append(reserve["reason"] if "reason" in reserve else reserve_table(reserve, money))
    if found and "reconciliation" in found:
        blocks.append(reconciliation_table(found, money))
    if found and "deferral" in found:
        blocks.append(deferral_table(found["deferral"], money))
    return blocks


def reserve_table(reserve: Reserve, money: Money) -> Table:
    headings = {
        "cte70_best_efforts": "CTE70 best efforts",
        "cte70_adjusted": "CTE70 adjusted",
        "reserve": f"Reserve at E = {reserve['error_factor'] * 100:g}%",
        "reserve_at_lowest_e": "At the lowest E, 5%",
        "cte98_best_efforts": "CTE98 best efforts",
        "cte98_adjusted": "CTE98 adjusted",
    }
    if all("capital" in figures for figures in reserve["strategies"].values()):
        headings["capital"] = "C-3 style capital"
    columns = {key: Column(heading, money.level) for key, heading in headings.items()}
    title = f"Opening reserve, above the cash surrender value of {money(reserve['cash_surrender_value'])}"
    return _by_strategy(title, reserve, columns, [])


def reconciliation_table(found: StatutorySummary, money: Money) -> Table:
    """From the schedule's opening reserve to each strategy's. The bold rows are shown in other tables."""
    reserve, steps, opening = found["reserve"], found["reconciliation"], found["deferral"]["opening"]
    assert "reason" not in reserve
    rows: list[list[Cell]] = [
        ["The schedule's quarter 0: no hedge, above the accounts", measured(opening, "reserve")],
        ["+ Accounts less their cash surrender value", steps["surrender_charges"]],
        ["+ The run's scenarios in place of the schedule's", measured(steps, "difference")],
        ["CTE70 adjusted: no hedge", measured(next(iter(reserve["strategies"].values())), "cte70_adjusted")],
    ]
    strong = [0, len(rows) - 1]
    for name, figures in reserve["strategies"].items():
        labels = {
            "hedge_effect": f"+ The hedge “{name}”, and its costs",
            "cte70_best_efforts": f"CTE70 best efforts of “{name}”",
            "credit_not_taken": f"+ Credit not taken, at E = {reserve['error_factor'] * 100:g}%",
            "reserve": f"Reserve of “{name}”",
        }
        if figures["hedge_effect"]:
            rows += [[label, measured(figures, key)] for key, label in labels.items()]
            strong += [len(rows) - 3, len(rows) - 1]
    verdict = {True: "is beyond", False: "is within", None: "has no"}[steps["significant"]]
    note = (
        "Each hedge's rows start from CTE70 adjusted. ± is one standard error. The difference between the "
        f"two sets of scenarios {verdict} sampling error. "
    )
    if steps["causes"]:
        note += f"They also differ in that {'; '.join(steps['causes'])}."
    else:
        note += "Both estimate one reserve: more simulation.paths and statutory.inner_paths close the gap."
    return Table(
        "The opening reserves, reconciled", ["Step", Column("Amount", money.level)], rows, note, strong=strong
    )


def deferral_table(deferral: Deferral, money: Money) -> Table:
    reading = (
        "Averages over paths. The average balance ignores its sign. Not deferred: results that offset no "
        "reserve change and went to income because of a failed test, summed without sign. The standard "
        "deviations are of quarterly income, without and with deferral."
    )
    columns = {"share_qualifying": Column("Tested quarters that qualify", ".0%")}
    columns |= {key: Column(heading, money.level) for key, heading in _DEFERRAL.items()}
    paths = f"{deferral['paths']:,} paths" if deferral["paths"] > 1 else "one path"
    return _by_strategy(f"Deferred hedge results, on {paths}", deferral, columns, [reading])


def schedule_table(schedule: pl.DataFrame, strategy: str, path: int, money: Money) -> Table:
    """One path's schedule by quarter."""
    rows = schedule.filter(pl.col("strategy") == strategy, pl.col("path") == path).select(*_SCHEDULE)
    return Table(
        f"Schedule of “{strategy}” on path {path}",
        [Column(heading, "" if key == "quarter" else money.level) for key, heading in _SCHEDULE.items()],
        rows.rows(),
        "A positive balance is a deferred asset: a loss not yet charged to income. Quarters without a "
        "reserve lie after the horizon, where only amortisation goes on.",
    )


def _by_strategy(
    title: str, part: Reserve | Deferral, columns: Mapping[str, Column], notes: list[str]
) -> Table:
    strategies: Mapping[str, ByKey] = part["strategies"]
    rows: list[list[Cell]] = [
        [name, *(Measured(figures[key], figures[f"{key}_error"]) for key in columns)]
        for name, figures in strategies.items()
    ]
    reasons = dict.fromkeys(
        reason for figures in strategies.values() for reason in figures.get("reasons", {}).values()
    )
    missing = [f"{reason[0].upper()}{reason[1:]}." for reason in reasons]
    return Table(title, ["Strategy", *columns.values()], rows, " ".join([*notes, *missing, *part["notes"]]))
