"""The block of policies in force under one study: its liability, cash flows and attribution lines."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from backtest.engine.accounts import Accounts, FundMove, along, over_points
from backtest.engine.attribution import MARKET_LINES, MarketMove, TermStep
from backtest.engine.decrements import Behaviour, Decrements
from backtest.engine.events import ContractEvent
from backtest.engine.plan import Case, Plan
from backtest.engine.surfaces import Surfaces
from backtest.liability.contracts import CashFlows, Outcome
from backtest.liability.lapse import Lapse, period_share
from backtest.liability.projection import lapse_state
from market_data.base.arrays import Floats, Ints
from market_data.base.compiled import brief_kernel, kernel
from market_data.pricing.exposure import (
    DELTA,
    DELTA_RHO,
    GAMMA,
    ROWS,
    VALUE,
    VANNA,
    Exposure,
    NamedRows,
)
from market_data.pricing.market import MarketState

_TOTALS = (
    "lapse_assumption", "lapse_shock", "lapse_sampling", "lapse_unlock", "mortality", "fund_basis",
    "gimmel_gross", "unlock_at_horizon", "income", "benefits", "lapses", "deaths",
)  # fmt: skip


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
        self.totals = NamedRows.zeros(_TOTALS, size)
        self.booked_lines, self.static_lines = (NamedRows.zeros(MARKET_LINES, size) for _ in range(2))
        """The liability's part of each market line, as it is booked and as static lapse would have it."""

    @classmethod
    def at_opening(cls, plan: Plan, case: Case, paths: Ints) -> "Block":
        return cls(case, Accounts(plan, paths), paths, Counter())

    def exposure(self, surfaces: Surfaces) -> Exposure:
        """The liability of all policies in force, with Greeks in the index."""
        if surfaces not in self._exposures:
            accounts = self.accounts
            accounts.solve_for(surfaces, accounts.market)
            total = np.zeros((surfaces.rows, len(self._short)))
            for number in accounts.live:
                self._add_cohort(total, surfaces, number, accounts.cohorts[number].contract.fund.beta)
                if surfaces is self.case.booked:
                    self._counts["off_grid"] += accounts.per_policy(surfaces, number)[1]
                    self._counts["look_ups"] += self.in_force[number].size
            exposure = Exposure(total).with_risks(surfaces.pricer.risks, self.sensitivities(surfaces))
            self._exposures[surfaces] = exposure
        return self._exposures[surfaces]

    def sensitivities(self, surfaces: Surfaces, paths: Ints | None = None) -> Callable[[], Floats]:
        """What works out those to the term structures, for the policies as they stand now."""
        accounts = self.accounts
        now = [(self.in_force[n], *accounts.state(surfaces, n, accounts.market)) for n in accounts.live]
        paths = np.arange(len(self._short)) if paths is None else paths

        def work_out() -> Floats:
            total = np.zeros((len(surfaces.pricer.risks.names), len(paths)))
            for in_force, surface, state in now:
                per_policy = surface.sensitivities(state.on(paths))
                total += over_points((in_force[:, paths] * per_policy).swapaxes(0, 1))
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
        return outcome.payments.liability(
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
            self._accrue_fund_basis(fund, move.surprise, move.years)
        if move.jump:
            self.booked_lines["jump"] -= move.jump.gain(partial(self.value_in, self.case.booked), booked)
        self._exposures.clear()

    def revalue(self, terms: TermStep, due: Sequence[ContractEvent]) -> None:
        """Attributes a change in the term structures; call it before the date's contract events."""
        for lines, surfaces in ((self.booked_lines, self.case.booked), (self.static_lines, self.case.static)):
            for line, gain in terms.gains(partial(self.value_in, surfaces, due=due)):
                lines[line] -= gain

    def unlock(self, case: Case) -> None:
        self.totals["lapse_unlock"] += self._gain_from(case.booked)
        self.case = case

    def price_true_lapse(self) -> None:
        if self.case.on_true_lapse:
            self.totals["unlock_at_horizon"] += self._gain_from(self.case.on_true_lapse)

    def _gain_from(self, booking: Surfaces) -> Floats:
        return (
            self.exposure(self.case.booked).value - self.exposure(booking).value
        ) / self.accounts.market.money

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
        number, totals, money = event.cohort, self.totals, self.accounts.market.money
        in_force, can_lapse = self.in_force[number], outcome.moneyness > 0
        actual, cash = self.take_out(event, outcome, base)
        survivors, assumed_rate = in_force - actual.deaths, actual.annual_rate
        if self.case.study.experience.lapse is not None:
            assumed_rate = self._annual_rate(self.case.assumed_lapse, event, outcome, base)

        income, benefits = over_points(cash.fees + cash.surrender_charges), over_points(cash.benefits)
        totals["income"] += income / money
        totals["benefits"] += benefits / money
        totals["lapses"] += over_points(actual.lapses)
        totals["deaths"] += over_points(actual.deaths)

        assumed_share = period_share(assumed_rate, event.date) * can_lapse
        after = self.accounts.per_policy(self.case.booked, number)[0][:, VALUE]
        released_by_lapse = outcome.payments.released_by_lapse(after)
        released_by_death = outcome.claim + after - assumed_share * released_by_lapse - outcome.death_claim
        for line, extra, released in (
            ("mortality", actual.deaths - in_force * event.dying, released_by_death),
            ("lapse_assumption", actual.market_driven - survivors * assumed_share, released_by_lapse),
            ("lapse_shock", actual.shocked - actual.market_driven, released_by_lapse),
            ("lapse_sampling", actual.lapses - actual.shocked, released_by_lapse),
        ):
            totals[line] += over_points(extra * released) / money
        return income - benefits

    def _annual_rate(self, lapse: Lapse, event: ContractEvent, outcome: Outcome, base: Floats) -> Floats:
        accounts, decider = self.accounts, self.case.deciders.get(lapse)
        remaining = accounts.per_policy(decider, event.cohort)[0][:, VALUE] if decider else 0.0
        cohort = accounts.cohorts[event.cohort]
        market, fitted = accounts.market, self.case.booked.pricer.fitted(accounts.market)
        return lapse.annual_rate(lapse_state(cohort, event.date, outcome, base, market, fitted, remaining))

    def _add_cohort(self, total: Floats, surfaces: Surfaces, number: int, beta: float) -> None:
        accounts = self.accounts
        per_policy, _ = accounts.per_policy(surfaces, number)
        account = accounts.amounts[number].account
        _add(total, per_policy, self.in_force[number], account, accounts.market.index, beta)

    def _accrue_fund_basis(self, move: FundMove, surprise: NamedRows, years: float) -> None:
        """The terms of the market lines in the fund's actual return, less those in the booked one."""
        market = self.accounts.market
        greeks = np.zeros((ROWS, len(self._short)))
        self._add_cohort(greeks, self.case.booked, move.cohort, beta=1.0)
        priced_in = self.accounts.cohorts[move.cohort].contract.fund.tracking_error ** 2 * years
        slope = (
            greeks[DELTA] / market.money
            + greeks[VANNA] * surprise["vega"]
            + greeks[DELTA_RHO] * surprise["rho"]
        )
        curvature = greeks[GAMMA] * market.index / market.money / 2
        self.totals["fund_basis"] -= market.index * (
            slope * (move.actual - move.booked) + curvature * (move.actual**2 - move.booked**2 - priced_in)
        )


@brief_kernel
def _accrue_gross(totals: Floats, dynamic_gamma: Floats, static_gamma: Floats, move: Floats) -> None:
    for i in range(len(totals)):
        totals[i] -= (dynamic_gamma[i] - static_gamma[i]) * move[i]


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
