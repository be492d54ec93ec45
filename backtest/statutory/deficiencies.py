"""All cohorts together along scenarios: the greatest deficiency, and when the benefits fall."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain, repeat

import numpy as np

from backtest.engine.accounts import over_points
from backtest.liability.cohort import Cohort
from backtest.liability.projection import Remaining, project
from backtest.statutory.scenarios import Scenarios
from backtest.statutory.states import State
from market_data.base.arrays import SAME_TIME, Floats


def present_values(
    cohorts: Sequence[Cohort],
    state: State,
    times: Floats,
    scenarios: Scenarios,
    remaining: Mapping[int, Remaining | None],
) -> Floats:
    """On each scenario: the greatest deficiency, the benefits, and the benefits times their years away.

    A deficiency is benefits less income to date, less the accounts in force. It is taken at each whole year
    from the state, and on the last date.
    """
    market, prices = next(scenarios)
    now = {fund: (market, price) for fund, price in prices.items()}
    funds = {number: cohorts[number].contract.fund for number in state.policies}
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
