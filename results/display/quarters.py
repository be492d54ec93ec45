"""Effectiveness quarter by quarter, as tables."""

from collections.abc import Collection

from results.display.effectiveness import item_label, offset_cells, offset_columns
from results.display.money import Money
from results.display.tables import Cell, Column, Table
from results.effectiveness.history import calendar_quarters, run_quarters
from results.effectiveness.rules import Rules
from results.storage.effectiveness_shapes import Assessment
from results.storage.run import StoredRun


def run_quarter_table(run: StoredRun, rules: Rules, path: int, only: Collection[str] = ()) -> Table:
    """One path's quarters, for all strategies and hedged items, or the whole liability under `only` these."""
    rows: list[list[Cell]] = [
        [
            name,
            *[item_label(item)] * (not only),
            quarter.end,
            *offset_cells(quarter.offsets),
            quarter.regression,
        ]
        for (name, item), quarters in run_quarters(run, rules, path).items()
        if not only or (name in only and item == "whole")
        for quarter in quarters
    ]
    end = (
        "Quarter ending"
        if isinstance(rows[0][1 if only else 2], str)
        else Column("Quarter ending, year", ".2f")
    )
    columns = offset_columns(("Hedge gain", "Liability change"), Money.of(run.manifest).level)
    paths = run.manifest["paths"]
    return Table(
        "Effectiveness by quarter"
        + ", whole liability" * bool(only)
        + f", on path {path} of {paths:,}" * (paths > 1),
        ["Strategy", *["Hedged item"] * (not only), end, *columns, "Regression"],
        rows,
        "Present values, before costs. A positive liability change is a loss, so a perfect hedge makes the "
        f"two equal. An offset passes within {rules.band}. Quarters count from the start of the run.",
    )


def file_quarter_tables(report: Assessment, sides: tuple[str, str]) -> list[Table]:
    """None unless the file's periods are dates."""
    rows: list[list[Cell]] = [
        [own["period"], count, *offset_cells(own)] for count, own in calendar_quarters(report)
    ]
    note = "Each calendar quarter sums the periods dated in it, and the first and last may be incomplete."
    return [Table("By quarter", ["Quarter", "Periods", *offset_columns(sides)], rows, note)] if rows else []
