"""The size of a study's grid, and the puts of known price that test it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from backtest.inputs.cache import cached
from backtest.inputs.paths import opening_market, path_source
from backtest.inputs.policies import cohorts_of
from backtest.liability.cohort import Cohort
from backtest.liability.lapse import OptionValue
from backtest.study.schema import Study
from backtest.valuation.claim import liability_grid
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.control import GREEK_LIMIT, Control, refined
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.resolution import Refined, Resolution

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
    longest = max(cohorts, key=lambda cohort: cohort.contract.remaining_term)
    usual = liability_grid(longest, FittedModel(study.market.pricing), given)
    return Resolution(
        moneyness_step=_STEP if given.moneyness_step == Resolution().moneyness_step else given.moneyness_step,
        variance_nodes=given.variance_nodes or round(_SHARE_OF_NODES * usual.variance.size),
        rate_nodes=given.rate_nodes or round(_SHARE_OF_NODES * usual.rate.size),
    )


_MOST_DATES = 120
"""The control puts are solved on every grid that is tried, so they get at most this many dates."""


def largest_cohort(cohorts: Sequence[Cohort]) -> int:
    """The number of the cohort whose grid is checked: the one with most base times years to run."""
    sizes = [cohort.total_base * cohort.contract.remaining_term for cohort in cohorts]
    return sizes.index(max(sizes))


def control_of(cohort: Cohort, time: float, variance: float, rate: float, moves: float = 1.0) -> Control:
    """On the cohort's own dates, and from its moneyness after the account has moved by this factor."""
    contract = cohort.contract
    moneyness = moves * float(cohort.policies @ cohort.account / cohort.total_base)
    period = (
        math.ceil(contract.remaining_term * contract.events_per_year / _MOST_DATES) / contract.events_per_year
    )
    return Control(time, contract.remaining_term, period, min(max(moneyness, 0.05), 20.0), variance, rate)


def refined_for_market(study: Study, given: Resolution) -> Resolution:
    """Wider or finer than `given` where the study's market needs it."""
    market, cohorts = study.market, cohorts_of(study)
    cohort, years = (
        cohorts[largest_cohort(cohorts)],
        max(cohort.contract.remaining_term for cohort in cohorts),
    )
    opening = opening_market(study, years)
    facts = (
        path_source(study, study.simulation.horizon or years).facts if market.real_world else opening.facts
    )
    ranges = (facts.variance_range, facts.rate_range) if facts else ()
    control = control_of(cohort, 0.0, opening.variance, opening.rate)

    def grid_of(tried: Resolution) -> Grid:
        return liability_grid(cohort, opening.fitted, tried, *ranges)

    def changes() -> dict[str, Any] | None:
        return None if (found := refined(given, control, grid_of)) is given else dict(found)

    sizes = cached(repr(("refined", given, control, grid_of(given))), changes)
    return given if sizes is None else Refined.model_construct(**sizes)


def grid_warnings(study: Study, control: Control, grid: Grid) -> Iterator[str]:
    """The stated size is twice the measured one, as a guarantee is not quite a put."""
    error = cached(repr((control, grid)), lambda: control.error(grid))
    if error.size <= 1 or math.isinf(error.size):
        return
    greeks = f", and its Greeks by {_rounded_up(200 * error.greeks)}%" * (error.greeks > GREEK_LIMIT)
    advice = "No grid that was tried does better in this market."
    if study.valuation != Resolution():
        advice = "Ask for a finer grid under [valuation], or remove that section."
    yield (
        "Measured on puts whose prices are known, the grid's value may be off by "
        f"{_rounded_up(2e4 * error.value)} bp of the benefit base{greeks}. {advice}"
    )


def _rounded_up(size: float) -> str:
    places = 1 if size < 10 else 0
    return f"{math.ceil(size * 10**places) / 10**places:,.{places}f}"
