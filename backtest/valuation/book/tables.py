"""Value and Gimmel by product and cohort, and the grouping's error, as tables."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from backtest.base.workers import Mapper, in_parallel
from backtest.inputs.book.loading import GroupedBook, grouped
from backtest.study.schema import Study
from backtest.valuation.book.figures import FIGURES, cohort_figures
from backtest.valuation.book.grouping_error import GroupingCheck
from backtest.valuation.book.limits import grouping_notes
from backtest.valuation.placement import place
from market_data.base.arrays import Floats

_AMOUNTS = ("policies", "account", "benefit_base")


def book_tables(
    study: Study, mapper: Mapper = in_parallel, values: Sequence[Floats] = ()
) -> dict[str, pl.DataFrame]:
    """At time 0: `book_products`, `book_cohorts`, `book_notes`; perhaps `book_left_out`, `book_grouping`.

    `values` are each cohort's figures by model point, if they are known already.
    """
    book, valuations = grouped(study), place(study)
    values = values or list(mapper(partial(cohort_figures, lapse=study.lapse), valuations))
    cohorts = pl.DataFrame(
        [_cohort_row(book, number, found.sum(axis=0)) for number, found in enumerate(values)]
    )
    errors = GroupingCheck(study, book, valuations[0], mapper).table(np.concatenate(values).sum(axis=0))
    tables = {
        "book_products": cohorts.group_by("product", maintain_order=True).agg(
            pl.len().alias("cohorts"), pl.col(*_AMOUNTS, *FIGURES).sum()
        ),
        "book_cohorts": cohorts,
        "book_left_out": book.left_out,
        "book_grouping": errors,
        "book_notes": pl.DataFrame({"note": [*grouping_notes(errors), *book.notes]}),
    }
    return {name: table for name, table in tables.items() if len(table)}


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
        "benefit_base": cohort.total_base,
        **dict(zip(FIGURES, values.tolist(), strict=True)),
    }
