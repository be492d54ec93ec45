"""A comparison of two runs as tables."""

from results.analysis.assumptions import written
from results.display.money import Money
from results.display.summary import measures
from results.display.tables import Cell, Column, Table, error_note, measured, texts
from results.storage.comparison_shapes import Comparison
from results.storage.shapes import ByKey

SIGNS = "Amounts are present values. Mean and P&L are gains; VaR, CTE, drawdowns and costs are losses."


def inputs_table(comparison: Comparison) -> Table:
    rows = [[key, written(pair["a"]), written(pair["b"])] for key, pair in comparison["inputs"].items()]
    return Table("Inputs that differ", ["Key", "A", "B"], rows, "" if rows else "None.")


def change_tables(comparison: Comparison) -> list[Table]:
    """For each strategy, its figures in both runs and their change."""
    tables, money = [], Money(**comparison["reporting"])
    columns = [Column("A", money.level), Column("B", money.level), Column("B less A", money.change)]
    for name, entry in comparison["strategies"].items():
        sides: list[ByKey] = [entry["a"] or {}, entry["b"] or {}, entry["change"] or {}]
        shown = measures(money, all("volatility" in side for side in sides[:2] if side))
        rows = [_row(key, column, sides) for key, column in shown.items()]
        absent = [label for label, side in (("A", entry["a"]), ("B", entry["b"])) if not side]
        note = f"Run {absent[0]} has no such strategy." if absent else error_note(sides, shown)
        tables.append(Table(name, ["Figure", *columns, "Beyond sampling error"], rows, note))
    return tables


def _row(key: str, column: Column, sides: list[ByKey]) -> list[Cell]:
    cells = [measured(side, key) if key in side else None for side in sides]
    if column.format.endswith("%"):
        cells = [" ± ".join(filter(None, texts(cell, ".2%"))) for cell in cells]
    return [column.heading, *cells, sides[2].get("significant", {}).get(key)]
