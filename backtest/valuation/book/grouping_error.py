"""The grouped book against its policies valued one by one, on the same grid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from backtest.inputs.book.averaging import exact_cohort, model_points, rebased
from backtest.inputs.book.grouping import amounts
from backtest.inputs.book.loading import GroupedBook
from backtest.study.schema import Study
from backtest.valuation.book.figures import FIGURES, CohortValuation
from backtest.valuation.greeks import Position
from backtest.valuation.placement import Placed
from market_data.base.arrays import Floats
from market_data.base.threads import Mapper

_FINE_POINTS = 60
_NEGLIGIBLE = 1e-12


class GroupingCheck:
    """Values every row, or a sample drawn in proportion to the benefit base.

    A sampled row is compared with itself on its cohort's surface, which isolates the error of averaging the
    terms. That of merging rows into model points needs no sample: the surface is read at many more points.
    """

    def __init__(self, study: Study, book: GroupedBook) -> None:
        assert study.book is not None
        self._study, self._book, self._amounts = study, book, amounts(book.policies)
        size, rows = 0 if book.exact else study.book.check_policies, len(book.policies)
        self._whole = size == "all" or size >= rows
        self._rows = np.arange(rows)
        if size != "all" and not self._whole:
            self._rows = np.random.default_rng(0).choice(rows, size, p=self._amounts / self._amounts.sum())
        self._drawn = [np.flatnonzero(np.isin(self._rows, members)) for members in book.members]

    def positions(self, number: int, at: Position) -> list[Position]:
        """Where the check reads this cohort's surface: at fine points, then at each row drawn from it."""
        if self._whole or not self._rows.size:
            return []
        rows = self._book.members[number]
        members = rebased(self._book.policies[rows])
        drawn = members[np.searchsorted(rows, self._rows[self._drawn[number]])]
        singles = [model_points(row, 1) for row in drawn.iter_slices(1)]
        return [_holding(at, *points) for points in (model_points(members, _FINE_POINTS), *singles)]

    def table(self, market: Placed, values: Sequence[Floats], mapper: Mapper) -> pl.DataFrame:
        """`values` has each cohort's figures at its own position, then at `positions`."""
        if not self._rows.size:
            return pl.DataFrame()
        grouped = np.sum([found[0] for found in values], axis=0)
        rows, places = np.unique(self._rows, return_inverse=True)
        valuations = [self._alone(row, market) for row in rows.tolist()]
        alone = np.concatenate(list(mapper(CohortValuation.figures, valuations)))[places]
        exact, error = (alone.sum(axis=0), 0 * grouped) if self._whole else self._estimate(alone, values)
        size = np.where(np.abs(exact) > _NEGLIGIBLE * self._amounts.sum(), np.abs(exact), np.nan)
        columns = {
            "figure": FIGURES,
            "grouped": grouped,
            # A sample's total is usually further from the truth than the grouped one, so it is not shown.
            "policy_by_policy": exact if self._whole else np.nan * exact,
            "error": (grouped - exact) / size,
            "standard_error": error / size,
            "checked_rows": len(rows),
            "rows": len(self._amounts),
        }
        return pl.DataFrame(columns).fill_nan(None)

    def _alone(self, row: int, market: Placed) -> CohortValuation:
        cohort = exact_cohort("", self._book.policies.row(row, named=True), self._study.mortality)
        at = _holding(
            market.position, cohort.account, cohort.benefit_base, cohort.policies, cohort.death_base
        )
        return CohortValuation(replace(market, cohort=cohort, position=at), self._study.lapse)

    def _estimate(self, alone: Floats, values: Sequence[Floats]) -> tuple[Floats, Floats]:
        """The policy-by-policy total and its standard error."""
        gaps = alone.copy()
        for drawn, found in zip(self._drawn, values, strict=True):
            gaps[drawn] -= found[2:]
        gaps *= self._amounts.sum() / self._amounts[self._rows, None]
        fine = np.sum([found[1] for found in values], axis=0)
        return fine + gaps.mean(axis=0), gaps.std(axis=0, ddof=1) / np.sqrt(len(gaps))


def _holding(
    at: Position, account: Floats, base: Floats, policies: Floats, death_base: Floats | None
) -> Position:
    return replace(at, account=account, benefit_base=base, policies=policies, death_base=death_base)
