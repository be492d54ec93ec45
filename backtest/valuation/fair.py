"""The rider fee, and the withdrawal rate, at which a guarantee is worth nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Literal

from backtest.base.workers import in_parallel
from backtest.liability.cohort import Cohort
from backtest.liability.lapse import BASES, Basis, Lapse
from backtest.valuation.placement import Placed, total_base
from market_data.base.errors import InputError

Term = Literal["rider_fee", "withdrawal_rate"]

TRIALS: dict[Term, tuple[float, ...]] = {
    "rider_fee": (0.0, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1),
    "withdrawal_rate": (0.005, 0.03, 0.045, 0.06, 0.1, 0.2, 0.5),
}
"""Where a change of sign is looked for, up to the most that a contract may have."""

_NOTHING = 1e-6
"""Below this share of the base, a value's sign is the grid's noise."""


def fair_terms(
    cohorts: Sequence[Placed], lapse: Lapse, term: Term, scales: Mapping[Cohort, float] | None = None
) -> dict[Basis, float | None]:
    """`fair` on each basis."""
    if not any(hasattr(placed.cohort.contract, term) for placed in cohorts):
        raise InputError(
            'A fair withdrawal rate needs a guarantee with withdrawals: type "glwb" or "gmwb". '
            "Ask for the fair fee instead."
        )
    models = list(dict.fromkeys(lapse.on(basis) for basis in BASES[::-1]))
    levels = in_parallel(lambda model: fair(cohorts, model, term, scales), models)
    return {basis: levels[models.index(lapse.on(basis))] for basis in BASES}


def fair(
    cohorts: Sequence[Placed], lapse: Lapse, term: Term, scales: Mapping[Cohort, float] | None = None
) -> float | None:
    """The lowest level of `term`, one for all contracts that have it, that makes the liability zero.

    None if the liability does not change sign. Lapses respond to each level that is tried. `scales` are
    what a cohort's level is as a multiple of its policies'.
    """
    from scipy.optimize import brentq  # slow to import, and seldom needed

    base, scales = total_base(cohorts), scales or {}

    @cache
    def liability(level: float) -> float:
        tried = (_with(placed, term, level * scales.get(placed.cohort, 1.0)) for placed in cohorts)
        return sum(placed.value(lapse) for placed in tried) / base

    if abs(liability(TRIALS[term][0])) < _NOTHING:
        return 0.0 if term == "rider_fee" else None
    for low, high in pairwise(TRIALS[term]):
        if liability(low) * liability(high) <= 0:
            return float(brentq(liability, low, high, xtol=2e-7))
    return None


def _with(placed: Placed, term: Term, level: float) -> Placed:
    contract = placed.cohort.contract
    if not hasattr(contract, term):
        return placed
    return replace(placed, cohort=replace(placed.cohort, contract=contract.model_copy(update={term: level})))
