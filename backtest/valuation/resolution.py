"""The size of the grid that a study is valued on."""

from backtest.inputs.policies import cohorts_of
from backtest.liability.lapse import OptionValue
from backtest.study.schema import Study
from backtest.valuation.claim import liability_grid
from backtest.valuation.control import refined_for_market
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.resolution import Resolution

_FEW_COHORTS = 10
_STEP = 0.025
_SHARE_OF_NODES = 0.75


def resolution_of(study: Study) -> Resolution:
    """`[valuation]`, coarser for a large book and finer where lapses or the market need it."""
    resolution = book_resolution(study)
    # Above a ratchet the guarantee's worth is flat in the account, so the rate alone tips this decision.
    booked = [study.lapse, *(unlock.lapse for unlock in study.unlocks)]
    jumps_in_rate = any(isinstance(lapse, OptionValue) for lapse in booked) and any(
        c.contract.ratchet for c in cohorts_of(study)
    )
    if jumps_in_rate and study.valuation.rate_nodes is None:
        resolution = resolution.model_copy(update={"rate_nodes": 24})
    return refined_for_market(study, resolution)


def book_resolution(study: Study) -> Resolution:
    """`[valuation]`, coarser where it has its defaults. Values decide, as a stored run lists every key."""
    given, cohorts = study.valuation, cohorts_of(study)
    if study.book is None or not study.book.coarse_grid or len(cohorts) <= _FEW_COHORTS:
        return given
    longest = max(
        (cohort.contract for cohort in cohorts), key=lambda contract: contract.term - contract.years_in_force
    )
    usual = liability_grid(longest, FittedModel(study.market.pricing), given)
    return Resolution(
        moneyness_step=_STEP if given.moneyness_step == Resolution().moneyness_step else given.moneyness_step,
        variance_nodes=given.variance_nodes or round(_SHARE_OF_NODES * usual.variance.size),
        rate_nodes=given.rate_nodes or round(_SHARE_OF_NODES * usual.rate.size),
    )
