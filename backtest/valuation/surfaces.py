"""The tables that paths read, kept on disk under all that they depend on."""

from dataclasses import dataclass

from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Amounts
from backtest.valuation.cache import cached, is_built_in
from backtest.valuation.claim import LiabilityClaim, state_slices
from market_data.base.arrays import Floats
from market_data.pricing.exposure import ROWS, Risks
from market_data.pricing.grid.claims import slice_weights
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.lookup import Slices
from market_data.pricing.grid.surface import Problem, State, Surface
from market_data.pricing.grid.table import SplineTable


@dataclass(frozen=True)
class CachedProblem(Problem):
    """Its claim is a put or a liability."""

    def table(self) -> SplineTable:
        terms: object = self.claim
        if isinstance(self.claim, LiabilityClaim):
            cohort, lapse = self.claim.cohort, self.claim.lapse
            contract = cohort.contract
            if not (lapse.cacheable and is_built_in(lapse) and is_built_in(contract)):
                return super().table()
            terms = (
                type(contract),
                contract.model_dump(exclude={*contract.amount_keys, "policies"}),
                contract.has_state,
                cohort.dying.tolist(),
                cohort.female,
                self.claim.part,
                self.claim.slices,
                lapse,
            )
        return cached(repr((self.grid, terms, self.horizon, self.shortest, self.long_gap)), super().table)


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
        **observed: bool,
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
        return found, off_grid

    def sensitivities(self, state: State) -> Floats:
        found = self.pieces[0].sensitivities(state._replace(slices=None))
        return sum((piece.sensitivities(state) for piece in self.pieces[1:]), found)


def slices_of(cohort: Cohort, amounts: Amounts) -> Slices | None:
    """`State.slices` for policies of this cohort."""
    slices = state_slices(cohort)
    return slice_weights(slices, amounts.state_ratio) if slices else None
