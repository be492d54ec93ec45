"""The grid's view of what a guarantee is still worth, for lapse models that decide by it along paths."""

from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Outcome
from backtest.liability.lapse import Lapse
from backtest.liability.projection import Remaining
from backtest.valuation.claim import LiabilityClaim
from backtest.valuation.surfaces import CachedProblem
from market_data.base.arrays import Floats
from market_data.base.threads import single_threaded_blas
from market_data.pricing.exposure import VALUE
from market_data.pricing.grid.grid import Grid
from market_data.world.paths import MarketState


@single_threaded_blas()
def decision_rule(grid: Grid, cohort: Cohort, lapse: Lapse) -> Remaining | None:
    """What `project` needs as `remaining`; None if this lapse model needs none."""
    guide, contract = lapse.decides_on(), cohort.contract
    if guide is None:
        return None
    claim = LiabilityClaim(cohort, guide)
    table = CachedProblem(grid, claim, contract.remaining_term, 1 / contract.events_per_year).table()

    def remaining(outcome: Outcome, market: MarketState) -> Floats:
        state = (outcome.account, outcome.benefit_base, market.variance, market.rate)
        return table.look_up(market.time, *state)[0][:, VALUE]

    return remaining
