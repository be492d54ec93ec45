"""Augmented Greeks split into a direct and a lapse-induced part, along risk-neutral paths.

Neither part is the other's remainder, and neither comes from the grid: their sum checks its Greeks.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from backtest.base.workers import in_parallel
from backtest.liability.contracts import Payments
from backtest.liability.lapse import Lapse
from backtest.liability.projection import project
from backtest.valuation.cohorts import CohortValuation
from backtest.valuation.monte_carlo import FundPaths, SampleMean, Stencil, bumped_amounts
from backtest.valuation.surfaces import decision_rule
from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.errors import InputError

SPLIT = ("delta", "vega", "rho")
PATHS, MAX_PATHS = 20_000, 10_000_000
_CELLS = 250_000
"""Model points times dates times paths held at once."""


@dataclass(frozen=True)
class Split:
    """One Greek on the dynamic basis."""

    direct: SampleMean
    """With every future lapse held at its value on each path."""
    lapse_induced: SampleMean
    """The sum over dates of E[(dL/ds_i) (ds_i/dX)]."""
    total: SampleMean


@dataclass(frozen=True)
class LapseDate:
    """One future contract date."""

    time: float
    sensitivity: SampleMean
    """E[dL/ds_i]: the change in today's liability per unit of the share that lapses on the date."""
    lapse_induced: dict[str, SampleMean]
    """The date's term in each Greek's lapse-induced part."""


@dataclass(frozen=True)
class ChainRule:
    paths: int
    """For each cohort."""
    greeks: dict[str, Split]
    dates: list[LapseDate]


def chain_rule(
    cohorts: Sequence[CohortValuation], lapse: Lapse, paths: int | None = None, seed: int = 1
) -> ChainRule:
    """Delta, vega and rho of all policies under `lapse`, by bumps on common random numbers."""
    points = sum(len(valuation.position.policies) for valuation in cohorts)
    paths = max(PATHS // points, 1000) if paths is None else paths
    if not 100 <= paths <= MAX_PATHS:
        raise InputError(f"The chain rule cannot use {paths:,} paths. Give from 100 to {MAX_PATHS:,}.")
    # Cohorts have paths of their own, so that their errors are independent and partly cancel.
    splits = np.zeros((3, len(SPLIT), 2))
    by_time: dict[float, Floats] = defaultdict(lambda: np.zeros((1 + len(SPLIT), 2)))
    for number, valuation in enumerate(cohorts):
        simulated = _CohortPaths(valuation, lapse, seed)
        of_cohort, by_date = simulated.means(np.arange(paths) + number * paths)
        splits += of_cohort
        for date, terms in zip(simulated.dates, by_date, strict=True):
            by_time[round(date.time, 6)] += terms
    return ChainRule(
        paths,
        {greek: Split(*map(_estimate, splits[:, row])) for row, greek in enumerate(SPLIT)},
        [
            LapseDate(time, _estimate(terms[0]), dict(zip(SPLIT, map(_estimate, terms[1:]), strict=True)))
            for time, terms in sorted(by_time.items())
        ],
    )


def _estimate(moments: Floats) -> SampleMean:
    return SampleMean(float(moments[0]), float(np.sqrt(moments[1])))


class _CohortPaths:
    """One cohort's paths, from its position and from the bumped states round it."""

    def __init__(self, valuation: CohortValuation, lapse: Lapse, seed: int) -> None:
        contract, at = valuation.cohort.contract, valuation.position
        self._cohort, self._at, self._lapse, self._fitted = valuation.cohort, at, lapse, valuation.fitted
        self.dates = [date for date in contract.dates() if date.time > at.time + SAME_TIME]
        self._dying = valuation.cohort.death_shares()[-len(self.dates) :]
        self._funds = FundPaths(valuation.fitted, valuation.cohort.fund, at.time, self.dates, seed)
        self._stencil = Stencil.round(at, valuation.model, valuation.cohort, SPLIT)
        self._remaining = decision_rule(valuation.plain_grid, valuation.cohort, lapse)

    def means(self, paths: Ints) -> tuple[Floats, Floats]:
        """The arrays of `_on_paths`, with a mean and its variance in place of the paths."""

        def sums(chunk: Ints) -> list[Floats]:
            return [np.stack([x.sum(-1), (x * x).sum(-1)], -1) for x in self._on_paths(chunk)]

        size = max(_CELLS // (len(self._at.policies) * len(self.dates)), 20)
        chunks = in_parallel(sums, np.split(paths, range(size, len(paths), size)))
        splits, by_date = (np.sum(side, axis=0) / len(paths) for side in zip(*chunks, strict=True))
        for moments in (splits, by_date):
            moments[..., 1] = np.maximum(moments[..., 1] - moments[..., 0] ** 2, 0.0) / (len(paths) - 1)
        return splits, by_date

    def _on_paths(self, paths: Ints) -> tuple[Floats, Floats]:
        """(direct, induced and total; Greek; path) and (date; dL/ds, then each Greek's term; path)."""
        amounts = np.concatenate([self._amounts(*market, paths) for market in self._stencil.markets], axis=2)
        *payments, shares, can_lapse = amounts
        weights = np.array([self._stencil.weights[greek] for greek in SPLIT])
        held = shares[:, :1]

        # Backwards: the discounted liability per policy, in every bumped state, at the unbumped lapses.
        liability, per_lapse = np.zeros_like(shares[0]), np.empty_like(shares[:, 0])
        for date in reversed(range(len(self.dates))):
            paid = Payments(*(amount[date] for amount in payments))
            per_lapse[date] = -paid.released_by_lapse(liability)[0]
            liability = paid.liability(self._dying[date], held[date], liability)
        direct = np.einsum("gs,p,spn->gn", weights, self._at.policies, liability)

        survivors = np.outer(np.cumprod(1 - self._dying), self._at.policies)[..., None]
        sensitivity = survivors * per_lapse
        sensitivity[1:] *= np.cumprod(1 - held[:-1, 0], axis=0)
        terms = np.einsum("dpn,dgpn->dgn", sensitivity, np.einsum("gs,dspn->dgpn", weights, shares - held))
        induced = terms.sum(axis=0)
        by_date = np.concatenate([(sensitivity * can_lapse[:, 0]).sum(axis=1, keepdims=True), terms], axis=1)
        return np.stack([direct, induced, direct + induced]), by_date

    def _amounts(self, variance: float, rate: float, factors: Floats, paths: Ints) -> Floats:
        """Discounted `Payments`, the lapse share and who can lapse: (kind, date, factor, point, path)."""
        at, funds = self._at, self._funds.walk(variance, rate, paths)
        amounts = bumped_amounts(at.amounts, factors)
        projection = project(
            self._cohort, self._lapse, self._fitted, funds, amounts, np.ones(1), self._remaining
        )
        out = np.empty((6, len(self.dates), len(amounts.account), len(paths)))
        for date, flows in enumerate(projection):
            discounted = (amount / flows.market.money for amount in flows.outcome.payments)
            out[:, date] = (*discounted, flows.lapse_share, flows.outcome.moneyness > 0)
        return out.reshape(*out.shape[:2], len(factors), len(at.policies), len(paths))
