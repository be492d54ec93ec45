"""A book's figures by product and cohort, and its grouping's error against policies valued one by one."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from backtest.base.workers import Mapper, in_parallel
from backtest.inputs.book import proxy
from backtest.inputs.book.grouping import alike, exact_cohort, total_bases
from backtest.inputs.book.loading import GroupedBook, grouped
from backtest.inputs.book.policies import MIX
from backtest.inputs.book.sampling import LIMITS, SMALL_INDEX
from backtest.inputs.cache import cached, points_of
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Fund
from backtest.liability.funds import FundMix
from backtest.liability.lapse import Lapse
from backtest.study.schema import Study
from backtest.valuation.claim import LiabilityClaim, Part
from backtest.valuation.cohorts import LONGEST_STEP, CohortValuation, cohort_valuations
from backtest.valuation.greeks import Position, Series, by_point, series_at
from market_data.base.arrays import Floats
from market_data.base.threads import single_threaded_blas
from market_data.pricing.indices import CASH
from market_data.pricing.market import MAIN

FIGURES = ("benefits", "benefits_delta", "value", "delta", "gimmel")
"""On the dynamic basis. `value` is the benefits less fees and surrender charges."""
_BY_INDEX = "dollar_delta_"


def figures_of(fund: FundMix) -> list[str]:
    """`FIGURES` and, where the study has several indices, the dollar delta in each."""
    return [*FIGURES, *(_BY_INDEX + name for name in proxy.index_weights(fund))]


def by_model_point(at: Position, benefits: Series, dynamic: Series, static: Series) -> Floats:
    """A row for each model point, and a column for each of `figures_of` its fund."""
    columns = [by_point(series, at, order) for series in (benefits, dynamic) for order in (0, 1)]
    columns.append(by_point(dynamic, at, 2) - by_point(static, at, 2))
    if weights := proxy.index_weights(dynamic.fund):
        # A dL/dA is the dollar delta that the account would have if it were all in the main index.
        in_account = at.index * by_point(replace(dynamic, fund=FundMix.of(Fund())), at, 1)
        columns += [weight * in_account for weight in weights.values()]
    return np.column_stack(columns)


def cohort_figures(valuation: CohortValuation, lapse: Lapse) -> Floats:
    """`by_model_point`, from the cache or from solving."""
    points, at = points_of(valuation.cohort, lapse), valuation.position
    state = (at.time, at.index, at.variance, at.rate, at.amounts.map(np.ndarray.tolist))
    key = repr(("figures", points, state, valuation.plain_grid)) if points else None
    return cached(key, partial(_solved, valuation, lapse))


@single_threaded_blas()
def _solved(valuation: CohortValuation, lapse: Lapse) -> Floats:
    grid, at, booked, flat = valuation.plain_grid, valuation.position, lapse.on("dynamic"), lapse.on("static")
    step = grid.moneyness.step
    # Lapses that jump with the guarantee's worth need the full grid on every date.
    later_step = 2 * step if 2 * step <= LONGEST_STEP and not booked.decides_on() else step

    def series(model: Lapse, part: Part | None = None) -> Series:
        claim = LiabilityClaim(valuation.cohort, model, part)
        return series_at(grid, claim, [at.time], later=valuation.later(claim, later_step))[at.time]

    dynamic = series(booked)
    return by_model_point(
        at, series(booked, "benefits"), dynamic, dynamic if flat == booked else series(flat)
    )


_AMOUNTS = ("policies", "account", "benefit_base")


def book_tables(
    study: Study, mapper: Mapper = in_parallel, values: Sequence[Floats] = ()
) -> dict[str, pl.DataFrame]:
    """At time 0: `book_products`, `book_cohorts`, `book_notes`; perhaps `book_indices`, `book_left_out` and
    `book_grouping`.

    `values` are each cohort's figures by model point, if they are known already.
    """
    book, valuations = grouped(study), cohort_valuations(study)
    values = values or list(mapper(partial(cohort_figures, lapse=study.lapse), valuations))
    cohorts = pl.DataFrame(
        [_cohort_row(book, number, found.sum(axis=0)) for number, found in enumerate(values)]
    )
    errors = GroupingCheck(study, book, valuations[0], mapper).table(np.concatenate(values).sum(axis=0))
    tables = {
        "book_products": cohorts.group_by("product", maintain_order=True).agg(
            pl.len().alias("cohorts"), pl.col(*_AMOUNTS, *figures_of(book.cohorts[0].fund)).sum()
        ),
        "book_indices": _by_index(book, cohorts),
        "book_cohorts": cohorts,
        "book_left_out": book.left_out,
        "book_grouping": errors,
        "book_notes": pl.DataFrame({"note": [*grouping_notes(errors), *book.notes]}),
    }
    return {name: table for name, table in tables.items() if len(table)}


def _by_index(book: GroupedBook, cohorts: pl.DataFrame) -> pl.DataFrame:
    """What the policies' accounts hold in each index and in cash, and the dollar delta there."""
    names, policies = list(proxy.index_weights(book.cohorts[0].fund)), book.policies
    if not names:
        return pl.DataFrame()
    accounts = policies["policies"] * policies["account"]
    columns = {name: MIX + name for name in names} if MIX + MAIN in policies else {MAIN: "beta"}
    held = [float((accounts * policies[columns[name]]).sum()) if name in columns else 0.0 for name in names]
    # Rounding would show as an amount of cash.
    total = float(accounts.sum())
    cash = total - sum(held) if abs(total - sum(held)) > 1e-9 * total else 0.0
    table = {
        "index": [*names, CASH],
        "account": [*held, cash],
        "weight": np.array([*held, cash]) / (total or 1),
        "dollar_delta": [*(cohorts[_BY_INDEX + name].sum() for name in names), None],
    }
    return pl.DataFrame(table)


def _cohort_row(book: GroupedBook, number: int, values: Floats) -> dict[str, Any]:
    cohort = book.cohorts[number]
    return {
        "cohort": cohort.name,
        "product": book.policies["product"][int(book.members[number][0])],
        "remaining_term": cohort.contract.remaining_term,
        "beta": cohort.fund.beta,
        "tracking_error": cohort.fund.tracking_error,
        **{f"weight_{name}": weight for name, weight in proxy.index_weights(cohort.fund).items()},
        "model_points": len(cohort.account),
        "policies": float(cohort.policies.sum()),
        "account": float(cohort.policies @ cohort.account),
        "benefit_base": cohort.total_base,
        **dict(zip(figures_of(cohort.fund), values.tolist(), strict=True)),
    }


_NEGLIGIBLE = 1e-12
_INDEX_ORDER = {"benefits_delta": 1, "delta": 1, "gimmel": 2}


@dataclass(frozen=True)
class GroupingCheck:
    """Values every row, or a sample drawn in proportion to the benefit base."""

    study: Study
    book: GroupedBook
    opening: CohortValuation
    """Any cohort's, for its market and its grid."""
    mapper: Mapper

    def table(self, grouped: Floats) -> pl.DataFrame:
        """`grouped` has the figures of all the model points together."""
        assert self.study.book is not None
        policies, size = self.book.policies, self.study.book.check_policies
        if self.book.exact or not size:
            return pl.DataFrame()
        if size == "all" or size >= len(policies):
            cohorts = [self._alone(policies[rows]) for rows in alike(policies)]
            exact, error, checked = self._valued(cohorts).sum(axis=0), 0 * grouped, len(policies)
        else:
            exact, error, checked = self._estimate(size)
        scale = np.where(np.abs(exact) > _NEGLIGIBLE * total_bases(policies).sum(), np.abs(exact), np.nan)
        columns = {
            "figure": figures_of(self.opening.cohort.fund),
            "grouped": grouped,
            # An estimate is no nearer to the truth than the grouped total, so it is not shown.
            "policy_by_policy": exact if checked == len(policies) else np.nan * exact,
            "error": (grouped - exact) / scale,
            "standard_error": error / scale,
            "checked_rows": checked,
            "rows": len(policies),
        }
        return pl.DataFrame(columns).fill_nan(None)

    def _estimate(self, size: int) -> tuple[Floats, Floats, int]:
        """The policy-by-policy total, its standard error, and the number of rows valued.

        The proxy model values every row, so the sample has only to estimate the proxy's small error.
        """
        book, match, bases = self.book, self.book.match, total_bases(self.book.policies)
        assert match is not None
        # Drawn at even steps through the cohorts, so that each product has its share. The differences
        # between neighbouring draws give the standard error.
        order = np.concatenate(book.members)
        marks = (np.arange(size) + np.random.default_rng(0).random(size)) * bases.sum() / size
        rows, places = np.unique(order[np.searchsorted(np.cumsum(bases[order]), marks)], return_inverse=True)
        cohorts = [self._alone(book.policies[row]) for row in rows.tolist()]
        missed = self._valued(cohorts) - self._as_figures(np.concatenate(match.proxy.figures(cohorts)))
        gaps = (bases.sum() * missed / bases[rows, None])[places]
        variance = (np.diff(gaps, axis=0) ** 2).mean(axis=0) / (2 * size)
        variance += self._as_figures(match.standard_error) ** 2
        return self._as_figures(match.total) + gaps.mean(axis=0), np.sqrt(variance), len(rows)

    def _as_figures(self, of_proxy: Floats) -> Floats:
        orders = np.array([_INDEX_ORDER.get(name, 0) for name in FIGURES])
        columns = [proxy.FIGURES.index(name) for name in FIGURES]
        in_points = of_proxy[..., columns] / self.opening.position.index**orders
        return np.concatenate([in_points, of_proxy[..., len(proxy.FIGURES) :]], axis=-1)

    def _alone(self, policies: pl.DataFrame) -> Cohort:
        return exact_cohort("", policies, self.study.mortality, self.opening.cohort.indices)

    def _valued(self, cohorts: list[Cohort]) -> Floats:
        positions = (replace(self.opening.position, amounts=c.amounts, policies=c.policies) for c in cohorts)
        each = [
            replace(self.opening, cohort=c, position=at) for c, at in zip(cohorts, positions, strict=True)
        ]
        return np.concatenate(list(self.mapper(partial(cohort_figures, lapse=self.study.lapse), each)))


_NAMES = {"benefits": "the benefits' value", "delta": "delta", "gimmel": "Gimmel"}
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
    rows = [row for row in errors.to_dicts() if row["error"] is not None]
    by_index = [row for row in rows if row["figure"].startswith(_BY_INDEX)]
    least = SMALL_INDEX * sum(abs(row["grouped"]) for row in by_index)
    judged = [(_NAMES[name], LIMITS[name], row) for row in rows if (name := row["figure"]) in LIMITS]
    for row in by_index:
        limit = LIMITS["delta"] * max(1, least / (abs(row["grouped"]) or least or 1))
        judged.append((f'the dollar delta in "{row["figure"].removeprefix(_BY_INDEX)}"', limit, row))
    return judged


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
