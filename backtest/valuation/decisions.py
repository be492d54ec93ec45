"""The grid's view of what a guarantee is still worth, for lapse models that decide by it along paths."""

from functools import partial

from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Outcome
from backtest.liability.lapse import Lapse
from backtest.liability.projection import Remaining
from backtest.valuation.claim import LiabilityClaim
from backtest.valuation.surfaces import LiabilitySurface, slices_of
from market_data.base.arrays import Floats
from market_data.pricing.exposure import VALUE, Risks
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.surface import State
from market_data.pricing.market import MarketState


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
    state = State(market.time, outcome.account, base, market.variance, market.rate, fitted, slices)
    return surface.look_up(state)[0][:, VALUE]
