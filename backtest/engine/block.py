"""The block of policies in force under one study: its liability, cash flows and attribution lines."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from backtest.engine.accounts import Accounts, FundMove, along, over_points
from backtest.engine.attribution import FACTORS, GROSS_GAMMA, attribute
from backtest.engine.decrements import Behaviour
from backtest.engine.events import ContractEvent
from backtest.engine.plan import Case
from backtest.engine.revaluation import CURVE, JUMP, REVALUED, VOLATILITY, MarketMove, TermStep
from backtest.engine.surfaces import Surfaces
from backtest.liability.contracts import Outcome
from backtest.liability.lapse import Lapse, period_share
from backtest.liability.projection import lapse_state
from market_data.base.arrays import Floats, Ints
from market_data.base.compiled import brief_kernel, kernel
from market_data.pricing.exposure import (
    DELTA,
    DELTA_RHO,
    GAMMA,
    RHO,
    ROWS,
    VALUE,
    VANNA,
    VEGA,
    Exposure,
    TermGreeks,
)
from market_data.world.paths import MarketState

TALLIES = (
    "lapse_assumption", "lapse_shock", "lapse_sampling", "lapse_unlock", "mortality", "fund_basis",
    "gimmel_gross", "unlock_at_horizon",
    "income", "benefits", "lapses", "deaths", *(f"liability_from_{line}" for line in REVALUED),
    f"static_from_{CURVE}", f"static_from_{VOLATILITY}",
)  # fmt: skip


class Block:
    """All results accumulate from time 0, discounted, with gains positive."""

    def __init__(self, case: Case, accounts: Accounts, paths: Ints, counts: Counter[str]) -> None:
        self.case, self._accounts, self._counts = case, accounts, counts
        size, study = len(paths), case.study
        self.in_force = [along(cohort.policies, size) for cohort in accounts.cohorts]
        points = [len(cohort.policies) for cohort in accounts.cohorts]
        self._behaviour = Behaviour(study.experience, study.simulation.seed, paths, points)
        self._short = np.full(size, -1.0)
        self._exposures: dict[Surfaces, Exposure] = {}
        self.results = np.zeros((2 * FACTORS + len(TALLIES), size))
        """The market lines on the booked basis, those on the static one, then `TALLIES`."""
        self._tally = dict(zip(TALLIES, self.results[2 * FACTORS :], strict=True))

    def exposure(self, surfaces: Surfaces) -> Exposure:
        """The liability of all policies in force, with Greeks in the index."""
        if surfaces not in self._exposures:
            accounts = self._accounts
            accounts.solve_for(surfaces, accounts.market)
            total = np.zeros((surfaces.rows, len(self._short)))
            for number in accounts.live:
                self._add_cohort(total, surfaces, number, accounts.cohorts[number].contract.fund.beta)
                if surfaces is self.case.booked:
                    self._counts["off_grid"] += accounts.per_policy(surfaces, number)[1]
                    self._counts["look_ups"] += self.in_force[number].size
            self._exposures[surfaces] = Exposure(total, tuple(range(surfaces.rows))).with_term_greeks(
                self.term_greeks(surfaces)
            )
        return self._exposures[surfaces]

    def term_greeks(self, surfaces: Surfaces, paths: Ints | None = None) -> Callable[[], TermGreeks]:
        """What works out those of the policies as they stand now, on these paths or on all."""
        accounts, tenors = self._accounts, surfaces.pricer.tenors
        now = [(self.in_force[n], *accounts.state(surfaces, n, accounts.market)) for n in accounts.live]
        paths = np.arange(len(self._short)) if paths is None else paths

        def work_out() -> TermGreeks:
            total = np.zeros((1 + len(tenors.key_rates) + len(tenors.volatilities), len(paths)))
            for in_force, surface, state in now:
                total += over_points(
                    (in_force[:, paths] * surface.term_greeks(state.on(paths))).swapaxes(0, 1)
                )
            return TermGreeks.split(total, len(tenors.key_rates))

        return work_out

    def value_in(self, surfaces: Surfaces, market: MarketState, due: Sequence[ContractEvent] = ()) -> Floats:
        """The liability if the market were this one, just before any contract events that are `due`."""
        accounts, events = self._accounts, {event.cohort: event for event in due}
        if market is accounts.market and not due:
            return self.exposure(surfaces).value
        accounts.solve_for(surfaces, market)
        total = np.zeros_like(self._short)
        for number in accounts.live:
            if number in events:
                per_policy = self._value_before(events[number], surfaces, market)
            else:
                per_policy = accounts.value(surfaces, number, market)
            total += over_points(self.in_force[number] * per_policy)
        return total

    def _value_before(self, event: ContractEvent, surfaces: Surfaces, market: MarketState) -> Floats:
        """Per policy: what the event is expected to pay in this market, and the value of what it leaves."""
        accounts, number = self._accounts, event.cohort
        outcome, lapse = accounts.outcome(event, market), surfaces.by_regime[0][number].claim.lapse
        decider = self.case.deciders.get(lapse)
        remaining = accounts.value(decider, number, market, outcome) if decider else 0.0
        cohort, fitted = accounts.cohorts[number], surfaces.pricer.fitted(market)
        state = lapse_state(cohort, event.date, outcome, accounts.base[number], market, fitted, remaining)
        share = lapse.share(state) * (outcome.moneyness > 0)
        per_stayer = outcome.claim + accounts.value(surfaces, number, market, outcome)
        per_survivor = (1 - share) * per_stayer - share * outcome.surrender_charge
        return event.dying * outcome.death_claim + (1 - event.dying) * per_survivor - outcome.fee

    def total(self, amounts: list[Floats] | None = None, paths: slice | Ints = slice(None)) -> Floats:
        """The number in force or, given an amount per policy, its sum over them."""
        total = np.zeros_like(self._short[paths])
        for number in self._accounts.live:
            in_force = self.in_force[number][:, paths]
            total += over_points(in_force if amounts is None else in_force * amounts[number][:, paths])
        return total

    def accrue(self, move: MarketMove, funds: list[FundMove]) -> None:
        """Attributes a market step to the exposures at its start; call it before the accounts move."""
        booked, static = self.exposure(self.case.booked), self.exposure(self.case.static)
        surprise = move.surprise
        attribute(self.results[:FACTORS], booked, self._short, surprise)
        attribute(self.results[FACTORS : 2 * FACTORS], static, self._short, surprise)
        _accrue_gross(self._tally["gimmel_gross"], booked.gamma, static.gamma, surprise[GROSS_GAMMA])
        for fund in funds:
            self._accrue_fund_basis(fund, surprise, move.years)
        if move.jump:
            gain = move.jump.gain(partial(self.value_in, self.case.booked), booked)
            self._tally[f"liability_from_{JUMP}"] -= gain
        self._exposures.clear()

    def revalue(self, terms: TermStep, due: Sequence[ContractEvent]) -> None:
        """Attributes a change in the term structures; call it before the date's contract events."""
        for side, surfaces in (("liability", self.case.booked), ("static", self.case.static)):
            for line, gain in terms.gains(partial(self.value_in, surfaces, due=due)):
                self._tally[f"{side}_from_{line}"] -= gain

    def unlock(self, case: Case) -> None:
        self._tally["lapse_unlock"] += self._gain_from(case.booked)
        self.case = case

    def price_true_lapse(self) -> None:
        if self.case.on_true_lapse:
            self._tally["unlock_at_horizon"] += self._gain_from(self.case.on_true_lapse)

    def _gain_from(self, booking: Surfaces) -> Floats:
        return (
            self.exposure(self.case.booked).value - self.exposure(booking).value
        ) / self._accounts.market.money

    def settle(self, event: ContractEvent, outcome: Outcome, base: Floats) -> Floats:
        """Takes out the date's deaths and lapses. Returns income less benefits, in money of the date."""
        number, tally, money = event.cohort, self._tally, self._accounts.market.money
        in_force, can_lapse = self.in_force[number], (outcome.moneyness > 0).astype(np.float64)
        assumed_rate = true_rate = self._annual_rate(self.case.assumed_lapse, event, outcome, base)
        if self.case.study.experience.lapse is not None:
            true_rate = self._annual_rate(self.case.true_lapse, event, outcome, base)
        actual = self._behaviour.decrements(event, in_force, true_rate, can_lapse)
        survivors = in_force - actual.deaths
        staying = survivors - actual.lapses
        self.in_force[number] = staying

        income = over_points(in_force * outcome.fee + actual.lapses * outcome.surrender_charge)
        benefits = over_points(actual.deaths * outcome.death_claim + staying * outcome.claim)
        tally["income"] += income / money
        tally["benefits"] += benefits / money
        tally["lapses"] += over_points(actual.lapses)
        tally["deaths"] += over_points(actual.deaths)

        assumed_share = period_share(assumed_rate, event.date) * can_lapse
        per_stayer = outcome.claim + self._accounts.per_policy(self.case.booked, number)[0][:, VALUE]
        released_by_lapse = per_stayer + outcome.surrender_charge
        released_by_death = per_stayer - assumed_share * released_by_lapse - outcome.death_claim
        for line, extra, released in (
            ("mortality", actual.deaths - in_force * event.dying, released_by_death),
            ("lapse_assumption", actual.market_driven - survivors * assumed_share, released_by_lapse),
            ("lapse_shock", actual.shocked - actual.market_driven, released_by_lapse),
            ("lapse_sampling", actual.lapses - actual.shocked, released_by_lapse),
        ):
            tally[line] += over_points(extra * released) / money
        return income - benefits

    def _annual_rate(self, lapse: Lapse, event: ContractEvent, outcome: Outcome, base: Floats) -> Floats:
        accounts, decider = self._accounts, self.case.deciders.get(lapse)
        remaining = accounts.per_policy(decider, event.cohort)[0][:, VALUE] if decider else 0.0
        cohort = accounts.cohorts[event.cohort]
        market, fitted = accounts.market, self.case.booked.pricer.fitted(accounts.market)
        return lapse.annual_rate(lapse_state(cohort, event.date, outcome, base, market, fitted, remaining))

    def _add_cohort(self, total: Floats, surfaces: Surfaces, number: int, beta: float) -> None:
        accounts = self._accounts
        per_policy, _ = accounts.per_policy(surfaces, number)
        _add(total, per_policy, self.in_force[number], accounts.account[number], accounts.market.index, beta)

    def _accrue_fund_basis(self, move: FundMove, surprise: Floats, years: float) -> None:
        """The terms of the market lines in the fund's actual return, less those in the booked one."""
        market = self._accounts.market
        greeks = np.zeros((ROWS, len(self._short)))
        self._add_cohort(greeks, self.case.booked, move.cohort, beta=1.0)
        priced_in = self._accounts.cohorts[move.cohort].contract.fund.tracking_error ** 2 * years
        slope = (
            greeks[DELTA] / market.money + greeks[VANNA] * surprise[VEGA] + greeks[DELTA_RHO] * surprise[RHO]
        )
        curvature = greeks[GAMMA] * market.index / market.money / 2
        self._tally["fund_basis"] -= market.index * (
            slope * (move.actual - move.booked) + curvature * (move.actual**2 - move.booked**2 - priced_in)
        )


@brief_kernel
def _accrue_gross(tally: Floats, dynamic_gamma: Floats, static_gamma: Floats, move: Floats) -> None:
    for i in range(len(tally)):
        tally[i] -= (dynamic_gamma[i] - static_gamma[i]) * move[i]


@kernel
def _add(
    total: Floats, per_policy: Floats, in_force: Floats, account: Floats, index: Floats, beta: float
) -> None:
    """Adds a cohort, turning derivatives in the account into derivatives in the index."""
    weights = np.empty((3, len(index)))
    plain, once, twice = weights[0], weights[1], weights[2]
    for point in range(len(in_force)):
        count, amount = in_force[point], account[point]
        for i in range(len(index)):
            lever = beta * amount[i] / index[i]
            plain[i], once[i], twice[i] = count[i], count[i] * lever, count[i] * lever * lever
        for row in range(len(total)):
            order = 2 if row == GAMMA else 1 if row in (DELTA, VANNA, DELTA_RHO) else 0
            target, source, weight = total[row], per_policy[point, row], weights[order]
            for i in range(len(index)):
                target[i] += weight[i] * source[i]
