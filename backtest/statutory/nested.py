"""The reserve along a run's paths, by a real-world projection from each quarter's state."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from backtest.base.workers import Mapper, in_parallel
from backtest.engine.accounts import over_points
from backtest.inputs.paths import path_source, simulated_paths
from backtest.liability.cohort import Cohort
from backtest.liability.lapse import Lapse
from backtest.liability.projection import Remaining
from backtest.statutory.scenarios import State, deterministic, present_values, projection_times, real_world
from backtest.study.schema import Study
from backtest.study.statutory import DurationScenario, Statutory
from backtest.valuation.claim import LiabilityClaim, liability_grid
from backtest.valuation.resolution import resolution_of
from backtest.valuation.surfaces import LiabilitySurface, remaining_on
from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.pricing.exposure import Risks
from market_data.pricing.fitted import FittedModel
from market_data.world.simulation import SimulatedPaths
from results.analysis.statistics import cte
from results.statutory.reserve import RESERVE_LEVEL, scenario_reserves
from results.statutory.schedule import Reserves

_BATCH, _CELLS = 20_000, 500_000
"""The most scenarios projected at once, and the most scenarios times model points."""


class NestedProjection:
    """CTE70 of the greatest present value of deficiencies of all policies together, without a hedge.

    The index and the funds move as in the run. Deaths and lapses are as booked, and no shock is foreseen.
    Every state and date uses the same inner random numbers, which takes most of the noise out of changes.
    """

    def __init__(self, study: Study, cohorts: Sequence[Cohort]) -> None:
        market, settings = study.market, study.statutory or Statutory()
        self._cohorts, self._world = (
            cohorts,
            simulated_paths(study, max(cohort.contract.remaining_term for cohort in cohorts)),
        )
        self._funds = [study.experience.fund.given(cohort.fund) for cohort in cohorts]
        self._inner, self._scenario = settings.inner_paths, settings.duration_scenario
        self._dates = [np.array([date.time for date in cohort.contract.dates()]) for cohort in cohorts]
        self._all_dates = np.unique(np.concatenate(self._dates))
        self._resolution, self._observed = resolution_of(study), bool(market.history or market.scenarios)
        self._facts = (
            path_source(study, study.simulation.horizon or float(self._all_dates[-1]))
            if self._observed
            else self._world
        ).facts
        self._deciders: dict[tuple[int, Lapse, FittedModel], LiabilitySurface] = {}

    def along(self, states: Sequence[State], *, by_rates: bool, mapper: Mapper = in_parallel) -> Reserves:
        """Reserves at the opening and each quarter's end.

        With `by_rates`, the change due to rates is the reserve less what it would be had rates only
        followed their risk-neutral drift in the quarter: the same surprise that the hedge's rho result is on.
        """
        reserve, error, duration = np.stack(list(mapper(self.at, states)), axis=-1)
        if self._scenario:
            duration = self.durations(states, mapper)
        if not by_rates:
            return Reserves(reserve, duration, None, error)
        unsurprised = [
            self._with_bonds_on(_without_rate_surprise(self._world, before, state), state)
            for before, state in pairwise(states)
        ]
        otherwise = np.stack([reserve[:, 0], *(found[0] for found in mapper(self.at, unsurprised))], axis=-1)
        return Reserves(reserve, duration, reserve - otherwise, error)

    def durations(self, states: Sequence[State], mapper: Mapper = in_parallel) -> Floats:
        """Of the benefits, on the deterministic scenario if there is one: (paths, states)."""
        return np.stack(list(mapper(self._duration_at, states)), axis=-1)

    def at(self, state: State) -> Floats:
        """The reserve less the accounts, its sampling error and the benefits' duration: (3, paths)."""
        if not state.policies:
            return np.zeros((3, len(state.rate)))
        greatest, benefits, timed = self._projected(state, None)
        reserves = scenario_reserves(greatest, 0.0, -self._surrender_charges(state)[:, None])
        tails = [cte(-scenarios, RESERVE_LEVEL) for scenarios in reserves]
        figures = np.array([(tail.value, tail.error) for tail in tails]).T
        return np.vstack([figures, self._duration(state, benefits, timed)])

    def work(self, start: float) -> int:
        """Steps in one scenario from this time: the market's, and each model point's contract dates."""
        steps = len(projection_times(start, self._all_dates)) - 1
        return steps + sum(
            len(cohort.account) * int((dates > start + SAME_TIME).sum())
            for cohort, dates in zip(self._cohorts, self._dates, strict=True)
        )

    def _with_bonds_on(self, supposed: State, actual: State) -> State:
        """With the accounts that there would be if their bonds were priced on the supposed rates."""
        policies, time = dict(supposed.policies), actual.time
        for number, held in supposed.policies.items():
            for years, weight in self._funds[number].bonds:
                would, does = (
                    at.fitted.discount(time, time + years, at.rate)[0] for at in (supposed, actual)
                )
                more = held.amounts.account * weight * (would / does - 1)
                amounts = policies[number].amounts
                policies[number] = held._replace(amounts=amounts._replace(account=amounts.account + more))
        return replace(supposed, policies=policies)

    def _duration_at(self, state: State) -> Floats:
        if not state.policies:
            return np.zeros(len(state.rate))
        return self._duration(state, *self._projected(state, self._scenario)[1:])

    def _duration(self, state: State, benefits: Floats, timed: Floats) -> Floats:
        # Where no scenario pays a benefit, any that did come could be as late as the last date.
        term = np.full(len(benefits), self._all_dates[-1] - state.time)
        return np.divide(timed.sum(axis=1), benefits.sum(axis=1), out=term, where=benefits.any(axis=1))

    def _surrender_charges(self, state: State) -> Floats:
        """The accounts less their cash surrender value."""
        total = np.zeros(len(state.rate))
        for number, (amounts, in_force) in state.policies.items():
            charge = self._cohorts[number].charge_on_surrender(state.time, amounts)
            total += over_points(in_force * amounts.account * charge)
        return total

    def _projected(self, state: State, scenario: DurationScenario | None) -> Floats:
        """`present_values` on the one scenario, or else on the inner ones: (3, paths, scenarios)."""
        paths, each = len(state.rate), 1 if scenario else self._inner
        times = projection_times(state.time, self._all_dates)
        funds = {self._funds[number] for number in state.policies}
        points = sum(len(policies.in_force) for policies in state.policies.values())
        size = min(_BATCH, max(_CELLS // points, 100))
        # A batch shares one fit, and observed paths each have their own.
        own_fits = state.factors or (self._observed and (state.fitted.curves or state.fitted.scales))
        found = []
        for group in np.split(np.arange(paths * each), paths if own_fits else 1):
            for batch in np.split(group, range(size, len(group), size)):
                start = _on(state, batch // each)
                scenarios = (
                    deterministic(scenario, start, times, funds)
                    if scenario
                    else real_world(self._world_from(start), start, times, funds, batch % each)
                )
                remaining = {number: self._remaining(number, start) for number in start.policies}
                found.append(present_values(self._cohorts, self._funds, start, times, scenarios, remaining))
        return np.hstack(found).reshape(3, paths, each)

    def _world_from(self, state: State) -> SimulatedPaths:
        """The state's fit has implied volatilities. The index moves by the world's, which are realised."""
        world, common = self._world, state.terms.common
        fitted = state.fitted if self._observed else common.fit(state.fitted.model)
        if world.fits and not self._observed:
            fitted = replace(fitted, scales=world.scales_on(common.volatility))
        fits = (fitted,) if fitted.curves or fitted.scales or state.factors else ()
        return replace(world, shocks=(), fits=fits, schedule=((0.0, common),))

    def _remaining(self, number: int, state: State) -> Remaining | None:
        """For lapse models that decide by the guarantee's worth. The run's surfaces end at its horizon."""
        if (guide := state.lapse.decides_on()) is None:
            return None
        cohort, fitted = self._cohorts[number], state.fitted
        solved_on = state.terms.common.fit(fitted.model)
        if (key := (number, guide, solved_on)) not in self._deciders:
            contract, facts = cohort.contract, self._facts
            self._deciders[key] = LiabilitySurface(
                liability_grid(cohort, solved_on, self._resolution, facts.variance_range, facts.rate_range),
                LiabilityClaim(cohort, guide),
                contract.remaining_term,
                1 / contract.events_per_year,
                Risks(),
                observed_curves=state.terms.curve.observed,
                observed_volatilities=state.terms.volatility.tenors if state.factors else (),
            )
        return partial(remaining_on, self._deciders[key], fitted)


def _on(state: State, paths: Ints) -> State:
    """The state on these paths, which share a fit."""
    return replace(
        state,
        variance=state.variance[paths],
        rate=state.rate[paths],
        fitted=state.fitted.on(int(paths[0])),
        factors=state.factors and state.factors.on(paths),
        policies={number: policies.on(paths) for number, policies in state.policies.items()},
    )


def _without_rate_surprise(world: SimulatedPaths, before: State, state: State) -> State:
    earlier, years, factors = before.fitted, state.time - before.time, state.factors
    if world.curve and factors and before.factors:
        factors = factors._replace(curve=world.curve.expected(before.factors.curve, before.time, years))
    return replace(
        state,
        rate=earlier.model.rate.expected(before.rate, years),
        fitted=replace(state.fitted, curves=earlier.curves, anchor=earlier.anchor),
        terms=state.terms._replace(curve=before.terms.curve),
        factors=factors,
    )
