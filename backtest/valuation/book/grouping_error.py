"""The grouped book against its policies valued one by one, on the same grid."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from backtest.base.workers import Mapper
from backtest.inputs.book import proxy
from backtest.inputs.book.averaging import exact_cohort
from backtest.inputs.book.grouping import alike, total_bases
from backtest.inputs.book.loading import GroupedBook
from backtest.liability.cohort import Cohort
from backtest.study.schema import Study
from backtest.valuation.book.figures import FIGURES, cohort_figures
from backtest.valuation.placement import Placed
from market_data.base.arrays import Floats

_NEGLIGIBLE = 1e-12
_INDEX_ORDER = {"benefits_delta": 1, "delta": 1, "gimmel": 2}


@dataclass(frozen=True)
class GroupingCheck:
    """Values every row, or a sample drawn in proportion to the benefit base."""

    study: Study
    book: GroupedBook
    market: Placed
    mapper: Mapper

    def table(self, grouped: Floats) -> pl.DataFrame:
        """`grouped` has the figures of all the model points together."""
        assert self.study.book is not None
        policies, size = self.book.policies, self.study.book.check_policies
        if self.book.exact or not size:
            return pl.DataFrame()
        if size == "all" or size >= len(policies):
            cohorts = [exact_cohort("", policies[rows], self.study.mortality) for rows in alike(policies)]
            exact, error, checked = self._valued(cohorts).sum(axis=0), 0 * grouped, len(policies)
        else:
            exact, error, checked = self._estimate(size)
        scale = np.where(np.abs(exact) > _NEGLIGIBLE * total_bases(policies).sum(), np.abs(exact), np.nan)
        columns = {
            "figure": FIGURES,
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
        cohorts = [exact_cohort("", book.policies[row], self.study.mortality) for row in rows.tolist()]
        missed = self._valued(cohorts) - self._as_figures(np.concatenate(match.proxy.figures(cohorts)))
        gaps = (bases.sum() * missed / bases[rows, None])[places]
        variance = (np.diff(gaps, axis=0) ** 2).mean(axis=0) / (2 * size)
        variance += self._as_figures(match.standard_error) ** 2
        return self._as_figures(match.total) + gaps.mean(axis=0), np.sqrt(variance), len(rows)

    def _as_figures(self, of_proxy: Floats) -> Floats:
        orders = np.array([_INDEX_ORDER.get(name, 0) for name in FIGURES])
        columns = [proxy.FIGURES.index(name) for name in FIGURES]
        return np.asarray(of_proxy[..., columns] / self.market.position.index**orders)

    def _valued(self, cohorts: list[Cohort]) -> Floats:
        positions = (replace(self.market.position, amounts=c.amounts, policies=c.policies) for c in cohorts)
        each = [replace(self.market, cohort=c, position=at) for c, at in zip(cohorts, positions, strict=True)]
        return np.concatenate(list(self.mapper(partial(cohort_figures, lapse=self.study.lapse), each)))
