"""Scaling the model points, so that in the proxy model they have their policies' value and Greeks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from backtest.inputs.book.averaging import exact_cohort
from backtest.inputs.book.grouping import alike, amounts, strata
from backtest.inputs.book.proxy import FIGURES, Proxy
from backtest.liability.cohort import Cohort
from backtest.liability.mortality import Mortality
from market_data.base.arrays import Floats, Ints
from market_data.base.threads import single_threaded_blas

MOST_VALUED = 12_000
"""Of a book with more sets of terms than this, the proxy model values a stratified sample."""

_OF_BOOK = np.array([0.02 if name in ("benefits", "delta", "gimmel") else 0.1 for name in FIGURES])
"""An error of this share in a figure is as bad as a change of 100% in all amounts."""
_OF_PRODUCT = 20 * _OF_BOOK
_MOST_SCALE = 4.0


@dataclass(frozen=True, eq=False)
class Match:
    """What a grouped book is matched to: its policies' `FIGURES` in the proxy model."""

    proxy: Proxy
    total: Floats
    standard_error: Floats
    """Of that total; 0 unless it is from a sample."""


def matched(
    policies: pl.DataFrame, cohorts: Sequence[Cohort], points: Ints, mortality: Mortality | None, proxy: Proxy
) -> tuple[list[Cohort], Match]:
    """`points` is each row's model point, counted through all cohorts. No number of policies changes."""
    by_point = np.concatenate(proxy.figures(cohorts))
    products = np.zeros(len(by_point), dtype=np.int64)
    products[points] = policies["product"].rank("dense").to_numpy() - 1
    by_row, variance = _by_row(policies, points, mortality, proxy)
    wanted = np.stack([np.bincount(products[points], column) for column in by_row.T], axis=1)
    kept = np.concatenate([own.policies[:, None] * _per_policy(own) for own in cohorts])
    with single_threaded_blas():
        scales = _scales(by_point, wanted, kept, products)
    edges = np.cumsum([len(cohort.account) for cohort in cohorts[:-1]], dtype=int)
    scaled = [
        replace(
            own,
            account=scale * own.account,
            benefit_base=scale * own.benefit_base,
            death_base=None if own.death_base is None else scale * own.death_base,
        )
        for own, scale in zip(cohorts, np.split(scales, edges), strict=True)
    ]
    return scaled, Match(proxy, wanted.sum(axis=0), np.sqrt(variance))


def _per_policy(cohort: Cohort) -> Floats:
    death_base = 0 * cohort.account if cohort.death_base is None else cohort.death_base
    return np.column_stack([cohort.benefit_base, cohort.account, death_base])


def _by_row(
    policies: pl.DataFrame, points: Ints, mortality: Mortality | None, proxy: Proxy
) -> tuple[Floats, Floats]:
    """Each row's figures, or what it stands for in a sample; and the variance of their total."""
    if len(sets := alike(policies)) <= MOST_VALUED:
        return _valued(policies, sets.to_list(), mortality, proxy), np.zeros(len(FIGURES))
    # Two rows from each stratum, drawn in proportion to their bases: their difference shows the noise.
    rng, bases = np.random.default_rng(0), amounts(policies)
    groups = strata(policies, points, MOST_VALUED // 2)
    drawn = np.concatenate([rng.choice(rows, 2, p=bases[rows] / bases[rows].sum()) for rows in groups])
    weights = np.repeat([bases[rows].sum() / 2 for rows in groups], 2) / bases[drawn]
    sample = policies[drawn]
    found = weights[:, None] * _valued(sample, alike(sample).to_list(), mortality, proxy)
    by_row = np.zeros((len(policies), len(FIGURES)))
    np.add.at(by_row, drawn, found)
    return by_row, ((found[::2] - found[1::2]) ** 2).sum(axis=0)


def _valued(
    policies: pl.DataFrame, sets: list[list[int]], mortality: Mortality | None, proxy: Proxy
) -> Floats:
    by_row = np.empty((len(policies), len(FIGURES)))
    cohorts = [exact_cohort("", policies[rows], mortality) for rows in sets]
    by_row[np.concatenate(sets)] = np.concatenate(proxy.figures(cohorts))
    return by_row


def _scales(figures: Floats, wanted: Floats, kept: Floats, products: Ints) -> Floats:
    """The factors nearest to 1 that bring the points' `figures` to those `wanted` of each product.

    This is the calibration of a survey's weights. Each product's totals of `kept`, the first being its
    bases, stay as they are. The figures have a penalty, as a few points cannot meet them all.
    """
    shares, floor = kept[:, 0] / kept[:, 0].sum(), 1e-9 * kept[:, 0].sum()
    whole = wanted.sum(axis=0)
    gross = np.abs(figures).sum(axis=0) + floor
    # Each block has its columns by point, their wanted totals, their sizes and the error that is tolerated.
    blocks = [(figures, whole, np.maximum(np.abs(whole), gross / 20), _OF_BOOK)]
    for product, totals in enumerate(wanted):
        own = (products == product)[:, None]
        size = np.sqrt((np.abs(own * figures).sum(axis=0) + floor) * gross)
        blocks.append((own * figures, totals, size, _OF_PRODUCT))
        blocks.append(
            (
                own * kept,
                (own * kept).sum(axis=0),
                (own * kept).sum(axis=0) + floor,
                np.full(kept.shape[1], 1e-7),
            )
        )
    columns = np.hstack([own / size for own, _, size, _ in blocks])
    gaps = np.concatenate([(totals - own.sum(axis=0)) / size for own, totals, size, _ in blocks])
    slack = np.concatenate([tolerated**2 for *_, tolerated in blocks])

    # This ends, as ever stiffer points change ever less.
    while True:
        pulls = np.linalg.solve(columns.T @ (columns / shares[:, None]) + np.diag(slack), gaps)
        scales = 1 + columns @ pulls / shares
        if scales.min() > 1 / _MOST_SCALE and scales.max() < _MOST_SCALE:
            return np.asarray(scales)
        # A point that would change too much is made stiffer, and the others do its part.
        shares = np.where((scales <= 1 / _MOST_SCALE) | (scales >= _MOST_SCALE), 1.5 * shares, shares)
