"""Value and Gimmel by product and cohort, and the grouping's error, as tables."""

from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from backtest.book.figures import FIGURES, Order
from backtest.book.grouping_error import Check
from backtest.book.loading import GroupedBook, grouped
from backtest.study.schema import Study
from backtest.threads import Mapper, in_threads
from backtest.valuation.placement import place
from market_data.arrays import Floats

_AMOUNTS = ("policies", "account", "benefit_base")
_LIMITS = {"benefits": ("the benefits' value", 0.01), "delta": ("delta", 0.01), "gimmel": ("Gimmel", 0.03)}
_STANDARD_ERRORS = 3
"""With two, one sample in twenty would accuse a sound grouping."""


def book_tables(study: Study, mapper: Mapper = in_threads) -> dict[str, pl.DataFrame]:
    """At time 0: `book_products`, `book_cohorts`, `book_notes`; perhaps `book_left_out`, `book_grouping`."""
    book, placed = grouped(study), place(study)
    check = Check(study, book)
    orders = [
        Order(at, study.lapse, check.positions(number, at.position)) for number, at in enumerate(placed)
    ]
    values = list(mapper(Order.figures, orders))
    cohorts = pl.DataFrame([_cohort_row(book, number, found[0]) for number, found in enumerate(values)])
    errors = check.table(placed[0], values, mapper)
    tables = {
        "book_products": cohorts.group_by("product", maintain_order=True).agg(
            pl.len().alias("cohorts"), pl.col(*_AMOUNTS, *FIGURES).sum()
        ),
        "book_cohorts": cohorts,
        "book_left_out": book.left_out,
        "book_grouping": errors,
        "book_notes": pl.DataFrame({"note": [*_reading(errors), *book.notes]}),
    }
    return {name: table for name, table in tables.items() if len(table)}


def grouping_warnings(tables: Mapping[str, pl.DataFrame]) -> Iterator[str]:
    """One sentence if an error is over its limit, by more than any sample's noise explains."""
    large = [
        f"{row['error']:+.1%} in {name}"
        for name, limit, row in _judged(tables.get("book_grouping", pl.DataFrame()))
        if abs(row["error"]) > limit + _STANDARD_ERRORS * row["standard_error"]
    ]
    if large:
        yield f"Grouping the book causes an error of {', '.join(large)}. Raise book.max_cohorts."


def _judged(errors: pl.DataFrame) -> list[tuple[str, float, dict[str, Any]]]:
    """The name, limit and row of each figure that has a limit and an error."""
    rows = [row for row in errors.to_dicts() if row["figure"] in _LIMITS and row["error"] is not None]
    return [(*_LIMITS[row["figure"]], row) for row in rows]


def _reading(errors: pl.DataFrame) -> Iterator[str]:
    """What the table of errors does not show."""
    hidden = [
        f"{_STANDARD_ERRORS * row['standard_error']:.0%} in {name}"
        for name, limit, row in _judged(errors)
        if _STANDARD_ERRORS * row["standard_error"] > limit
    ]
    if hidden:
        yield (
            "The sample that checks the grouping finds gross errors only. Its own noise can reach "
            f'{", ".join(hidden)}, so do not quote its estimates: set book.check_policies = "all".'
        )
    totals = {row["figure"]: abs(row["grouped"]) for row in errors.to_dicts()}
    if totals and totals["value"] < 0.25 * totals["benefits"]:
        yield (
            "Fees nearly pay for the benefits, so the value is a small difference and a small error is a "
            "large share of it. The grouping is judged on the benefits' value, delta and Gimmel."
        )


def _cohort_row(book: GroupedBook, number: int, values: Floats) -> dict[str, Any]:
    cohort = book.cohorts[number]
    return {
        "cohort": cohort.name,
        "product": book.policies["product"][int(book.members[number][0])],
        "remaining_term": cohort.contract.remaining_term,
        "beta": cohort.contract.fund.beta,
        "tracking_error": cohort.contract.fund.tracking_error,
        "model_points": len(cohort.account),
        "policies": float(cohort.policies.sum()),
        "account": float(cohort.policies @ cohort.account),
        "benefit_base": float(cohort.policies @ cohort.benefit_base),
        **dict(zip(FIGURES, values.tolist(), strict=True)),
    }
