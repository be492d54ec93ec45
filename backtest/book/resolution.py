"""The grid for a book, whose many surfaces cost time and memory."""

from backtest.study.schema import Study
from backtest.valuation.sweep import liability_grid
from market_data.grid.resolution import Resolution

_FEW_COHORTS = 10
_STEP = 0.025
_SHARE_OF_NODES = 0.75


def book_resolution(study: Study) -> Resolution:
    """`[valuation]`, coarser where it has its defaults. Values decide, as a stored run lists every key."""
    given, cohorts = study.valuation, study.cohorts()
    if study.book is None or not study.book.coarse_grid or len(cohorts) <= _FEW_COHORTS:
        return given
    longest = max(
        (cohort.contract for cohort in cohorts), key=lambda contract: contract.term - contract.years_in_force
    )
    usual = liability_grid(longest, study.market.pricing, given)
    return Resolution(
        moneyness_step=_STEP if given.moneyness_step == Resolution().moneyness_step else given.moneyness_step,
        variance_nodes=given.variance_nodes or round(_SHARE_OF_NODES * usual.variance.size),
        rate_nodes=given.rate_nodes or round(_SHARE_OF_NODES * usual.rate.size),
    )
