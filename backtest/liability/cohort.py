"""Policies that share their terms, and so one valuation surface."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from backtest.liability.contracts import Amounts, Contract, ContractDate, Outcome
from backtest.liability.funds import ONE_DRAW, Draw, FundMix, Holding
from backtest.liability.mortality import Mortality
from market_data.base.arrays import SAME_TIME, Floats
from market_data.pricing.fitted import FittedModel
from market_data.pricing.indices import Indices

OLDEST = 120
"""A life annuity pays up to this age."""


@dataclass(frozen=True, eq=False)
class Cohort:
    """A contract's terms and its model points. The points replace the contract's own amounts."""

    name: str
    contract: Contract
    mortality: Mortality | None
    amounts: Amounts
    """Per policy, one entry per model point."""
    policies: Floats
    female: float | None = None
    """The share of women, where an in-force file gives it."""
    indices: Indices = field(default_factory=Indices)
    """The study's, which the contract's fund may hold."""
    holdings: tuple[Holding, ...] = ()
    """The funds within the contract's that have price files, in a book."""
    draws: tuple[Draw, ...] = ONE_DRAW

    @classmethod
    def of(cls, contract: Contract, mortality: Mortality | None, indices: Indices | None = None) -> "Cohort":
        """A single contract, as a cohort of one model point."""
        amounts = Amounts(*(np.array([getattr(contract, key)], float) for key in contract.amount_keys))
        policies = np.array([contract.policies], float)
        return cls("contract", contract, mortality, amounts, policies, indices=indices or Indices())

    @cached_property
    def fund(self) -> FundMix:
        """As it is booked."""
        return FundMix.of(self.contract.fund, self.indices, self.holdings, self.draws)

    @property
    def account(self) -> Floats:
        return self.amounts.account

    @property
    def benefit_base(self) -> Floats:
        return self.amounts.benefit_base

    @property
    def total_base(self) -> float:
        return float(self.policies @ self.benefit_base)

    def parts(self) -> tuple["Cohort", ...]:
        """A cohort for each of the contract's `parts`."""
        return tuple(
            replace(self, name=name, contract=contract, policies=np.round(share * self.policies, 9))
            if name
            else self
            for name, share, contract in self.contract.parts()
        )

    def death_shares(self) -> Floats:
        """The share that dies in the period up to each of the contract's remaining dates."""
        return self.dying[: len(self.contract.dates())]

    @cached_property
    def dying(self) -> Floats:
        """As `death_shares`, and on to the end of any life annuity."""
        contract, first = self.contract, self.contract.dates()[0]
        duration = (first.number - 1 + np.arange(periods_of_life(contract), dtype=np.float64)) * first.period
        if self.mortality is None or contract.age is None:
            return np.zeros(len(duration))
        years = np.full(len(duration), first.period)
        duration[0], years[0] = duration[0] + first.elapsed, first.exposure
        time = duration - contract.years_in_force
        return self.mortality.death_probability(contract.age + duration, years, time, duration)

    def charge_on_surrender(self, time: float, amounts: Amounts) -> Floats:
        """The share of the account that a surrender at this time, between dates, leaves to the insurer."""
        contract, account, base = self.contract, amounts.account, amounts.benefit_base
        coming = next(date for date in contract.dates() if date.time >= time + SAME_TIME)
        charge = contract.charge_at(coming.policy_year, account / base) + np.zeros_like(account)
        if type(contract).on_date is Contract.on_date:
            return charge
        # A user's rules may charge what no key shows.
        outcome = contract.on_date(coming, account, base)
        after_fees = outcome.moneyness * base
        by_keys = contract.charge_at(coming.policy_year, outcome.moneyness) * after_fees
        return charge + (outcome.surrender_charge - by_keys) / np.maximum(after_fees, 1e-300)

    def annuity(self, date: ContractDate, rate: Floats, fitted: FittedModel) -> Floats:
        """The price on this date of 1 a year for life, the first at once, when r is `rate`."""
        later = self.dying[date.number - self.contract.dates()[0].number + 1 :]
        alive = np.append(1.0, np.cumprod(1 - later))[:: self.contract.events_per_year]
        shifts = fitted.shifts(date.time, date.time + np.arange(len(alive), dtype=np.float64))
        total = np.zeros_like(rate)
        for years, (chance, shift) in enumerate(zip(alive, shifts, strict=True)):
            level, duration = fitted.model.rate.bond_terms(years) if years else (0.0, 0.0)
            total += chance * np.exp(level - duration * rate - shift)
        return total

    def on_date(self, date: ContractDate, before: Amounts, rate: Floats, fitted: FittedModel) -> Outcome:
        """All the contract's rules, along paths: also those that read the market."""
        contract = self.contract
        outcome = contract.outcome(date, before)
        if not contract.annuitises(date):
            return outcome
        annuity = self.annuity(date, rate, fitted)
        share, claim = contract.exercise(date, outcome.account, outcome.benefit_base, annuity)
        # As amounts scale together, a share of the policies leaving is that share of each policy leaving.
        left = 1.0 if date.last else np.maximum(1 - share, 1e-6)
        return replace(outcome, claim=outcome.claim + share * claim, **outcome.amounts.scaled(left)._asdict())


def periods_of_life(contract: Contract) -> int:
    """The contract's remaining periods, and those of any life annuity that it ends in."""
    dates = contract.dates()
    years = math.floor(OLDEST - (contract.age or 0.0) - contract.term + SAME_TIME)
    return len(dates) + max(years, 0) * contract.events_per_year * contract.annuitises(dates[-1])
