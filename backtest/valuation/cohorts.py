"""Each cohort on the valuation date, and the fair fee and withdrawal rate, which solve it on other terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Literal

from backtest.base.workers import in_parallel
from backtest.inputs.paths import opening_market
from backtest.inputs.policies import cohorts_of
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Amounts
from backtest.liability.lapse import BASES, Basis, Lapse
from backtest.study.schema import Study
from backtest.valuation.claim import LiabilityClaim, Part, liability_grid
from backtest.valuation.greeks import Position, Series, greeks_grid, read, series_at
from backtest.valuation.resolution import resolution_of
from market_data.base.arrays import SAME_TIME
from market_data.base.errors import InputError
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.claims import Later, solve_later
from market_data.pricing.grid.grid import Grid, Range
from market_data.pricing.grid.resolution import Resolution
from market_data.pricing.models import HestonCIR

LONGEST_STEP = 0.05
"""In log moneyness, for the later dates of a figure whose error is not measured."""
_ROUNDING = 1e-6
"""A short rate that is copied from a ledger may be this far below the lowest."""


@dataclass(frozen=True, eq=False)
class CohortValuation:
    """One cohort on the valuation date: its policies, the market and the grids that value them."""

    cohort: Cohort
    position: Position
    fitted: FittedModel
    """Its model starts from the position's variance and rate, so that the grids lie round them."""
    resolution: Resolution
    ranges: tuple[Range, ...]
    """The variances and rates of observed paths, which the grids cover too."""
    later_step: float | None = None
    """A moneyness step that is known to do for the later dates."""

    @property
    def model(self) -> HestonCIR:
        return self.fitted.model

    @property
    def grid(self) -> Grid:
        """Fine enough for every Greek."""
        return greeks_grid(self.cohort, self.fitted, self.resolution, *self.ranges)

    @property
    def plain_grid(self) -> Grid:
        """Fine enough for all but higher derivatives in variance, and twice as fast."""
        plain = liability_grid(self.cohort, self.fitted, self.resolution, *self.ranges)
        return replace(plain, rate=self.grid.rate)

    def with_step(self, step: float) -> "CohortValuation":
        return replace(self, resolution=self.resolution.model_copy(update={"moneyness_step": step}))

    def series(self, grid: Grid, lapse: Lapse, part: Part | None = None, spread: float = 0.0) -> Series:
        """The liability, or one part of it, at the position's time."""
        time = self.position.time
        return series_at(grid, LiabilityClaim(self.cohort, lapse, part, spread=spread), [time])[time]

    def later(self, claim: LiabilityClaim, step: float) -> Later:
        """The later dates, on a run's grid with this step."""
        grid = liability_grid(self.cohort, self.fitted, self.resolution, *self.ranges).with_step(step)
        return solve_later([(grid, 0.0)], claim, self.position.time)[0]

    def value(self, lapse: Lapse, part: Part | None = None) -> float:
        return read(self.series(self.plain_grid, lapse, part), self.position)


def cohort_valuations(
    study: Study,
    time: float = 0.0,
    index: float | None = None,
    variance: float | None = None,
    rate: float | None = None,
) -> list[CohortValuation]:
    """The cohorts still running at `time`, with the opening bases and numbers in force.

    What is left out is as a run opens. Accounts follow the index by their fund's beta, and r by its
    bonds. `variance` and `rate` are as a ledger has them: v and the short rate. A position holds the
    factor r.
    """
    market, cohorts, resolution = study.market, cohorts_of(study), resolution_of(study)
    term = max(cohort.contract.remaining_term for cohort in cohorts)
    if not 0 <= time < term - SAME_TIME:
        raise InputError(f"time {time:g} is outside the contract. Give years from 0 to below {term:g}.")
    opening = opening_market(study, term)
    start, facts = (opening.variance, opening.rate), opening.facts
    ranges = [facts.variance_range, facts.rate_range] if facts else []
    index = market.spot if index is None else index
    variance = (
        start[0] if variance is None else _within("variance", variance, 1, "0.04 for a volatility of 20%")
    )
    rate = start[1] if rate is None else _factor(rate, opening.short_rate_shift(time))
    if not 1e-3 <= index / market.spot <= 1e3:
        raise InputError(f"index {index:g} is out of range. Give a level such as the spot, {market.spot:g}.")
    if max(variance, market.variance.kappa * market.variance.theta) == 0:
        raise InputError("variance 0 would stay 0 for ever in this model. Give a variance above 0.")
    # The fit stays that of the opening, so another variance or rate moves the term structures with it.
    fitted = replace(opening.fitted, model=market.pricing.starting_at(variance, rate))

    def of(cohort: Cohort) -> CohortValuation:
        amounts = after_jump(cohort, index / market.spot - 1)
        amounts = amounts.grown(cohort.fund.after_rate_move(market.rate, rate - start[1]))
        position = Position(time, index, variance, rate, amounts, cohort.policies)
        return CohortValuation(cohort, position, fitted, resolution, tuple(ranges))

    return [of(cohort) for cohort in cohorts if time < cohort.contract.remaining_term - SAME_TIME]


def _factor(short_rate: float, shift: float) -> float:
    if not shift:
        return _within("rate", short_rate, 0.3, "0.03 for 3%")
    if not shift - _ROUNDING <= short_rate <= 0.3:
        raise InputError(
            f"rate {short_rate:g} is not between {shift:.6f}, the lowest short rate that the model reaches "
            "on this curve at this time, and 0.3. Give a decimal in that range: 0.03 for 3%."
        )
    return max(short_rate - shift, 0.0)


def after_jump(cohort: Cohort, move: float) -> Amounts:
    """The opening amounts after the index has jumped by this share."""
    return cohort.amounts.grown(max(1 + cohort.fund.beta * move, 0.0))


def total_base(cohorts: Sequence[CohortValuation]) -> float:
    """The benefit bases in force: the scale against which an amount is small."""
    return sum(valuation.position.total_base for valuation in cohorts)


def _within(name: str, level: float, high: float, example: str) -> float:
    if not 0 <= level <= high:
        raise InputError(f"{name} {level:g} is not between 0 and {high:g}. Give a decimal: {example}.")
    return float(level)


Term = Literal["rider_fee", "withdrawal_rate"]

TRIALS: dict[Term, tuple[float, ...]] = {
    "rider_fee": (0.0, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1),
    "withdrawal_rate": (0.005, 0.03, 0.045, 0.06, 0.1, 0.2, 0.5),
}
"""Where a change of sign is looked for, up to the most that a contract may have."""

_NOTHING = 1e-6
"""Below this share of the base, a value's sign is the grid's noise."""


def fair_terms(
    cohorts: Sequence[CohortValuation], lapse: Lapse, term: Term, scales: Mapping[Cohort, float] | None = None
) -> dict[Basis, float | None]:
    """`fair` on each basis."""
    if not any(hasattr(valuation.cohort.contract, term) for valuation in cohorts):
        raise InputError(
            'A fair withdrawal rate needs a guarantee with withdrawals: type "glwb" or "gmwb". '
            "Ask for the fair fee instead."
        )
    models = list(dict.fromkeys(lapse.on(basis) for basis in BASES[::-1]))
    levels = in_parallel(lambda model: fair(cohorts, model, term, scales), models)
    return {basis: levels[models.index(lapse.on(basis))] for basis in BASES}


def fair(
    cohorts: Sequence[CohortValuation], lapse: Lapse, term: Term, scales: Mapping[Cohort, float] | None = None
) -> float | None:
    """The lowest level of `term`, one for all contracts that have it, that makes the liability zero.

    None if the liability does not change sign. Lapses respond to each level that is tried. `scales` are
    what a cohort's level is as a multiple of its policies'.
    """
    from scipy.optimize import brentq  # slow to import, and seldom needed

    base, scales = total_base(cohorts), scales or {}

    @cache
    def liability(level: float) -> float:
        tried = (_with(valuation, term, level * scales.get(valuation.cohort, 1.0)) for valuation in cohorts)
        return sum(valuation.value(lapse) for valuation in tried) / base

    if abs(liability(TRIALS[term][0])) < _NOTHING:
        return 0.0 if term == "rider_fee" else None
    for low, high in pairwise(TRIALS[term]):
        if liability(low) * liability(high) <= 0:
            return float(brentq(liability, low, high, xtol=2e-7))
    return None


def _with(valuation: CohortValuation, term: Term, level: float) -> CohortValuation:
    contract = valuation.cohort.contract
    if not hasattr(contract, term):
        return valuation
    return replace(
        valuation, cohort=replace(valuation.cohort, contract=contract.model_copy(update={term: level}))
    )
