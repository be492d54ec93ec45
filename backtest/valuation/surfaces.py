"""The tables that paths read, kept on disk under all that they depend on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from backtest.inputs.cache import cached, terms_of
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Amounts, Outcome
from backtest.liability.lapse import Lapse
from backtest.liability.projection import Remaining
from backtest.valuation.claim import LiabilityClaim, state_slices
from market_data.base.arrays import Floats
from market_data.pricing.exposure import ROWS, VALUE, Risks
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.claims import slice_weights
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.lookup import Slices
from market_data.pricing.grid.surface import TO_VALUE, Problem, State, Surface
from market_data.pricing.market import MarketState

T = TypeVar("T")


@dataclass(frozen=True)
class CachedProblem(Problem):
    """Its claim is a put or a liability."""

    def kept(self, what: object, solve: Callable[[], T]) -> T:
        claim = self.claim
        terms: object = claim
        if isinstance(claim, LiabilityClaim):
            if (rules := terms_of(claim.cohort, claim.lapse)) is None:
                return cached(None, solve)
            terms = (rules, claim.part, claim.slices, claim.spread)
        return cached(repr((what, self.grid, terms, self.horizon, self.shortest, self.long_gap)), solve)


class LiabilitySurface:
    """One cohort's liability as paths read it: the sum of its claim's pieces.

    The arguments after `shortest` are those of `Surface`.
    """

    def __init__(
        self,
        grid: Grid,
        claim: LiabilityClaim,
        horizon: float,
        shortest: float,
        risks: Risks,
        **observed: Any,
    ) -> None:
        self.grid, self.claim, self.horizon = grid, claim, horizon
        self.pieces = [
            Surface(CachedProblem(*piece, horizon, shortest), risks, **observed)
            for piece in claim.pieces(grid)
        ]

    def look_up(self, state: State, rows: int = ROWS) -> tuple[Floats, int]:
        found, off_grid = self.pieces[0].look_up(state._replace(slices=None), rows)
        for piece in self.pieces[1:]:
            found += piece.look_up(state, rows)[0]
        if self.claim.spread:
            found *= self.claim.unwound(state.time)
        return found, off_grid

    def sensitivities(self, state: State, risks: Risks | None = None) -> Floats:
        found = self.pieces[0].sensitivities(state._replace(slices=None), risks)
        found = sum((piece.sensitivities(state, risks) for piece in self.pieces[1:]), found)
        return found * self.claim.unwound(state.time)

    def unsolved(self, state: State) -> list[Callable[[], object]]:
        return [solve for piece in self.pieces for solve in piece.unsolved(state)]


def slices_of(cohort: Cohort, amounts: Amounts) -> Slices | None:
    """`State.slices` for policies of this cohort."""
    slices = state_slices(cohort)
    return slice_weights(slices, amounts.state_ratio) if slices else None


def decision_rule(grid: Grid, cohort: Cohort, lapse: Lapse) -> Remaining | None:
    """What `project` needs as `remaining`; None if this lapse model needs none."""
    guide, contract = lapse.decides_on(), cohort.contract
    if guide is None:
        return None
    claim, period = LiabilityClaim(cohort, guide), 1 / contract.events_per_year
    surface = LiabilitySurface(grid, claim, contract.remaining_term, period, Risks())
    return partial(remaining_on, surface, grid.fitted)


def remaining_on(
    surface: LiabilitySurface, fitted: FittedModel, outcome: Outcome, market: MarketState
) -> Floats:
    base, slices = outcome.benefit_base, slices_of(surface.claim.cohort, outcome.amounts)
    state = State(
        market.time, outcome.account, base, market.variance, market.rate, market.refitted(fitted), slices
    )
    return surface.look_up(state, TO_VALUE)[0][:, VALUE]
