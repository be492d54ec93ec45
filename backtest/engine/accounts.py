"""Each model point's amounts along the paths. They do not depend on who lapses."""

from dataclasses import dataclass
from functools import partial
from operator import call
from typing import NamedTuple

import numpy as np

from backtest.base.workers import in_parallel
from backtest.engine.events import ContractEvent
from backtest.engine.plan import Plan
from backtest.engine.surfaces import Surfaces
from backtest.inputs.paths import true_fund
from backtest.liability.contracts import Amounts, Outcome
from backtest.valuation.surfaces import LiabilitySurface, slices_of
from market_data.base.arrays import Floats, Ints
from market_data.pricing.exposure import VALUE
from market_data.pricing.grid.surface import TO_VALUE, State
from market_data.pricing.market import MarketState
from market_data.pricing.pricer import Pricer


@dataclass(frozen=True, slots=True)
class FundMove:
    """One cohort's fund in a step, where the main index and the curve do not explain all that it does."""

    cohort: int
    booked: Floats
    """The return above cash that its booked weights in the indices give."""
    actual: Floats | None
    """Its true one, unless that is the same and is priced to be."""


class AccountStep(NamedTuple):
    market: MarketState
    growths: list[Floats]
    """Of each live cohort's fund."""
    departures: list[FundMove]


class Accounts:
    """Per cohort, arrays of shape (model points, paths). One look-up per surface and date serves all."""

    def __init__(self, plan: Plan, paths: Ints) -> None:
        study = plan.cases[0].study
        self._markets = plan.source.walk(plan.times, paths)
        self.cohorts, self.market = plan.cohorts, next(self._markets)
        self._before = self.market
        self._paths, self._seed = paths, study.simulation.seed
        self._true_funds = [true_fund(study, cohort) for cohort in plan.cohorts]
        self.amounts = [cohort.amounts.map(partial(along, paths=len(paths))) for cohort in plan.cohorts]
        self._slices = list(map(slices_of, self.cohorts, self.amounts))
        self._pricer = plan.booking
        self.live = list(range(len(plan.cohorts)))
        """The cohorts that have not reached their last date."""
        self._looked_up: dict[tuple[Surfaces, int], tuple[Floats, int]] = {}
        self._seen: dict[tuple[Pricer, int], tuple[MarketState, State]] = {}
        """The date's markets, by their `id`, as each model sees them. All cohorts share that."""

    @property
    def account(self) -> list[Floats]:
        return [amounts.account for amounts in self.amounts]

    @property
    def base(self) -> list[Floats]:
        return [amounts.benefit_base for amounts in self.amounts]

    def per_policy(self, surfaces: Surfaces, cohort: int) -> tuple[Floats, int]:
        """Value and Greeks in the account, (points, rows, paths), and how many states were off the grid."""
        if (key := (surfaces, cohort)) not in self._looked_up:
            surface, state = self.state(surfaces, cohort, self.market)
            self._looked_up[key] = surface.look_up(state, surfaces.rows)
        return self._looked_up[key]

    def state(self, surfaces: Surfaces, cohort: int, market: MarketState) -> tuple[LiabilitySurface, State]:
        """A cohort's surface, and where its policies would stand on it in this market."""
        amounts, seen = self._amounts_in(cohort, market), self._seen_by(surfaces.pricer, market)
        state = State(
            market.time, amounts.account, amounts.benefit_base, *seen[3:6], self._slices[cohort], seen.shared
        )
        return surfaces.on(market.terms)[cohort], state

    def _seen_by(self, pricer: Pricer, market: MarketState) -> State:
        """A state without any policies."""
        if (key := (pricer, id(market))) not in self._seen:
            none, variance = np.empty((0, len(market.rate))), pricer.variance(market)
            state = State(market.time, none, none, variance, market.rate, pricer.fitted(market), None, {})
            self._seen[key] = market, state
        return self._seen[key][1]

    def _amounts_in(self, cohort: int, market: MarketState) -> Amounts:
        """A market has another index if it jumped just now, and else another curve since the date before."""
        fund, amounts, now = self.cohorts[cohort].fund, self.amounts[cohort], self.market
        if market.index is not now.index:
            return amounts.grown(fund.growth(now, market))
        if fund.bonds and market.indices is not now.indices:
            actual = np.maximum(fund.growth(self._before, now), 1e-300)
            return amounts.grown(fund.growth(self._before, market) / actual)
        return amounts

    def value(
        self, surfaces: Surfaces, cohort: int, market: MarketState, after: Outcome | None = None
    ) -> Floats:
        """Per policy, if the market were this one and the amounts were those `after` a contract date."""
        surface, state = self.state(surfaces, cohort, market)
        if after:
            slices = slices_of(self.cohorts[cohort], after.amounts)
            state = state._replace(account=after.account, base=after.benefit_base, slices=slices)
        return surface.look_up(state, TO_VALUE)[0][:, VALUE]

    def solve_for(self, surfaces: Surfaces, market: MarketState) -> None:
        """Solves side by side the levels of an observed curve that look-ups would solve one by one."""
        if market.terms.curve.observed:
            cohorts, seen = surfaces.on(market.terms), self._seen_by(surfaces.pricer, market)
            # What is solved first tells which levels the paths stand at.
            for _ in range(2):
                if not (unsolved := [solve for n in self.live for solve in cohorts[n].unsolved(seen)]):
                    break
                in_parallel(call, unsolved)

    def coming(self, step: int) -> AccountStep:
        """The next market, which has this number. It counts as come once it is given to `move`."""
        before, after = self.market, next(self._markets)
        growths, departures = [], []
        for number in self.live:
            booked, fund = self.cohorts[number].fund, self._true_funds[number]
            growth = implied = booked.growth(before, after)
            if departs := fund.departs(booked, after):
                growth = fund.actual_growth(before, after, self._seed, self._paths, step)
            if departs or booked.other_weights.any():
                cash = after.money / before.money
                departures.append(
                    FundMove(number, implied / cash - 1, growth / cash - 1 if departs else None)
                )
            growths.append(growth)
        return AccountStep(after, growths, departures)

    def move(self, step: AccountStep) -> None:
        for number, growth in zip(self.live, step.growths, strict=True):
            self.amounts[number] = self.amounts[number].grown(growth)
        self._before, self.market = self.market, step.market
        self._looked_up.clear()
        self._seen.clear()

    def outcome(self, event: ContractEvent, market: MarketState) -> Outcome:
        """What the contract's rules would give on this market's term structures."""
        number, fitted = event.cohort, self._pricer.fitted(market)
        return self.cohorts[number].on_date(event.date, self._amounts_in(number, market), market.rate, fitted)

    def settle(self, event: ContractEvent) -> tuple[Outcome, Floats]:
        """Applies the contract's rules; returns their outcome and the base before them."""
        number = event.cohort
        outcome, base = self.outcome(event, self.market), self.amounts[number].benefit_base
        self.amounts[number] = outcome.amounts
        self._slices[number] = slices_of(self.cohorts[number], outcome.amounts)
        if event.date.last:
            self.live.remove(number)
        return outcome, base


def along(amounts: Floats, paths: int) -> Floats:
    """Each model point's amount, repeated for every path."""
    return np.repeat(np.asarray(amounts, dtype=np.float64)[:, None], paths, axis=1)


def over_points(amounts: Floats) -> Floats:
    """The sum over model points, in a fixed order: NumPy's own depends on the number of paths."""
    return amounts[0] if len(amounts) == 1 else np.add.accumulate(amounts)[-1]
