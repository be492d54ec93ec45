"""Warnings on a report's first page, and those that do not fit on it."""

from collections.abc import Sequence

from results.report.page import Block, Points, Section

FIRST_WARNINGS = 4
"""As many as fit on the first page."""


def first_warnings(warnings: Sequence[str], subject: str) -> Block:
    if not warnings:
        return f"{subject} raised no warnings."
    more = len(warnings) - FIRST_WARNINGS
    return Points([*warnings[:FIRST_WARNINGS], *[f"The next page has {more} more."] * (more > 0)], "warning")


def further_warnings(warnings: Sequence[str]) -> Section:
    further = warnings[FIRST_WARNINGS:]
    return Section("Further warnings", [Points(further, "warning")] if further else [])
