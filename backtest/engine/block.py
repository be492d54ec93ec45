"""The block of policies in force under one study: its liability, cash flows and attribution lines."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from backtest.engine.accounts import Accounts, FundMove, along, over_points
from backtest.engine.attribution import MarketMove, TermStep, market_rows
from backtest.engine.decrements import Behaviour, Decrements
from backtest.engine.events import ContractEvent
from backtest.engine.in_account import add_cohort, add_points, chain_rule
from backtest.engine.plan import Case, Plan
from backtest.engine.surfaces import Surfaces
from backtest.liability.contracts import CashFlows, Outcome
from backtest.liability.lapse import Lapse, period_share
from backtest.liability.projection import lapse_state
from market_data.base.arrays import Floats, Ints
from market_data.base.compiled import brief_kernel
from market_data.pricing.exposure import (
    DELTA,
    DELTA_RHO,
    GAMMA,
    GREEKS,
    ROWS,
    VALUE,
    VANNA,
    Exposure,
    NamedRows,
    Risks,
)
from market_data.pricing.grid.lookup import product
from market_data.pricing.market import MarketState

_TOTALS = (
    "lapse_assumption", "lapse_shock", "lapse_sampling", "lapse_unlock", "mortality", "fund_basis",
    "gimmel_gross", "unlock_at_horizon", "income", "benefits", "lapses", "deaths",
)  # fmt: skip


@dataclass(eq=False)
class Booking:
    """The liability on one basis, with the cash that counts in it and what policyholders did to it."""

    of_case: Callable[[Case], Surfaces]
    surfaces: Surfaces
    totals: NamedRows


class Block:
    """All results accumulate from time 0, discounted, with gains positive."""

    def __init__(self, case: Case, accounts: Accounts, paths: Ints, counts: Counter[str]) -> None:
        self.case, self.accounts, self._counts = case, accounts, counts
        size, study = len(paths), case.study
        self.in_force = [along(cohort.policies, size) for cohort in accounts.cohorts]
        points = [len(cohort.policies) for cohort in accounts.cohorts]
        self._behaviour = Behaviour(study.experience, study.simulation.seed, paths, points)
        self._short = np.full(size, -1.0)
        self._exposures: dict[Surfaces, Exposure] = {}
        self._in_account: dict[tuple[Surfaces, int], Floats] = {}
        """Behind those exposures: each cohort's Greeks in its accounts, as `add_points` gives them."""
        self._bookings: list[Booking] = []
        self.totals = self.book_on(lambda case: case.booked).totals
        rows = market_rows(case.booked.pricer.indices)
        self.booked_lines, self.static_lines = (NamedRows.zeros(rows, size) for _ in range(2))
        """The liability's part of each market line, as it is booked and as static lapse would have it."""

    @classmethod
    def at_opening(cls, plan: Plan, case: Case, paths: Ints) -> "Block":
        return cls(case, Accounts(plan, paths), paths, Counter())

    def book_on(self, basis: Callable[[Case], Surfaces]) -> Booking:
        """From now on, contract events and unlocks are booked on this basis too."""
        self._bookings.append(Booking(basis, basis(self.case), NamedRows.zeros(_TOTALS, len(self._short))))
        return self._bookings[-1]

    def exposure(self, surfaces: Surfaces) -> Exposure:
        """The liability of all policies in force, with Greeks in the index."""
        if surfaces not in self._exposures:
            accounts = self.accounts
            exposure, in_account = self.greeks_in(surfaces, accounts.market)
            self._in_account |= {(surfaces, number): sums for number, sums in in_account.items()}
            for number in accounts.live if surfaces is self.case.booked else ():
                self._counts["off_grid"] += accounts.per_policy(surfaces, number)[1]
                self._counts["look_ups"] += self.in_force[number].size
            self._exposures[surfaces] = exposure.with_risks(
                surfaces.pricer.risks, self.sensitivities(surfaces)
            )
        return self._exposures[surfaces]

    def greeks_in(self, surfaces: Surfaces, market: MarketState) -> tuple[Exposure, dict[int, Floats]]:
        """If the market were this one: the Greeks in it, and each cohort's in its accounts."""
        accounts, pricer, rows = self.accounts, surfaces.pricer, surfaces.rows
        accounts.solve_for(surfaces, market)
        names = GREEKS + pricer.indices.dollar_deltas if rows == ROWS else GREEKS[:rows]
        total, in_account = np.zeros((len(names), len(self._short))), {}
        for number in accounts.live:
            if market is accounts.market:
                per_policy, account = (
                    accounts.per_policy(surfaces, number)[0],
                    accounts.amounts[number].account,
                )
            else:
                surface, state = accounts.state(surfaces, number, market)
                per_policy, account = surface.look_up(state, rows)[0], state.account
            sums = in_account[number] = np.zeros((rows, len(self._short)))
            add_points(sums, per_policy, self.in_force[number], account)
            add_cohort(total, chain_rule(accounts.cohorts[number].fund, pricer, rows), sums, market.index)
        return Exposure(total, names), in_account

    def sensitivities(self, surfaces: Surfaces, paths: Ints | None = None) -> Callable[[Risks], Floats]:
        """What works out those to the term structures, for the policies as they stand now."""
        accounts = self.accounts
        now = [(self.in_force[n], *accounts.state(surfaces, n, accounts.market)) for n in accounts.live]
        paths = np.arange(len(self._short)) if paths is None else paths
        funds = {number: accounts.cohorts[number].fund for number in accounts.live}
        if (
            any(fund.bonds for fund in funds.values())
            and (surfaces, accounts.live[0]) not in self._in_account
        ):
            self.exposure(surfaces)
        in_bonds = [(fund, self._in_account[surfaces, n][DELTA]) for n, fund in funds.items() if fund.bonds]

        def work_out(risks: Risks) -> Floats:
            total = np.zeros((len(risks.names), len(paths)))
            for in_force, surface, state in now:
                per_policy = surface.sensitivities(state.on(paths), risks)
                total += over_points((in_force[:, paths] * per_policy).swapaxes(0, 1))
            for fund, slope in in_bonds:
                total -= fund.losses(risks)[:, None] * slope[paths]
            return total

        return work_out

    def value_in(self, surfaces: Surfaces, market: MarketState, due: Sequence[ContractEvent] = ()) -> Floats:
        """The liability if the market were this one, just before any contract events that are `due`."""
        accounts, events = self.accounts, {event.cohort: event for event in due}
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
        accounts, number = self.accounts, event.cohort
        outcome, lapse = accounts.outcome(event, market), surfaces.lapse
        decider = self.case.deciders.get(lapse)
        remaining = accounts.value(decider, number, market, outcome) if decider else 0.0
        cohort, fitted = accounts.cohorts[number], surfaces.pricer.fitted(market)
        base = accounts.amounts[number].benefit_base
        state = lapse_state(cohort, event.date, outcome, base, market, fitted, remaining)
        share = lapse.share(state) * (outcome.moneyness > 0)
        return surfaces.payments(outcome, number).liability(
            event.dying, share, accounts.value(surfaces, number, market, outcome)
        )

    def total(self, amounts: list[Floats] | None = None, paths: slice | Ints = slice(None)) -> Floats:
        """The number in force or, given an amount per policy, its sum over them."""
        total = np.zeros_like(self._short[paths])
        for number in self.accounts.live:
            in_force = self.in_force[number][:, paths]
            total += over_points(in_force if amounts is None else in_force * amounts[number][:, paths])
        return total

    def accrue(self, move: MarketMove, funds: list[FundMove]) -> None:
        """Attributes a market step to the exposures at its start; call it before the accounts move."""
        booked, static = self.exposure(self.case.booked), self.exposure(self.case.static)
        move.attribute(self.booked_lines, booked, self._short)
        move.attribute(self.static_lines, static, self._short)
        _accrue_gross(self.totals["gimmel_gross"], booked.gamma, static.gamma, move.surprise["gross_gamma"])
        for fund in funds:
            self._accrue_fund(fund, move)
        if move.jump:
            self.booked_lines["jump"] -= move.jump.gain(partial(self.value_in, self.case.booked), booked)
        self._exposures.clear()
        self._in_account.clear()

    def revalue(self, terms: TermStep, due: Sequence[ContractEvent]) -> None:
        """Attributes a change in the term structures; call it before the date's contract events."""
        for lines, surfaces in ((self.booked_lines, self.case.booked), (self.static_lines, self.case.static)):
            value = partial(self.value_in, surfaces, due=due)
            for line, gain in terms.gains(value, with_carry=lines is self.booked_lines):
                lines[line] -= gain

    def unlock(self, case: Case) -> None:
        for booking in self._bookings:
            before, booking.surfaces = booking.surfaces, booking.of_case(case)
            booking.totals["lapse_unlock"] += self._gain(before, booking.surfaces)
        self.case = case

    def price_true_lapse(self) -> None:
        if self.case.on_true_lapse:
            self.totals["unlock_at_horizon"] += self._gain(self.case.booked, self.case.on_true_lapse)

    def _gain(self, before: Surfaces, after: Surfaces) -> Floats:
        return (self.exposure(before).value - self.exposure(after).value) / self.accounts.market.money

    def take_out(self, event: ContractEvent, outcome: Outcome, base: Floats) -> tuple[Decrements, CashFlows]:
        """Takes the date's deaths and lapses out of the policies in force. `base` is that before the date."""
        rate = self._annual_rate(self.case.true_lapse, event, outcome, base)
        in_force, can_lapse = self.in_force[event.cohort], (outcome.moneyness > 0).astype(np.float64)
        actual = self._behaviour.decrements(event, in_force, rate, can_lapse)
        cash = outcome.payments.book(in_force, actual.deaths, actual.lapses)
        self.in_force[event.cohort] = cash.staying
        return actual, cash

    def settle(self, event: ContractEvent, outcome: Outcome, base: Floats) -> Floats:
        """As `take_out`, and attributes the result. Returns income less benefits, in money of the date."""
        in_force = self.in_force[event.cohort]
        actual, cash = self.take_out(event, outcome, base)
        assumed_rate = actual.annual_rate
        if self.case.study.experience.lapse is not None:
            assumed_rate = self._annual_rate(self.case.assumed_lapse, event, outcome, base)
        assumed_share = period_share(assumed_rate, event.date) * (outcome.moneyness > 0)
        self.totals["lapses"] += over_points(actual.lapses)
        self.totals["deaths"] += over_points(actual.deaths)
        for booking in self._bookings:
            self._book(booking, event, outcome, in_force, actual, assumed_share)
        return over_points(cash.fees + cash.surrender_charges) - over_points(cash.benefits)

    def _book(
        self, booking: Booking, event: ContractEvent, outcome: Outcome, in_force: Floats, actual: Decrements,
        assumed_share: Floats,
    ) -> None:  # fmt: skip
        """A date's cash, and what deaths and lapses beyond those assumed release. `in_force` is before it."""
        payments, survivors = booking.surfaces.payments(outcome, event.cohort), in_force - actual.deaths
        cash = payments.book(in_force, actual.deaths, actual.lapses)
        after = self.accounts.per_policy(booking.surfaces, event.cohort)[0][:, VALUE]
        released_by_lapse = payments.released_by_lapse(after)
        released_by_death = outcome.claim + after - assumed_share * released_by_lapse - outcome.death_claim
        for name, amounts in (
            ("income", cash.fees + cash.surrender_charges),
            ("benefits", cash.benefits),
            ("mortality", (actual.deaths - in_force * event.dying) * released_by_death),
            ("lapse_assumption", (actual.market_driven - survivors * assumed_share) * released_by_lapse),
            ("lapse_shock", (actual.shocked - actual.market_driven) * released_by_lapse),
            ("lapse_sampling", (actual.lapses - actual.shocked) * released_by_lapse),
        ):
            booking.totals[name] += over_points(amounts) / self.accounts.market.money

    def _annual_rate(self, lapse: Lapse, event: ContractEvent, outcome: Outcome, base: Floats) -> Floats:
        accounts, decider = self.accounts, self.case.deciders.get(lapse)
        remaining = accounts.per_policy(decider, event.cohort)[0][:, VALUE] if decider else 0.0
        cohort = accounts.cohorts[event.cohort]
        market, fitted = accounts.market, self.case.booked.pricer.fitted(accounts.market)
        return lapse.annual_rate(lapse_state(cohort, event.date, outcome, base, market, fitted, remaining))

    def _accrue_fund(self, moved: FundMove, move: MarketMove) -> None:
        """What the Greeks in the market miss: the other indices' second order, and the managers' returns."""
        fund, money = self.accounts.cohorts[moved.cohort].fund, self.accounts.market.money
        greeks, booked = self._in_account[self.case.booked, moved.cohort], moved.booked
        bend = greeks[VANNA] * move.surprise["vega"] + greeks[DELTA_RHO] * move.surprise["rho"]
        curvature = greeks[GAMMA] / money / 2
        if fund.other_weights.any():
            own = product(fund.other_weights[None], move.own_returns)[0]
            squares = own * (2 * booked - own) - fund.index_variance * move.years
            self.booked_lines["cross_other"] -= bend * own + curvature * squares
        if moved.actual is not None:
            squares = moved.actual**2 - booked**2 - fund.tracking_error**2 * move.years
            self.totals["fund_basis"] -= (greeks[DELTA] / money + bend) * (
                moved.actual - booked
            ) + curvature * squares


@brief_kernel
def _accrue_gross(totals: Floats, dynamic_gamma: Floats, static_gamma: Floats, move: Floats) -> None:
    for i in range(len(totals)):
        totals[i] -= (dynamic_gamma[i] - static_gamma[i]) * move[i]
