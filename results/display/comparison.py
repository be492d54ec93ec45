"""A comparison of two runs as tables."""

from typing import Any

from results.analysis.assumptions import written
from results.display.summary import MEASURES, PATH_MEASURES
from results.display.tables import Cell, Column, Measured, Table, error_note, measured
from results.storage.summary_shapes import ByKey, Comparison

SIGNS = "Amounts are in money of time 0. Mean and P&L are gains; VaR, CTE, falls and costs are losses."


def inputs_table(comparison: Comparison) -> Table:
    rows = [[key, written(pair["a"]), written(pair["b"])] for key, pair in comparison["inputs"].items()]
    return Table("Inputs that differ", ["Key", "A", "B"], rows, "" if rows else "None.")


def change_tables(comparison: Comparison) -> list[Table]:
    """For each strategy, its figures in both runs and their change."""
    tables = []
    for name, entry in comparison["strategies"].items():
        sides: list[ByKey] = [entry["a"] or {}, entry["b"] or {}, entry["change"] or {}]
        measures = PATH_MEASURES if all("volatility" in side for side in sides[:2] if side) else MEASURES
        rows = [_row(key, column, sides) for key, column in measures.items()]
        absent = [label for label, side in (("A", entry["a"]), ("B", entry["b"])) if not side]
        note = f"Run {absent[0]} has no such strategy." if absent else error_note(sides, measures)
        tables.append(Table(name, ["Figure", "A", "B", "B less A", "Beyond sampling error"], rows, note))
    return tables


def _row(key: str, column: Column, sides: list[ByKey]) -> list[Cell]:
    cells = [measured(side, key) if key in side else None for side in sides]
    if column.format.endswith("%"):
        return [f"{column.heading}, %", *map(_in_percent, cells), sides[2].get("significant", {}).get(key)]
    return [column.heading, *cells, sides[2].get("significant", {}).get(key)]


def _in_percent(cell: Any) -> Cell:
    if isinstance(cell, Measured):
        return Measured(*(100 * part for part in cell if part is not None))
    return None if cell is None else 100 * cell
