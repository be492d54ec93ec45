"""Policies that share their terms, and so one valuation surface."""

from dataclasses import dataclass

import numpy as np

from backtest.liability.contracts import Contract
from backtest.liability.mortality import Mortality
from market_data.base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Cohort:
    """A contract's terms and its model points. The points replace the contract's own amounts."""

    name: str
    contract: Contract
    mortality: Mortality | None
    account: Floats
    """Per policy, one entry per model point."""
    benefit_base: Floats
    policies: Floats

    @classmethod
    def of(cls, contract: Contract, mortality: Mortality | None) -> "Cohort":
        """A single contract, as a cohort of one model point."""
        amounts = (contract.account, contract.benefit_base, contract.policies)
        return cls("contract", contract, mortality, *(np.array([amount], float) for amount in amounts))

    def death_shares(self) -> Floats:
        """The share that dies in the period up to each of the contract's remaining dates."""
        dates, age = self.contract.dates(), self.contract.age
        if self.mortality is None or age is None:
            return np.zeros(len(dates))
        period = dates[0].period
        duration, time = np.array([(date.duration, date.time) for date in dates]).T - period
        return self.mortality.death_probability(age + duration, period, time, duration)
