"""An optimisation's sentences, tables, frontier and page."""

from typing import TYPE_CHECKING

from backtest.optimisation.fitting import NAME, OptimisationResult
from results.display.money import Money
from results.display.tables import Cell, Column, Table, measured

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def answer(found: OptimisationResult) -> str:
    money = Money(found.currency)
    before, after = (money.at(found.fresh[name], "objective") for name in (found.strategy, NAME))
    verdict = "beyond sampling error" if found.improvement["significant"] else "no gain beyond sampling error"
    return (
        f"On {found.fresh_paths:,} fresh paths, the objective ({found.objective}) goes from {before} for "
        f"“{found.strategy}” to {after} for “{NAME}”. It falls by "
        f"{money.with_error(found.improvement, 'objective')}, which is {verdict}."
    )


def tables(found: OptimisationResult) -> list[Table]:
    keys = ("objective", "mean", "std", "costs")
    rows = [
        [name, measured(found.training[name], "objective"), *(measured(figures, key) for key in keys)]
        for name, figures in found.fresh.items()
    ]
    headings = [f"{found.objective}, training", f"{found.objective}, fresh", "Mean P&L", "Std dev", "Costs"]
    columns = [Column(heading, Money(found.currency).level) for heading in headings]
    note = (
        f"Present values, after costs. The fit saw {found.training_paths:,} training paths, and the other "
        "columns are from paths that it never saw. ± is one standard error."
    )
    shown = [Table("Before and after", ["Strategy", *columns], rows, note, strong=[1])]
    listed: list[list[Cell]] = [
        [key, value] for key, value in found.values.items() if not key.startswith("corrections")
    ]
    if weights := len(found.values) - len(listed):
        listed.append(["corrections", f"{weights} weights, in study.toml"])
    return [*shown, Table("What was fitted", ["Key", "Value"], listed)]


def frontier(found: OptimisationResult) -> "Figure":
    """Risk against cost on the fresh paths. Without trading costs, the cost is the mean loss."""
    from results.plots.frontier import draw_frontier  # Matplotlib is slow to import

    points = found.frontier | found.fresh
    has_costs = any(point["costs"] for point in points.values())
    placed = {
        name: (point["costs"] if has_costs else -point["mean"], point["risk"])
        for name, point in points.items()
    }
    return draw_frontier(
        placed, NAME, found.strategy, "Mean costs" if has_costs else "Mean loss", found.risk, found.currency
    )


def page(found: OptimisationResult) -> str:
    from results.report.page import Block, Chart, Points, Section, render_page

    caption = "The line is the efficient frontier of the fitted strategy at other bands and trading speeds."
    blocks: list[Block] = [Points([answer(found)], "answer"), *tables(found), Chart(frontier(found), caption)]
    blocks += [Points(found.warnings, "warning")] * bool(found.warnings)
    return render_page("Optimised hedge", [Section("The answer", blocks)], f"From “{found.strategy}”")
