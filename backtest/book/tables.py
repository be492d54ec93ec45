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


def book_tables(study: Study, mapper: Mapper = in_threads) -> dict[str, pl.DataFrame]:
    """At time 0: `book_products`, `book_cohorts`, `book_notes`; perhaps `book_left_out`, `book_grouping`."""
    book, placed = grouped(study), place(study)
    check = Check(study, book)
    orders = [
        Order(at, study.lapse, check.positions(number, at.position)) for number, at in enumerate(placed)
    ]
    values = list(mapper(Order.figures, orders))
    cohorts = pl.DataFrame([_cohort_row(book, number, found[0]) for number, found in enumerate(values)])
    tables = {
        "book_products": cohorts.group_by("product", maintain_order=True).agg(
            pl.len().alias("cohorts"), pl.col(*_AMOUNTS, *FIGURES).sum()
        ),
        "book_cohorts": cohorts,
        "book_left_out": book.left_out,
        "book_grouping": check.table(placed[0], values, mapper),
        "book_notes": pl.DataFrame({"note": book.notes}),
    }
    return {name: table for name, table in tables.items() if len(table)}


def grouping_warnings(tables: Mapping[str, pl.DataFrame]) -> Iterator[str]:
    """One sentence if an error is over its limit, by more than two standard errors of any sample."""
    errors = tables.get("book_grouping", pl.DataFrame()).drop_nulls().to_dicts()
    large = [
        f"{row['error']:+.1%} in {name}"
        for figure, (name, limit) in _LIMITS.items()
        for row in errors
        if row["figure"] == figure and abs(row["error"]) > limit + 2 * row["standard_error"]
    ]
    if large:
        yield f"Grouping the book causes an error of {', '.join(large)}. Raise book.max_cohorts."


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
