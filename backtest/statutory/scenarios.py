"""The state at each quarter's end, the scenarios from it, and all cohorts' deficiencies along them."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from backtest.engine.accounts import over_points
from backtest.engine.plan import Plan
from backtest.engine.simulation import unhedged_dates
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Amounts
from backtest.liability.funds import FundMix, mix_growth
from backtest.liability.lapse import Lapse
from backtest.liability.projection import Remaining, project
from backtest.study.statutory import DurationScenario
from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.pricing.fitted import FittedModel
from market_data.pricing.market import MAIN, MODEL_TERMS, FactorState, MarketState, TermStructures
from market_data.world.indices import add_indices
from market_data.world.simulation import SimulatedPaths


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
    factors: FactorState | None = None


def quarterly_states(plan: Plan, paths: Ints) -> list[State]:
    wanted, states = set(plan.timeline.quarters()), []
    for step, block in unhedged_dates(plan, paths):
        if step in wanted:
            accounts, market, lapse = block.accounts, block.accounts.market, block.case.assumed_lapse
            policies = {n: Policies(accounts.amounts[n], block.in_force[n]) for n in accounts.live}
            fitted = plan.booking.fitted(market)
            states.append(
                State(
                    market.time,
                    market.variance,
                    market.rate,
                    fitted,
                    lapse,
                    policies,
                    market.terms,
                    market.factors,
                )
            )
    return states


FIRST_INNER_PATH = 2**31
"""Above every outer path's number, so that no reserve knows the future of its own path."""

Scenarios = Iterator[tuple[MarketState, dict[FundMix, Floats]]]
"""At each time, the market and each fund's unit price."""


def projection_times(start: float, dates: Floats) -> Floats:
    """`start`, the later of the sorted contract `dates`, and each month that has none of them.

    With a step for each month, a random draw keeps its distance from every start.
    """
    dates = dates[dates > start + SAME_TIME]
    nearest = np.rint(12 * (dates - start))
    months = np.setdiff1d(np.arange(1, nearest.max(initial=0)), nearest)
    times = np.sort(np.r_[start, dates, start + months / 12])
    return times[np.r_[True, np.diff(times) > SAME_TIME]]


def real_world(
    world: SimulatedPaths, state: State, times: Floats, funds: Collection[FundMix], numbers: Ints
) -> Scenarios:
    """The inner scenarios with these numbers, one from each of the state's paths."""
    inner = FIRST_INNER_PATH + numbers
    markets = world.walk(times, inner, (state.variance, state.rate), state.factors)
    if indices := next(iter(funds)).indices:
        markets = add_indices(markets, indices, lambda at: at.refitted(state.fitted), world.seed, inner)
    before, prices = next(markets), dict.fromkeys(funds, np.ones(len(inner)))
    yield before, prices
    for step, after in enumerate(markets, 1):
        prices = _grown(
            prices, [fund.actual_growth(before, after, world.seed, inner, step) for fund in funds]
        )
        yield after, prices
        before = after


def deterministic(
    scenario: DurationScenario, state: State, times: Floats, funds: Collection[FundMix]
) -> Scenarios:
    """Cash and bonds earn the date's forward rates, and variance and rate follow their expected course."""
    fitted, ones = state.fitted, np.ones(len(state.rate))
    before = MarketState(state.time, ones, state.variance, state.rate, ones)
    yield before, dict.fromkeys(funds, ones)
    prices = {fund: (1 + fund.beta * scenario.equity_shock) * ones for fund in funds}
    for time in times[1:].tolist():
        years = time - state.time
        after = MarketState(
            time,
            (1 + scenario.equity_return) ** years * ones,
            fitted.model.variance.expected(state.variance, years),
            fitted.model.rate.expected(state.rate, years),
            1 / fitted.discount(state.time, time, state.rate)[0],
        )
        prices = _grown(prices, [mix_growth({MAIN: fund.beta}, before, after) for fund in funds])
        yield after, prices
        before = after


def _grown(prices: dict[FundMix, Floats], growths: list[Floats]) -> dict[FundMix, Floats]:
    # A geared fund can be wiped out, and accounts are divided by its price.
    return {
        fund: np.maximum(price * growth, 1e-100)
        for (fund, price), growth in zip(prices.items(), growths, strict=True)
    }


def present_values(
    cohorts: Sequence[Cohort],
    funds: Sequence[FundMix],
    state: State,
    times: Floats,
    scenarios: Scenarios,
    remaining: Mapping[int, Remaining | None],
) -> Floats:
    """On each scenario: the greatest deficiency, the benefits, and the benefits times their years away.

    A deficiency is benefits less income to date, less the accounts in force. It is taken at each whole year
    from the state, and on the last date. `funds` say how each cohort's accounts move.
    """
    market, prices = next(scenarios)
    now = {fund: (market, price) for fund, price in prices.items()}
    due, projections, units = defaultdict(list), {}, {}
    for number, (amounts, in_force) in state.policies.items():
        cohort, fund = cohorts[number], funds[number]
        # A projection is resumed only on its own dates, so it reads the market of the moment.
        feed = chain([now[fund]], map(now.__getitem__, repeat(fund)))
        projections[number] = project(
            cohort, state.lapse, state.fitted, feed, amounts, in_force, remaining[number]
        )
        units[number] = over_points(in_force * amounts.account)
        for date in cohort.contract.dates():
            if date.time >= state.time + SAME_TIME:
                due[int(np.searchsorted(times, date.time - SAME_TIME))].append(number)

    whole_years = np.arange(state.time + 1, times[-1])
    year_ends = {*np.searchsorted((times[:-1] + times[1:]) / 2, whole_years).tolist(), len(times) - 1}
    outgo, benefits, timed = np.zeros((3, len(state.rate)))
    greatest = np.full(len(state.rate), -np.inf)
    for step, (market, prices) in enumerate(scenarios, 1):
        now.update({fund: (market, price) for fund, price in prices.items()})
        for number in due[step]:
            flow = next(projections[number])
            paid = over_points(flow.cash.benefits) / market.money
            outgo += paid - over_points(flow.cash.fees + flow.cash.surrender_charges) / market.money
            benefits += paid
            timed += (market.time - state.time) * paid
            accounts = over_points(flow.cash.staying * flow.outcome.account)
            units[number] = accounts / prices[funds[number]] * (not flow.date.last)
        if step in year_ends:
            separate_account = sum(held * prices[funds[number]] for number, held in units.items())
            np.maximum(greatest, outgo - separate_account / market.money, out=greatest)
    return np.stack([greatest, benefits, timed])
