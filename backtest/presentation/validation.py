"""A validation as tables, and as a page."""

from collections.abc import Sequence
from importlib.metadata import version

from backtest.validation.checks import Check, Group, ValidationResult
from results.display.tables import Cell, Table, decimals, number
from results.report.page import Block, Points, Section, render_page


def group_table(group: Group) -> Table:
    return _table(group.title, group.checks, group.users_figures, group.method)


def failures_table(validation: ValidationResult, limit: int | None = None) -> Table:
    failures = validation.failures
    note = f"The first {limit} of {len(failures):,}." if limit and len(failures) > limit else ""
    users_figures = all(group.users_figures for group in validation.groups)
    return _table("Out of tolerance", failures[:limit], users_figures, note)


def page(validation: ValidationResult) -> str:
    counts: list[list[Cell]] = [
        [
            group.title,
            len(group.checks),
            sum(not check.passed for check in group.checks),
            sum(check.inconclusive for check in group.checks),
        ]
        for group in validation.groups
    ]
    outcome: list[Block] = [
        Points([validation.verdict], "answer" if validation.passed else "warning"),
        Table("Checks made", ["Kind", "Checks", "Failed", "Inconclusive"], counts),
    ]
    if validation.notes:
        outcome.append(Points(validation.notes))
    if not validation.passed:
        outcome.append(failures_table(validation))
    sections = [
        Section(group.title, [group.method, _table("", group.checks, group.users_figures)])
        for group in validation.groups
    ]
    subtitle = f"{validation.subject}, by Gimmel {version('gimmel-backtest')}"
    return render_page("Validation", [Section("Outcome", outcome), *sections], subtitle)


def _table(title: str, checks: Sequence[Check], users_figures: bool, note: str = "") -> Table:
    rows: list[list[Cell]] = []
    for place, check in enumerate(checks):
        repeated = place > 0 and check.case == checks[place - 1].case
        figures = _figures(check, users_figures)
        rows.append(["" if repeated else check.case, check.figure, *figures, _verdict(check)])
    failed = [place for place, check in enumerate(checks) if not check.passed]
    sides = ("Ours", "Yours", "Difference") if users_figures else ("Expected", "Obtained")
    return Table(title, ("Case", "Figure", *sides, "Tolerance", "Verdict"), rows, note, strong=failed)


def _figures(check: Check, with_difference: bool) -> list[str]:
    """To the places that show the tolerance to two digits."""
    spec = f",.{min(decimals(check.tolerance, 2), 12)}f" if 0 < check.tolerance < float("inf") else ""
    difference = [check.obtained - check.expected] * with_difference
    return [number(figure, spec) for figure in (check.expected, check.obtained, *difference, check.tolerance)]


def _verdict(check: Check) -> str:
    return "inconclusive" if check.inconclusive else "pass" if check.passed else "FAIL"
