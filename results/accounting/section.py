"""The report's section on the statutory view."""

from results.accounting.display import schedule_table, summary_tables
from results.accounting.plots import deferred_balance_plot, income_plot
from results.accounting.schedule import TABLE
from results.report.page import Block, Chart, Section
from results.run import Run


def statutory_section(run: Run) -> Section:
    """The reserve and, where the run has one, the deferral schedule. Without either it has no blocks."""
    found = run.summary["statutory"] or {}
    blocks: list[Block] = [part["reason"] for part in found.values() if "reason" in part]
    blocks += summary_tables(found)
    if "deferral" in found:
        schedule, figures = run.table(TABLE), found["deferral"]["strategies"]
        shown = max(figures, key=lambda name: figures[name]["average_balance"])
        path = schedule["path"][0]
        blocks += [
            Chart(deferred_balance_plot(run), "In money of the date: the mean, and the middle 80% of paths."),
            Chart(
                income_plot(run, shown, path),
                "The strategy that defers most. Deferral moves income in time, so the lines end together.",
            ),
            schedule_table(schedule, shown, path),
        ]
    return Section("Statutory view", blocks)
