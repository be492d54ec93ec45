"""The report's section on the statutory view."""

from results import plots
from results.display.money import Money
from results.display.statutory import schedule_table, statutory_warnings, summary_tables
from results.report.page import Block, Chart, Points, Section
from results.storage.run import StoredRun
from results.storage.store import STATUTORY


def statutory_section(run: StoredRun) -> Section:
    """The reserve and, where the run has one, the deferral schedule. Without either it has no blocks."""
    found, money = run.summary["statutory"] or {}, Money.of(run.manifest)
    blocks: list[Block] = [*summary_tables(found, money)]
    if warnings := statutory_warnings(found):
        blocks.insert(0, Points(warnings, "warning"))
    if "deferral" in found:
        schedule, figures = run.scan(STATUTORY).collect(), found["deferral"]["strategies"]
        shown = max(figures, key=lambda name: figures[name]["average_balance"])
        path = schedule["path"][0]
        spread = ": the mean, and the middle 80% of paths" if found["deferral"]["paths"] > 1 else ""
        blocks += [
            Chart(plots.deferred_balance(run), f"Undiscounted{spread}."),
            Chart(
                plots.statutory_income(run, shown, path),
                "The strategy that defers most. Deferral moves income in time, so the lines end together.",
            ),
            schedule_table(schedule, shown, path, money),
        ]
    return Section("Statutory view", blocks)
