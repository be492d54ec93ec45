"""Where every model point stands at each quarter's end, found by replaying the run's events."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from backtest.engine.accounts import Accounts
from backtest.engine.block import Block
from backtest.engine.events import ContractEvent, MarketStep, Record, Unlocking, queue
from backtest.engine.plan import Plan
from backtest.liability.lapse import Lapse
from market_data.base.arrays import Floats, Ints
from market_data.pricing.fitted import FittedModel
from results.effectiveness.quarters import quarter_ends


class Policies(NamedTuple):
    """One cohort, as (model points, paths). Amounts are per policy."""

    account: Floats
    base: Floats
    in_force: Floats
    death_base: Floats | None = None

    def on(self, paths: Ints) -> "Policies":
        account, base, in_force = (each.take(paths, axis=1) for each in self[:3])
        death_base = None if self.death_base is None else self.death_base.take(paths, axis=1)
        return Policies(account, base, in_force, death_base)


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
    regime: int = 0
    """As in `MarketState`."""


def quarter_steps(plan: Plan) -> list[int]:
    """The market dates of the opening and of each quarter's end."""
    months = plan.timeline.months()
    wanted = {0, *quarter_ends(max(months.values())).tolist()}
    return [step for step, month in months.items() if month in wanted]


def quarterly_states(plan: Plan, paths: Ints) -> list[State]:
    """No strategy changes the policies or the market, so none is replayed."""
    case, markets, wanted = plan.cases[0], plan.source.walk(plan.times, paths), set(quarter_steps(plan))
    accounts = Accounts(plan, paths, next(markets))
    block, states = Block(case, accounts, paths, Counter()), []
    for event in queue(plan):
        if isinstance(event, MarketStep):
            after = next(markets)
            accounts.move(after, accounts.growth(event.step, after)[0])
        elif isinstance(event, ContractEvent):
            block.settle(event, *accounts.settle(event))
        elif isinstance(event, Unlocking):
            block.unlock(case.unlocks[event.step])
        elif isinstance(event, Record) and event.step in wanted:
            market, lapse = accounts.market, block.case.assumed_lapse
            policies = {
                n: Policies(accounts.account[n], accounts.base[n], block.in_force[n], accounts.death_base[n])
                for n in accounts.live
            }
            fitted = plan.pricer.fitted(market)
            states.append(
                State(market.time, market.variance, market.rate, fitted, lapse, policies, market.regime)
            )
    return states
