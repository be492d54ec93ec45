"""The markets that are projected from a state: real-world scenarios, or the user's deterministic one."""

from collections.abc import Collection, Iterator

import numpy as np

from backtest.liability.contracts import Fund
from backtest.liability.projection import fund_growth, tracking_growth
from backtest.statutory.states import State
from backtest.study.statutory import DurationScenario
from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.pricing.market import MarketState
from market_data.world.simulation import SimulatedPaths

FIRST_INNER_PATH = 2**31
"""Above every outer path's number, so that no reserve knows the future of its own path."""

Scenarios = Iterator[tuple[MarketState, dict[Fund, Floats]]]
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
    world: SimulatedPaths, state: State, times: Floats, funds: Collection[Fund], numbers: Ints
) -> Scenarios:
    """The inner scenarios with these numbers, one from each of the state's paths."""
    inner = FIRST_INNER_PATH + numbers
    markets = world.walk(times, inner, (state.variance, state.rate))
    before, prices = next(markets), dict.fromkeys(funds, np.ones(len(inner)))
    yield before, prices
    for step, after in enumerate(markets, 1):
        prices = _grown(prices, before, after)
        for fund in funds:
            if error := fund.tracking_error:
                prices[fund] *= tracking_growth(error, after.time - before.time, world.seed, inner, step)
        yield after, prices
        before = after


def deterministic(
    scenario: DurationScenario, state: State, times: Floats, funds: Collection[Fund]
) -> Scenarios:
    """Cash earns the date's forward rates, and variance and rate follow their expected course."""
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
        prices = _grown(prices, before, after)
        yield after, prices
        before = after


def _grown(prices: dict[Fund, Floats], before: MarketState, after: MarketState) -> dict[Fund, Floats]:
    # A geared fund can be wiped out, and accounts are divided by its price.
    return {
        fund: np.maximum(price * fund_growth(fund.beta, before, after), 1e-100)
        for fund, price in prices.items()
    }
