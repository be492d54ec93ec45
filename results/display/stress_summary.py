"""The table on a stress test's first page, and what a terminal shows."""

from dataclasses import replace

from results.display.stress import SIGNS, Shown, change_table, trade_off_table, unstressed_table
from results.display.stress_figures import (
    day_one_loss,
    headline_measure,
    inline,
    ranked,
    stresses,
    subject,
    unhedged,
    unstressed_strategies,
)
from results.display.tables import Cell, Column, Measured, Table
from results.storage.stress import StoredStressTest

MOST_ROWS = 21
"""The default trade-off at its largest, and no hedge."""
MOST_SWEPT = 9
"""A longer sweep does not fit on one screen."""


def main_tables(test: StoredStressTest) -> list[Table]:
    """What a terminal or a notebook shows."""
    short = 0 < len(test.cells("sweep")) <= MOST_SWEPT
    return [first_table(test), *([change_table(test, "sweep", headline_measure(test))] if short else [])]


def first_table(test: StoredStressTest) -> Table:
    if stresses(test):
        return _worst_table(test)
    if not test.cells("trade_off"):
        return unstressed_table(test)
    table = trade_off_table(test, subject(test))
    if len(table.rows) <= MOST_ROWS:
        return table
    return replace(
        table, rows=table.rows[:MOST_ROWS], note=f"{table.note} The report's appendix has more rows."
    )


def _worst_table(test: StoredStressTest) -> Table:
    measure, shown, cells = headline_measure(test), Shown(test), stresses(test)
    names = [*unhedged(test), *unstressed_strategies(test)]
    rows: list[list[Cell]] = []
    for name in names:
        worst = next(iter(ranked(test, cells, name)), None)
        if worst is None or worst["change"] <= 0:
            rows.append(
                [
                    name,
                    "none is adverse" if worst else "none applies",
                    shown.value(cells[0]["reference"], name, measure),
                    "",
                    "",
                    "",
                ]
            )
            continue
        levels = (shown.value(worst[key], name, measure) for key in ("reference", "cell"))
        change = shown.change(worst["cell"], name, measure)
        points = Measured(*(shown.money.basis_points(worst[key]) for key in ("change", "change_error")))
        rows.append([name, worst["cell"], *levels, change, points])
    columns: list[Column | str] = ["Strategy", "Worst stress"]
    columns += [shown.levels(measure, heading) for heading in ("Unstressed", "Stressed")]
    columns += [shown.changes(measure, "Change")]
    notes = [SIGNS]
    if shown.money.account:
        columns.append(Column("In bp", "+,.0f", coloured=True))
        notes.append(f"Basis points are of the opening account value, {shown.money(shown.money.account)}.")
    if any(day_one_loss(test, cell["cell"]) for cell in cells if cell["part"] != "market"):
        notes.append("Day-one losses are not included.")
    return Table(
        f"Each strategy's {inline(test, measure)} under its worst stress",
        columns,
        [row[: len(columns)] for row in rows],
        shown.note(*notes),
        strong=[names.index(subject(test))],
    )
