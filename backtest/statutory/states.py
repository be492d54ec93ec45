"""Where every model point stands at each quarter's end, found by replaying the run's events."""

from dataclasses import dataclass
from typing import NamedTuple

from backtest.engine.plan import Plan
from backtest.engine.simulation import unhedged_dates
from backtest.liability.contracts import Amounts
from backtest.liability.lapse import Lapse
from market_data.base.arrays import Floats, Ints
from market_data.pricing.fitted import FittedModel
from market_data.pricing.market import MODEL_TERMS, TermStructures
from results.effectiveness.rules import quarter_ends


class Policies(NamedTuple):
    """One cohort, as (model points, paths). Amounts are per policy."""

    amounts: Amounts
    in_force: Floats

    def on(self, paths: Ints) -> "Policies":
        return Policies(self.amounts.map(lambda amount: amount.take(paths, 1)), self.in_force.take(paths, 1))


@dataclass(frozen=True)
class State:
    """Several paths on one date, just after its events."""

    time: float
    variance: Floats
    rate: Floats
    fitted: FittedModel
    lapse: Lapse
    """The assumption that is booked on the date."""
    policies: dict[int, Policies]
    """By number, the cohorts that have dates to come."""
    terms: TermStructures = MODEL_TERMS


def quarter_steps(plan: Plan) -> list[int]:
    """The market dates of the opening and of each quarter's end."""
    months = plan.timeline.months()
    wanted = {0, *quarter_ends(max(months.values())).tolist()}
    return [step for step, month in months.items() if month in wanted]


def quarterly_states(plan: Plan, paths: Ints) -> list[State]:
    wanted, states = set(quarter_steps(plan)), []
    for step, block in unhedged_dates(plan, paths):
        if step in wanted:
            accounts, market, lapse = block.accounts, block.accounts.market, block.case.assumed_lapse
            policies = {n: Policies(accounts.amounts[n], block.in_force[n]) for n in accounts.live}
            fitted = plan.booking.fitted(market)
            states.append(
                State(market.time, market.variance, market.rate, fitted, lapse, policies, market.terms)
            )
    return states
