"""Scaling the model points, so that in the proxy model they have their policies' value and Greeks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from backtest.inputs.book.grouping import exact_cohort
from backtest.inputs.book.proxy import FIGURES, Proxy
from backtest.inputs.book.sampling import figures_by_row
from backtest.liability.cohort import Cohort
from backtest.liability.mortality import Mortality
from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.threads import single_threaded_blas
from market_data.pricing.indices import Indices

_OF_BOOK = np.array([0.02 if name in ("benefits", "delta", "gimmel") else 0.1 for name in FIGURES])
"""Tolerances: missing a figure by this share is penalised as much as doubling every amount."""
_OF_INDEX = 0.02
"""The same for the dollar delta in each index."""
_OF_PRODUCT = 20
"""So many times those are tolerated in one product."""
_OF_TOTALS = np.array([1e-7, 1e-7, 1e-7, 1e-4])
"""Tolerances in bases, accounts, rider states and surrender charges, which few points may not all meet."""
_MOST_SCALE = 4.0


@dataclass(frozen=True, eq=False)
class Match:
    """What a grouped book is matched to: its policies' figures in the proxy model."""

    proxy: Proxy
    total: Floats
    standard_error: Floats
    """Of that total; 0 unless it is from a sample."""
    surrender_error: float
    """What the points' cash surrender value is above the policies', as a share of it."""


def matched(
    policies: pl.DataFrame, cohorts: Sequence[Cohort], members: Sequence[Ints], mortality: Mortality | None,
    proxy: Proxy,
) -> tuple[list[Cohort], Match]:  # fmt: skip
    """`members` are each cohort's rows. No number of policies changes."""
    by_point = np.concatenate(proxy.figures(cohorts))
    of_rows = policies["product"].rank("dense").to_numpy() - 1
    products = np.repeat([of_rows[rows[0]] for rows in members], [len(cohort.account) for cohort in cohorts])
    by_row, variance = figures_by_row(policies, cohorts, members, mortality, proxy)
    wanted = np.array([np.bincount(of_rows, column) for column in by_row.T], dtype=np.float64).T
    kept = np.concatenate([cohort.policies[:, None] * _per_policy(cohort) for cohort in cohorts])
    charges = np.bincount(
        [of_rows[rows[0]] for rows in members],
        [_surrender_charges(policies[rows], cohorts[0].indices) for rows in members],
    ).astype(np.float64)
    with single_threaded_blas():
        scales = _scales(by_point, wanted, kept, charges, products)
    surrender_value = max(kept[:, 1].sum() - charges.sum(), 1e-9 * kept[:, 0].sum())
    surrender_error = float((charges.sum() - scales @ kept[:, 3]) / surrender_value)
    edges = np.cumsum([len(cohort.account) for cohort in cohorts[:-1]], dtype=int)
    scaled = [
        replace(cohort, amounts=cohort.amounts.scaled(scale))
        for cohort, scale in zip(cohorts, np.split(scales, edges), strict=True)
    ]
    return scaled, Match(proxy, wanted.sum(axis=0), np.sqrt(variance), surrender_error)


def _per_policy(cohort: Cohort) -> Floats:
    account, base, state = cohort.amounts
    charge = account * cohort.charge_on_surrender(0.0, cohort.amounts)
    return np.column_stack([base, account, 0 * base if state is None else state, charge])


def _surrender_charges(members: pl.DataFrame, indices: Indices) -> float:
    """What a cohort's policies would leave to the insurer today, each in its own policy year."""
    years = members.group_by((pl.col("years_in_force") + SAME_TIME).floor(), maintain_order=True)
    cohorts = (exact_cohort("", rows, None, indices) for _, rows in years)
    return sum(float(cohort.policies @ _per_policy(cohort)[:, 3]) for cohort in cohorts)


def _scales(figures: Floats, wanted: Floats, kept: Floats, charges: Floats, products: Ints) -> Floats:
    """The factors nearest to 1 that bring the points' `figures` to those `wanted` of each product.

    This is the calibration of a survey's weights. Each product's bases, accounts and rider states, the first
    three of `kept`, stay as they are, and the last adds up to its surrender `charges`. The figures have a
    penalty, as a few points cannot meet them all.
    """
    shares, floor = kept[:, 0] / kept[:, 0].sum(), 1e-9 * kept[:, 0].sum()
    whole = wanted.sum(axis=0)
    gross = np.abs(figures).sum(axis=0) + floor
    # An index that is hardly held must not pull the points about as much as the others.
    by_index = gross[len(FIGURES) :]
    by_index[:] = np.maximum(by_index, by_index.sum() / 2)
    tolerances = np.append(_OF_BOOK, np.full(len(by_index), _OF_INDEX))
    # Each block has its columns by point, their wanted totals, their sizes and the error that is tolerated.
    blocks = [(figures, whole, np.maximum(np.abs(whole), gross / 20), tolerances)]
    for product, totals in enumerate(wanted):
        in_product = (products == product)[:, None]
        size = np.sqrt((np.abs(in_product * figures).sum(axis=0) + floor) * gross)
        blocks.append((in_product * figures, totals, size, _OF_PRODUCT * tolerances))
        held = (in_product * kept).sum(axis=0)
        # Charges are measured against the accounts.
        blocks.append(
            (in_product * kept, np.append(held[:3], charges[product]), held[[0, 1, 2, 1]] + floor, _OF_TOTALS)
        )
    columns = np.hstack([block / size for block, _, size, _ in blocks])
    gaps = np.concatenate([(totals - block.sum(axis=0)) / size for block, totals, size, _ in blocks])
    slack = np.concatenate([tolerated**2 for *_, tolerated in blocks])

    # A point's scale departs from 1 in inverse proportion to its share. Raising the shares of the points
    # that are out of bounds therefore brings them in, and the loop ends.
    while True:
        pulls = np.linalg.solve(columns.T @ (columns / shares[:, None]) + np.diag(slack), gaps)
        scales = 1 + columns @ pulls / shares
        if scales.min() > 1 / _MOST_SCALE and scales.max() < _MOST_SCALE:
            return np.asarray(scales)
        shares = np.where((scales <= 1 / _MOST_SCALE) | (scales >= _MOST_SCALE), 1.5 * shares, shares)
