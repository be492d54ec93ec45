"""The reserve along a run's paths, by a real-world projection from each quarter's state."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from backtest.inputs.paths import simulated_paths
from backtest.inputs.policies import cohorts_of
from backtest.liability.contracts import Outcome
from backtest.liability.projection import Flows, Remaining, fund_growth, project, tracking_growth
from backtest.study.schema import Study
from backtest.valuation.claim import LiabilityClaim, liability_grid
from backtest.valuation.resolution import resolution_of
from backtest.valuation.surfaces import CachedProblem
from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.threads import Mapper, in_threads
from market_data.pricing.curves import Tenors
from market_data.pricing.exposure import VALUE
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.surface import State as PathState
from market_data.pricing.grid.surface import Surface
from market_data.world.paths import MarketState
from market_data.world.simulation import SimulatedPaths
from results.analysis.statistics import cte
from results.effectiveness.sample import Sample
from results.statutory.reserve import RESERVE_LEVEL, scenario_reserves
from results.statutory.schedule import Reserves

NEEDS = ("account", "benefit_base", "variance", "rate")
"""The monthly columns that the projection starts from."""

FIRST_INNER_PATH = 2**31
"""Above every outer path's number, so that no reserve knows the future of its own path."""
BATCH = 20_000
"""Scenarios projected at once."""


FitsAt = Callable[[Floats, Ints], list[tuple[Floats, FittedModel]]]
"""Given times and paths of a run, r and the fitted model at each time."""


@dataclass(frozen=True)
class State:
    """Several paths on one date, just after its events. Amounts are for all policies in force: (paths,)."""

    time: float
    account: Floats
    benefit_base: Floats
    variance: Floats
    rate: Floats
    fitted: FittedModel | None = None
    """The model on the date's term structures, where there are any."""


class NestedProjection:
    """CTE70 of the guarantee's greatest present value of deficiencies, without a hedge.

    Every state and date uses the same inner random numbers, so a change in the reserve is not noise.
    """

    def __init__(self, study: Study, inner_paths: int) -> None:
        market = study.market
        (self._cohort,) = cohorts_of(study)
        self._contract, self._lapse = self._cohort.contract, study.lapse.on("dynamic")
        self._inner, self._pricing = inner_paths, market.pricing
        self._world = replace(simulated_paths(study), shocks=(), fits=())
        self._resolution, self._observed = resolution_of(study), bool(market.history or market.scenarios)
        self._deciders: dict[FittedModel, Surface] = {}

    def along(
        self, sample: Sample, *, by_rates: bool, mapper: Mapper = in_threads, fits_at: FitsAt | None = None
    ) -> Reserves:
        """Reserves at the opening and each quarter's end.

        With `by_rates`, the change due to rates is the reserve less what it would be had rates only
        followed their risk-neutral drift in the quarter: the same surprise that the hedge's rho result is on.
        """
        times, levels = sample.state("time")[0].tolist(), {name: sample.state(name) for name in NEEDS}
        states = [
            State(time, fitted=None, **{name: level[:, at] for name, level in levels.items()})
            for at, time in enumerate(times)
        ]
        for at, (rate, fitted) in enumerate(fits_at(np.array(times), sample.paths) if fits_at else ()):
            states[at] = replace(
                states[at], rate=rate, fitted=fitted if fitted.curves or fitted.scales else None
            )
        reserve, error, duration = np.stack(list(mapper(self.at, states)), axis=-1)
        if not by_rates:
            return Reserves(reserve, duration, None, error)
        unsurprised = [self._without_rate_surprise(*pair) for pair in pairwise(states)]
        otherwise = np.stack([reserve[:, 0], *(found[0] for found in mapper(self.at, unsurprised))], axis=-1)
        return Reserves(reserve, duration, reserve - otherwise, error)

    def _without_rate_surprise(self, before: State, state: State) -> State:
        earlier = before.fitted or FittedModel(self._pricing)
        fitted = state.fitted and replace(state.fitted, curves=earlier.curves, anchor=earlier.anchor)
        return replace(
            state, rate=self._pricing.rate.expected(before.rate, state.time - before.time), fitted=fitted
        )

    def at(self, state: State) -> Floats:
        """The reserve less the accounts, its sampling error and the benefits' duration: (3, paths)."""
        paths = np.arange(len(state.account))
        if state.time > self._contract.remaining_term - SAME_TIME:
            return np.zeros((3, len(paths)))
        # A batch shares one fit, and observed paths each have their own.
        size = 1 if state.fitted and self._observed else max(1, BATCH // self._inner)
        return np.hstack([self._batch(state, paths[first : first + size]) for first in paths[::size]])

    def _batch(self, state: State, paths: Ints) -> Floats:
        """Projects one unit of benefit base, as every contract scales with it."""
        base = state.benefit_base[paths]
        moneyness = np.divide(state.account[paths], base, out=np.ones(len(paths)), where=base > 0)
        account, variance, rate = (
            np.repeat(level, self._inner) for level in (moneyness, state.variance[paths], state.rate[paths])
        )
        inner = np.tile(FIRST_INNER_PATH + np.arange(self._inner), len(paths))
        fitted = state.fitted.on(int(paths[0])) if state.fitted else FittedModel(self._pricing)
        world = replace(self._world, fits=(fitted,)) if state.fitted else self._world
        funds = self._funds(world, self._times(state.time), inner, (variance, rate))
        unit = np.ones((1, 1))
        remaining = self._remaining(fitted)
        flows = project(self._cohort, self._lapse, fitted, funds, account[None], unit, unit, remaining)
        greatest, benefits, timed = present_values(flows, state.time).reshape(3, len(paths), -1)

        coming = next(date for date in self._contract.dates() if date.time > state.time + SAME_TIME)
        charges = self._contract.surrender_charge(coming.policy_year) * moneyness[:, None]
        tails = [cte(-scenarios, RESERVE_LEVEL) for scenarios in scenario_reserves(greatest, 0.0, -charges)]
        # Where no scenario pays a benefit, any that did come could be as late as the last date.
        duration = np.full(len(paths), self._contract.remaining_term - state.time)
        np.divide(timed.sum(axis=1), benefits.sum(axis=1), out=duration, where=benefits.any(axis=1))
        return np.vstack([base * np.array([(tail.value, tail.error) for tail in tails]).T, duration])

    def _times(self, start: float) -> Floats:
        """The contract dates and every quarter, so that a draw keeps its distance from each start."""
        dates = np.array([date.time for date in self._contract.dates()])
        times = np.sort(np.r_[np.arange(start, dates[-1], 0.25), dates[dates > start]])
        return times[np.r_[True, np.diff(times) > SAME_TIME]]

    def _funds(
        self, world: SimulatedPaths, times: Floats, inner: Ints, start: tuple[Floats, Floats]
    ) -> Iterator[tuple[MarketState, Floats]]:
        fund, markets = self._contract.fund, world.walk(times, inner, start)
        before, price = next(markets), np.ones(len(inner))
        yield before, price
        for step, after in enumerate(markets):
            price = price * fund_growth(fund.beta, before, after)
            if fund.tracking_error:
                years = after.time - before.time
                price *= tracking_growth(fund.tracking_error, years, self._world.seed, inner, step)
            yield after, price
            before = after

    def _remaining(self, fitted: FittedModel) -> Remaining | None:
        """For lapse models that decide by the guarantee's worth."""
        if (guide := self._lapse.decides_on()) is None:
            return None
        solved_on = FittedModel(self._pricing) if self._observed else fitted
        if solved_on not in self._deciders:
            contract, facts = self._contract, self._world.facts
            grid = liability_grid(
                contract, solved_on, self._resolution, facts.variance_range, facts.rate_range
            )
            claim = LiabilityClaim(self._cohort, guide)
            problem = CachedProblem(grid, claim, contract.remaining_term, 1 / contract.events_per_year)
            self._deciders[solved_on] = Surface(
                problem, Tenors(), own_curves=solved_on.curves != fitted.curves
            )

        def remaining(outcome: Outcome, market: MarketState) -> Floats:
            state = PathState(
                market.time, outcome.account, outcome.benefit_base, market.variance, market.rate, fitted
            )
            return self._deciders[solved_on].look_up(state)[0][:, VALUE]

        return remaining


def present_values(flows: Iterator[Flows], start: float) -> Floats:
    """On each scenario: the greatest deficiency, the benefits, and the benefits times their years away.

    A deficiency is benefits less income to date, taken at each whole year from `start` and on the last date.
    """
    deficiency = benefits = timed = np.zeros(1)
    greatest = np.full(1, -np.inf)
    for flow in flows:
        years, discount = flow.date.time - start, 1 / flow.market.money
        paid = flow.benefits[0] * discount
        deficiency = deficiency + paid - (flow.fees[0] + flow.surrender_charges[0]) * discount
        benefits, timed = benefits + paid, timed + years * paid
        last_of_year = years + flow.date.period > math.ceil(years - SAME_TIME) + SAME_TIME
        if last_of_year or flow.date.last:
            greatest = np.maximum(greatest, deficiency)
    return np.stack([greatest, benefits, timed])
