"""How large the grouping's error may be, and what is said when it is larger or unknown."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import polars as pl

_LIMITS = {"benefits": ("the benefits' value", 0.01), "delta": ("delta", 0.01), "gimmel": ("Gimmel", 0.03)}
_STANDARD_ERRORS = 3
"""With two, one sample in twenty would accuse a sound grouping."""


def grouping_warnings(tables: Mapping[str, pl.DataFrame]) -> Iterator[str]:
    """One sentence if an error is over its limit, by more than any sample's noise explains."""
    if "book_grouping" not in tables:
        return
    large = [
        f"{row['error']:+.1%} in {name}"
        for name, limit, row in _judged(tables["book_grouping"])
        if abs(row["error"]) > limit + _STANDARD_ERRORS * row["standard_error"]
    ]
    if large:
        yield (
            f"Grouping the book causes an error of {', '.join(large)}. Raise book.cohorts, and "
            "book.max_cohorts to allow it."
        )


def _judged(errors: pl.DataFrame) -> list[tuple[str, float, dict[str, Any]]]:
    """The name, limit and row of each figure that has a limit and an error."""
    rows = [row for row in errors.to_dicts() if row["figure"] in _LIMITS and row["error"] is not None]
    return [(*_LIMITS[row["figure"]], row) for row in rows]


def grouping_notes(errors: pl.DataFrame) -> Iterator[str]:
    """What the table of errors does not show."""
    hidden = [
        f"{_STANDARD_ERRORS * row['standard_error']:.1%} in {name}"
        for name, limit, row in _judged(errors)
        if _STANDARD_ERRORS * row["standard_error"] > limit
    ]
    if hidden:
        yield (
            "The sample that checks the grouping could miss an error that is over its limit. Its own noise "
            f'can reach {", ".join(hidden)}. Raise book.check_policies, or set it to "all".'
        )
    totals = {row["figure"]: abs(row["grouped"]) for row in errors.to_dicts()}
    if totals and totals["value"] < 0.25 * totals["benefits"]:
        yield (
            "Fees nearly pay for the benefits, so the value is a small difference and a small error is a "
            "large share of it. The grouping is judged on the benefits' value, delta and Gimmel."
        )
