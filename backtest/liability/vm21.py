"""VM-21's prescribed lapse rates, and the guarantee's actuarial present value (GAPV) that picks one."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from backtest.liability.cohort import OLDEST
from backtest.liability.contracts import Contract, ContractDate
from backtest.liability.mortality import Improvement, LifeTable, Mortality
from market_data.base.arrays import SAME_TIME, Floats

BANDS = (0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0)
"""Edges of in-the-moneyness."""
_DURING = (0.04, 0.03, 0.025, 0.025, 0.025, 0.02, 0.02, 0.02)
_YEAR_AFTER = (0.25, 0.18, 0.12, 0.08, 0.06, 0.05, 0.045, 0.04)
_LATER = (0.15, 0.10, 0.07, 0.045, 0.03, 0.02, 0.015, 0.01)


def phase_rates(policy_year: int, charge_years: int) -> tuple[float, ...]:
    """A contract without surrender charges counts as having three years of them."""
    ends = charge_years or 3
    return _DURING if policy_year < ends else _YEAR_AFTER if policy_year == ends else _LATER


@dataclass(frozen=True)
class Benefit:
    """A living or a death benefit on one date. Present values are per unit of benefit base."""

    weight: float
    """In-the-moneyness is this times GAPV over the account."""
    multiplier: float
    """Of the table's rate."""
    before: float
    """The value of the payments on the base up to the next anniversary's ratchet."""
    after: float = 0.0
    """The value of the later ones."""
    ratchet: tuple[float, float] | None = None
    """What is withdrawn until then, and the base that the account must then exceed."""
    per_death_cover: float = 0.0

    def gapv(self, moneyness: Floats, death_cover: Floats | float) -> Floats:
        """The account grows at 0%, so only the next ratchet can raise the base."""
        lift = np.maximum((moneyness - self.ratchet[0]) / self.ratchet[1], 1.0) if self.ratchet else 1.0
        return np.asarray(self.before + self.after * lift + self.per_death_cover * death_cover)


@lru_cache(maxsize=4096)
def benefits(
    contract: Contract, date: ContractDate, interest: float, mortality: Mortality | None, female: float
) -> list[Benefit]:
    """As they stand when policyholders decide: after the date's deaths and before its withdrawal."""
    year = [own for own in contract.dates() if own.policy_year == date.policy_year]
    multiplier = 0.6 if any(map(contract.withdrawal, year)) else 1.0
    contract = contract.exercised_early(date)
    dates = [own for own in contract.dates() if own.number >= date.number]
    alive = sum(
        share * _alive(contract, date, (mortality or _prescribed(is_female)).of(is_female))
        for is_female, share in ((False, 1 - female), (True, female))
        if share
    ) + np.zeros(1)
    discount = (1 + interest) ** -(date.period * np.arange(len(alive)))
    endowments, count = alive * discount, len(dates)
    grown = np.cumprod([contract.growth(own.policy_year + 1) if own.anniversary else 1.0 for own in dates])
    base = np.append(1.0, grown[:-1])
    withdrawals = base * [contract.withdrawal(own) for own in dates]

    first = next((place for place, own in enumerate(dates) if own.anniversary), count)
    ratchet = (withdrawals[: first + 1].sum(), grown[first]) if contract.ratchet and first < count else None
    ends = next(
        p for p, own in enumerate(dates) if own.last or contract.renews(own) or contract.annuitises(own)
    )
    final = contract.maturity_guarantee() * endowments[ends]
    if annuitises := contract.annuitises(dates[ends]):
        annuity = endowments[ends :: contract.events_per_year].sum()
        final += contract.exercise(dates[ends], np.zeros(1), np.ones(1), annuity + np.zeros(1))[1][0]

    found = []
    paid = np.append(withdrawals * endowments[:count], 0.0)
    paid[ends + 1] += final * grown[ends]
    if paid.any():
        weight = 1.0 if annuitises or withdrawals.any() else 1.5
        found.append(Benefit(weight, multiplier, paid[: first + 1].sum(), paid[first + 1 :].sum(), ratchet))
    deaths = np.append(0.0, -np.diff(alive[:count])) * discount[:count]
    if contract.death_base is not None:
        found.append(Benefit(0.75, 1.0, 0.0, per_death_cover=deaths.sum()))
    elif contract.death_benefit:
        paid = deaths * base
        found.append(Benefit(0.75, 1.0, paid[: first + 1].sum(), paid[first + 1 :].sum(), ratchet))
    return found


def _alive(contract: Contract, date: ContractDate, mortality: Mortality) -> Floats:
    """From this date to each later period's end, up to the last date or the oldest age."""
    age = contract.age or 0.0
    duration = np.arange(date.duration, max(contract.term, OLDEST - age) - SAME_TIME, date.period)
    # Time stands still, as improvement stops in 2017.
    return np.append(
        1.0, np.cumprod(1 - mortality.death_probability(age + duration, date.period, 0.0, duration))
    )


@cache
def _prescribed(female: bool) -> LifeTable:
    """2012 IAM Basic with Scale G2, by their Society of Actuaries numbers."""
    scale = Improvement(soa=2583 + female, base_year=2012, valuation_year=2017.0)
    return LifeTable(soa=2581 + female, beyond="certain_death", improvement=scale)
