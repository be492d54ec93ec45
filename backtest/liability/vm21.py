"""VM-21's prescribed lapse rates, and the guarantee's actuarial present value (GAPV) that picks one."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from backtest.liability.cohort import OLDEST
from backtest.liability.contracts import Contract, ContractDate
from backtest.liability.mortality import Improvement, LifeTable, Mortality
from market_data.base.arrays import SAME_TIME, Floats
from market_data.base.errors import InputError
from market_data.base.extras import package_folder

BANDS = (0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0)
"""Edges of in-the-moneyness."""
_DURING = (0.04, 0.03, 0.025, 0.025, 0.025, 0.02, 0.02, 0.02)
_YEAR_AFTER = (0.25, 0.18, 0.12, 0.08, 0.06, 0.05, 0.045, 0.04)
_LATER = (0.15, 0.10, 0.07, 0.045, 0.03, 0.02, 0.015, 0.01)
_ACCOUNTS = np.array([0.0, 0.3, 0.7, 0.95, 1.1, 1.7, 6.0, 50.0, 100.0])
"""Per unit of base, those on which a user's rules are tried."""
_NOTHING = 1e-9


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
    """The value of the payments on the base up to the next ratchet."""
    after: float = 0.0
    """The value of the later ones."""
    ratchet: tuple[float, float] | None = None
    """What is withdrawn until then, and what the account must then exceed to raise the base."""
    per_death_base: float = 0.0
    """The value of the payments on a separate death base of 1."""

    def gapv(self, moneyness: Floats, death_base: Floats | float) -> Floats:
        """The account grows at 0%, so only the next ratchet can raise the base."""
        lift = np.maximum((moneyness - self.ratchet[0]) / self.ratchet[1], 1.0) if self.ratchet else 1.0
        return np.asarray(self.before + self.after * lift + self.per_death_base * death_base)


class _Guarantee(NamedTuple):
    """What a date's rules guarantee, per unit of base."""

    withdrawal: float
    on_death: float
    growth: float
    """Of the base, whatever the account."""
    ratchet: float
    """The share of the account that the base then rises to."""
    made_up_to: float
    """The share of that new base, if the date is the last or a renewal."""
    renews: bool


def _guarantee(contract: Contract, date: ContractDate) -> _Guarantee:
    if type(contract).on_date is not Contract.on_date:
        return _guarantee_of_own_rules(contract, date)
    return _Guarantee(
        contract.withdrawal(date),
        contract.death_benefit,
        contract.growth(date.policy_year + 1) if date.anniversary else 1.0,
        contract.ratchet and date.anniversary,
        contract.maturity_guarantee(),
        contract.renews(date),
    )


@lru_cache(maxsize=4096)
def _guarantee_of_own_rules(contract: Contract, date: ContractDate) -> _Guarantee:
    """An empty account leaves every payment to the guarantee. A large one shows withdrawals and ratchets."""
    outcome = contract.on_date(date, _ACCOUNTS.copy(), np.ones_like(_ACCOUNTS))
    account, base, claim = outcome.account, outcome.benefit_base, float(outcome.claim[0])
    growth, renews = float(base[0]), bool(account[0] > 0 and not date.last)
    ratchet = float(base[-1] / account[-1]) if base[-1] > growth + _NOTHING else 0.0
    if not np.allclose(base, np.maximum(growth, ratchet * account)):
        raise _no_gapv(contract, date, "moves its base with the account otherwise than by a plain ratchet")
    if any(paid[0] <= 0 and paid.max() > _NOTHING for paid in (outcome.claim, outcome.death_claim)):
        raise _no_gapv(contract, date, "pays a benefit that an empty account does not get")
    withdrawal = claim
    if date.last or renews:
        taken = -float(np.polyfit(outcome.moneyness[-2:], account[-2:], 1)[1])
        withdrawal = max(contract.withdrawal(date), taken if taken > _NOTHING else 0.0)
    if renews:
        # A renewal's own step-up is no part of the GAPV, and hides any ratchet. The last date shows that.
        ratchet = date.anniversary * _guarantee_of_own_rules(contract, contract.dates()[-1]).ratchet
    made_up_to = (claim - withdrawal) / growth
    return _Guarantee(withdrawal, float(outcome.death_claim[0]), growth, ratchet, made_up_to, renews)


def _no_gapv(contract: Contract, date: ContractDate, reason: str) -> InputError:
    return InputError(
        f'The lapse model "vm21" has no GAPV for {type(contract).__name__}, which in year {date.duration:g} '
        f'{reason}. Choose another lapse.model, such as "table".'
    )


@lru_cache(maxsize=4096)
def benefits(
    contract: Contract, date: ContractDate, interest: float, mortality: Mortality | None, female: float
) -> list[Benefit]:
    """As they stand when policyholders decide: after the date's deaths and before its withdrawal."""
    if contract.has_state and type(contract).move_state is not Contract.move_state:
        raise _no_gapv(contract, date, f"has rules of its own for {contract.state_key}")
    year = [each for each in contract.dates() if each.policy_year == date.policy_year]
    multiplier = 0.6 if any(_guarantee(contract, each).withdrawal for each in year) else 1.0
    contract = contract.exercised_early(date)
    dates = [each for each in contract.dates() if each.number >= date.number]
    guarantees = [_guarantee(contract, each) for each in dates]
    alive = sum(
        share * _alive(contract, date, (mortality or _prescribed(is_female)).of(is_female))
        for is_female, share in ((False, 1 - female), (True, female))
        if share
    ) + np.zeros(1)
    discount = (1 + interest) ** -(date.period * np.arange(len(alive)))
    endowments, count = alive * discount, len(dates)
    grown = np.cumprod([guarantee.growth for guarantee in guarantees])
    base = np.append(1.0, grown[:-1])
    withdrawals = base * [guarantee.withdrawal for guarantee in guarantees]

    first, ratchet = (
        next((place for place, guarantee in enumerate(guarantees) if guarantee.ratchet), count),
        None,
    )
    if first < count:
        ratchet = (withdrawals[: first + 1].sum(), grown[first] / guarantees[first].ratchet)
    ends = next(p for p, on in enumerate(dates) if on.last or guarantees[p].renews or contract.annuitises(on))
    final = guarantees[ends].made_up_to * endowments[ends]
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
    if contract.has_state:
        found.append(Benefit(0.75, 1.0, 0.0, per_death_base=deaths.sum()))
    elif (paid := deaths * base * [guarantee.on_death for guarantee in guarantees]).any():
        found.append(Benefit(0.75, 1.0, paid[: first + 1].sum(), paid[first + 1 :].sum(), ratchet))
    return found


def _alive(contract: Contract, date: ContractDate, mortality: Mortality) -> Floats:
    """From this date to each later period's end, up to the last date or the oldest age."""
    age = contract.age or 0.0
    duration = np.arange(date.duration, max(contract.term, OLDEST - age) - SAME_TIME, date.period)
    # The time given is 0 throughout, as VM-21 allows no improvement after 2017.
    return np.append(
        1.0, np.cumprod(1 - mortality.death_probability(age + duration, date.period, 0.0, duration))
    )


@cache
def _prescribed(female: bool) -> LifeTable:
    """2012 IAM Basic with Scale G2, by their Society of Actuaries numbers."""
    package_folder("pymort", 'The mortality table of the lapse model "vm21"', "give lapse.mortality")
    scale = Improvement(soa=2583 + female, base_year=2012, valuation_year=2017.0)
    return LifeTable(soa=2581 + female, beyond="certain_death", improvement=scale)
