"""The proxy model's figures for all of a book's rows, from a sample wherever that is sharp enough."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from backtest.inputs.book.grouping import alike, as_points, divide, exact_cohort, features_of, total_bases
from backtest.inputs.book.policies import MIX
from backtest.inputs.book.proxy import FIGURES, Proxy, index_weights
from backtest.liability.cohort import Cohort
from backtest.liability.mortality import Mortality
from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.threads import single_threaded_blas
from market_data.pricing.indices import Indices

MOST_DATES = 900_000
"""No more contract dates than this are valued at a time, however large the standard error stays."""
FIRST_SAMPLE = 600
"""So many contracts are valued first."""
LIMITS = {"benefits": 0.01, "delta": 0.01, "gimmel": 0.03}
"""The errors that grouping may cause. That of delta holds for the dollar delta in each index too."""
SMALL_INDEX = 0.1
"""An index with a smaller share of the dollar delta may be out by as much money as one with this share."""

_AIM = 0.25
"""A sample will do if its standard errors are within this share of the limits."""
_SETTING_UP = 6
"""A contract takes as long to set up as so many dates."""
_LEVELS = slice(FIGURES.index("gamma") + 1)
"""The figures of a row that show how much its terms matter."""
_FOLDS = 10
_RIDGE = 0.2


def figures_by_row(
    policies: pl.DataFrame, cohorts: Sequence[Cohort], members: Sequence[Ints], mortality: Mortality | None,
    proxy: Proxy,
) -> tuple[Floats, Floats]:  # fmt: skip
    """Figures by row that add up to each product's, and the variance of their total."""
    rows = _Rows(policies, list(members), mortality, cohorts[0].indices, proxy)
    dates = np.average([len(cohort.death_shares()) for cohort in cohorts], weights=list(map(len, members)))
    most, sets = int(MOST_DATES / (dates + _SETTING_UP)), len(alike(policies))
    size, rng = min(FIRST_SAMPLE, most), np.random.default_rng(0)
    # A sample may prove too small, so it is worth trying only if it saves half of the work.
    while sets > min(2 * size, most):
        by_row, variance = rows.estimated(size, rng)
        allowed = _allowed(by_row.sum(axis=0)) + 1e-9 * total_bases(policies).sum()
        shortfall = (variance / allowed**2).max()
        if shortfall <= 1 or size == most:
            return by_row, variance
        size = min(int(1.5 * shortfall * size), most)
    by_row = rows.valued(np.arange(len(policies)))
    return by_row, np.zeros(by_row.shape[1])


def _allowed(totals: Floats) -> Floats:
    """The standard error that will do in each figure."""
    named, by_index = np.split(np.abs(totals), [len(FIGURES)])
    limits = [
        LIMITS[name] * size if name in LIMITS else np.inf for name, size in zip(FIGURES, named, strict=True)
    ]
    return _AIM * np.append(limits, LIMITS["delta"] * np.maximum(by_index, SMALL_INDEX * by_index.sum()))


@dataclass(frozen=True)
class _Rows:
    policies: pl.DataFrame
    members: list[Ints]
    """Each cohort's rows."""
    mortality: Mortality | None
    indices: Indices
    proxy: Proxy

    def valued(self, rows: Ints) -> Floats:
        """Each on its own terms."""
        chosen = self.policies[rows]
        sets = alike(chosen)
        exact = [exact_cohort("", chosen[same], self.mortality, self.indices) for same in sets]
        return np.concatenate(self.proxy.figures(exact))[np.argsort(np.concatenate(sets.to_list()))]

    def estimated(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Figures by row and the variance of their total, from valuing about so many contracts.

        Every row is valued on the terms of its stratum's most typical row. A sample shows the difference that
        a row's own terms make. A regression predicts most of that, and the rest is estimated without bias.
        """
        bases, (features, further) = total_bases(self.policies), self._terms()
        with single_threaded_blas():
            strata = divide(features, bases, self.members, size // 3)
            typical = np.empty(len(bases), np.int64)
            for rows in strata:
                offsets = features[:, rows].T - np.average(features[:, rows], axis=1, weights=bases[rows])
                typical[rows] = rows[(offsets**2).sum(axis=1).argmin()]
        by_row = self._on_terms_of(typical, strata)

        # Two rows from each stratum, drawn in proportion to their bases: their difference shows the noise.
        drawn = np.concatenate([rng.choice(rows, 2, p=bases[rows] / bases[rows].sum()) for rows in strata])
        own_figures, terms = self.valued(drawn), np.vstack([features, further]).T
        per_base = by_row / bases[:, None]
        gaps = own_figures / bases[drawn, None] - per_base[drawn]
        by_row += bases[:, None] * _predicted(
            terms - terms[typical], per_base[:, _LEVELS], strata, drawn, gaps
        )
        weights = np.repeat([bases[rows].sum() / 2 for rows in strata], 2) / bases[drawn]
        added = weights[:, None] * (own_figures - by_row[drawn])
        np.add.at(by_row, drawn, added)
        return by_row, ((added[::2] - added[1::2]) ** 2).sum(axis=0)

    def _terms(self) -> tuple[Floats, Floats]:
        """Those by which rows are divided, and others that only the regression reads: (terms, rows)."""
        in_force, events = (self.policies[key].to_numpy() for key in ("years_in_force", "events_per_year"))
        # Gamma near a kink grows as the next date comes nearer.
        wait = (1 - (in_force + SAME_TIME) * events % 1) / events
        female = self.policies["female"].cast(pl.Float64).fill_null(0).to_numpy()
        further = np.array([wait, in_force + wait, (in_force + SAME_TIME) % 1, female])
        return np.vstack([features_of(self.policies), np.sqrt(wait)]), further

    def _on_terms_of(self, typical: Ints, strata: list[Ints]) -> Floats:
        """Each row's amounts on the terms of the `typical` row, which its stratum shares."""
        policies = self.policies
        alone = (
            exact_cohort("", policies[int(typical[rows[0]])], self.mortality, self.indices) for rows in strata
        )
        cohorts = [
            replace(cohort, **as_points(policies[rows])) for cohort, rows in zip(alone, strata, strict=True)
        ]
        found = self.proxy.figures(cohorts)
        by_row = np.empty((len(policies), found[0].shape[1]))
        for cohort, rows, figures in zip(cohorts, strata, found, strict=True):
            by_row[rows], weights = figures, index_weights(cohort.fund)
            # A row's own weights cost nothing to allow for, and leave the sample less to estimate.
            if held := sum(map(abs, weights.values())):
                in_account = (figures[:, len(FIGURES) :] * np.sign(list(weights.values()))).sum(axis=1) / held
                for column, name in enumerate(weights, len(FIGURES)):
                    if MIX + name in policies:
                        by_row[rows, column] = in_account * policies[MIX + name].to_numpy()[rows]
        return by_row


@single_threaded_blas()
def _predicted(offsets: Floats, figures: Floats, strata: list[Ints], drawn: Ints, gaps: Floats) -> Floats:
    """Every row's gap, by a ridge regression of those `drawn` on their terms' `offsets`.

    The slopes are linear in the rows' `figures`. No stratum is predicted from its own two draws, which would
    bias the total and hide its noise.
    """
    offsets = _standardised(offsets)
    levels = np.column_stack([np.ones(len(figures)), _standardised(figures - figures.mean(axis=0))])

    def regressors(rows: Ints) -> Floats:
        return (offsets[rows, :, None] * levels[rows, None, :]).reshape(len(rows), -1)

    found, sample = np.empty((len(offsets), gaps.shape[1])), regressors(drawn)
    for fold in range(min(_FOLDS, len(strata))):
        others = np.arange(len(drawn)) // 2 % _FOLDS != fold
        known, rows = sample[others], np.concatenate(strata[fold::_FOLDS])
        slopes = np.linalg.solve(known.T @ known + _RIDGE * np.eye(known.shape[1]), known.T @ gaps[others])
        found[rows] = regressors(rows) @ slopes
    return found


def _standardised(columns: Floats) -> Floats:
    """Those that are not 0, scaled to rows of about unit length. A far outlier is not extrapolated to."""
    sizes = np.sqrt((columns**2).mean(axis=0))
    kept = sizes > 1e-9
    return np.asarray(np.clip(columns[:, kept] / sizes[kept], -4, 4) / np.sqrt(max(kept.sum(), 1)))
