"""What all guarantees share, and what happens to one policy on a contract date."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import StrictBool, model_validator

from market_data.base.arrays import SAME_TIME, Floats
from market_data.base.settings import Settings, Share, positive, within

MOST_COVER = 5
"""The highest death base, as a multiple of the benefit base."""


class Fund(Settings):
    """How the policyholder's fund follows the index. The rest of it earns the short rate."""

    beta: Annotated[float, within(0, 2)] = 1.0
    """Exposure to the index."""
    tracking_error: Annotated[float, within(0, 0.5)] = 0.0
    """Yearly volatility of the fund's return that is independent of the market."""


@dataclass(frozen=True, slots=True)
class ContractDate:
    """One date on which fees, deaths, lapses and withdrawals fall."""

    number: int
    """Counted from issue, from 1."""
    time: float
    """Years from the valuation date."""
    period: float
    """Years since the contract date before."""
    policy_year: int
    """The policy year that the period lies in, from 0."""
    anniversary: bool
    last: bool
    elapsed: float = 0.0
    """Years of the period that had passed on the valuation date."""

    @property
    def exposure(self) -> float:
        """Years of account fee, deaths and lapses. Today's amounts and policies have borne the rest."""
        return self.period - self.elapsed

    @property
    def duration(self) -> float:
        """Years since issue."""
        return self.number * self.period


@dataclass(frozen=True, slots=True)
class Outcome:
    """A contract date's amounts for one policy. None depends on how many die or lapse."""

    fee: Floats
    """Income from every policy."""
    death_claim: Floats
    """Paid for each death."""
    moneyness: Floats
    """Account over base when the lapse decision is taken; 0 for an empty account."""
    surrender_charge: Floats
    """Income from each lapse."""
    claim: Floats
    """Paid to each policy that stays."""
    account: Floats
    benefit_base: Floats
    death_base: Floats | None = None
    """Where the death benefit has a base of its own."""
    death_cover: Floats | float = 0.0
    """That base over the benefit base, when the lapse decision is taken."""

    @property
    def positive_moneyness(self) -> Floats:
        """What lapse models are shown, as they take logarithms. Empty accounts are exempted afterwards."""
        return np.maximum(self.moneyness, 1e-12)


class SurrenderTerms(Settings):
    """What a lapse costs at one level of moneyness."""

    moneyness: Annotated[float, positive(10)]
    """Account over base."""
    factor: Annotated[float, within(0, 10)] = 1.0
    """Multiplies the year's surrender charge."""
    bonus: Share = 0.0
    """Share of the account that the insurer pays on top."""


@lru_cache(maxsize=512)
def _dates(per_year: int, term: float, years_in_force: float) -> tuple[ContractDate, ...]:
    first, last = math.floor((years_in_force + SAME_TIME) * per_year) + 1, round(term * per_year)
    elapsed = years_in_force - (first - 1) / per_year
    return tuple(
        ContractDate(
            number=number,
            time=number / per_year - years_in_force,
            period=1 / per_year,
            policy_year=(number - 1) // per_year,
            anniversary=number % per_year == 0,
            last=number == last,
            elapsed=elapsed if number == first and elapsed > SAME_TIME else 0.0,
        )
        for number in range(first, last + 1)
    )


def check_rising(key: str, name: str, levels: Sequence[float]) -> None:
    if any(low >= high for low, high in pairwise(levels)):
        raise ValueError(f"{key} must rise in {name}. List each level once, lowest first")


class Contract(Settings):
    """What all guarantees share. A rider overrides `withdrawal`, `maturity_guarantee` or `on_date`."""

    needs_mortality: ClassVar[bool] = False

    account: Annotated[float, within(0, 1e15)]
    """Account value today, per policy."""
    benefit_base: Annotated[float, positive()]
    """Guaranteed amount today, per policy."""
    term: Annotated[float, positive(100)]
    """Years from issue to the last contract date."""
    years_in_force: Annotated[float, within(0, 100)] = 0.0
    """Years since issue."""
    age: Annotated[float, within(0, 120)] | None = None
    """Age at issue; needed with `[mortality]`."""
    policies: Annotated[float, positive(1e9)] = 1.0
    """Policies in force; results are for all of them together."""
    events_per_year: Annotated[int, within(1, 52)] = 1
    """Contract dates a year."""
    rider_fee: Annotated[float, within(0, 0.1)] = 0.0
    """Yearly fee for the guarantee: its income."""
    rider_fee_on: Literal["account", "benefit_base"] = "account"
    """What the rider fee is a share of."""
    account_fee: Annotated[float, within(0, 0.1)] = 0.0
    """Yearly fund and administration fees: no income of the guarantee."""
    surrender_charges: tuple[Share, ...] = ()
    """Share of the account kept on a lapse, by policy year."""
    surrender_by_moneyness: tuple[SurrenderTerms, ...] = ()
    """Changes the charge with moneyness: linear between these levels, and flat outside them."""
    death_benefit: StrictBool = False
    """Whether a death pays the base less the account."""
    death_base: Annotated[float, within(0, 1e15)] | None = None
    """The death benefit's own base today. Withdrawals reduce it in proportion to the account."""
    rollup: Annotated[float, within(0, 0.2)] = 0.0
    """Growth of the base on each anniversary."""
    rollup_type: Literal["compound", "simple"] = "compound"
    """A simple roll-up adds the same amount each year, until a ratchet raises it in proportion."""
    rollup_years: Annotated[int, within(0, 100)] | None = None
    """The last anniversary that rolls up; by default all do."""
    ratchet: StrictBool = False
    """Whether the base rises to the account on each anniversary."""
    fund: Fund = Fund()
    """The fund as it is valued and hedged."""

    def on_date(self, date: ContractDate, account: Floats, base: Floats) -> Outcome:
        """The contract's rules, in their order, for policies with these accounts and bases."""
        account = account * np.exp(-self.account_fee * date.exposure)
        charged_on = account if self.rider_fee_on == "account" else base
        fee = np.minimum(account, self.rider_fee * date.period * charged_on)
        account = account - fee

        death_claim = np.maximum(base - account, 0.0) * self.death_benefit
        moneyness = account / base
        surrender_charge = self.charge_at(date.policy_year, moneyness) * account

        withdrawal = self.withdrawn(date, account) * base
        claim = np.maximum(withdrawal - account, 0.0)
        account = np.maximum(account - withdrawal, 0.0)

        if date.anniversary:
            base = base * self.growth(date.policy_year + 1)
            if self.ratchet:
                base = np.maximum(base, account)
        if date.last or self.renews(date):
            shortfall = np.maximum(self.maturity_guarantee() * base - account, 0.0)
            claim = claim + shortfall
            if not date.last:
                account = account + shortfall
                base = np.maximum(base, account)
        return Outcome(fee, death_claim, moneyness, surrender_charge, claim, account, base)

    def with_death_base(self, outcome: Outcome, base: Floats | float, death_base: Floats) -> Outcome:
        """A date's outcome with the death benefit on its own base. Both bases are those before the date."""
        after_fees = outcome.moneyness * base
        death_base = death_base * (after_fees > 0)
        kept = np.minimum(outcome.account, after_fees) / np.maximum(after_fees, 1e-300)
        return replace(
            outcome,
            death_claim=np.maximum(death_base - after_fees, 0.0),
            death_base=death_base * kept,
            death_cover=death_base / base,
        )

    def withdrawal(self, date: ContractDate) -> float:
        """The share of the base that is withdrawn on this date."""
        return 0.0

    def withdrawn(self, date: ContractDate, account: Floats) -> Floats | float:
        """As `withdrawal`, where policyholders with these accounts take less than they may."""
        return self.withdrawal(date)

    def maturity_guarantee(self) -> float:
        """The share of the base that the account is made up to on the last date."""
        return 0.0

    def renews(self, date: ContractDate) -> bool:
        """Whether the account is also made up on this date, and the base then steps up to it."""
        return False

    def growth(self, anniversary: int) -> float:
        """What the roll-up multiplies the base by. Anniversaries count from 1."""
        if self.rollup_years is not None and anniversary > self.rollup_years:
            return 1.0
        credited = self.rollup * (anniversary - 1) if self.rollup_type == "simple" else 0.0
        return 1 + self.rollup / (1 + credited)

    def annuitises(self, date: ContractDate) -> bool:
        """Whether `exercise` follows this date's other rules."""
        return False

    def exercise(
        self, date: ContractDate, account: Floats, base: Floats, annuity: Floats
    ) -> tuple[Floats, Floats]:
        """The share that takes a life annuity, and the claim of each. `annuity` is the price of 1."""
        raise NotImplementedError

    def parts(self) -> Iterator[tuple[str, float, Self]]:
        """Groups of its policies that behave alike: the name, share and contract of each."""
        yield "", 1.0, self

    def exercised_early(self, date: ContractDate) -> Self:
        """The contract of a policyholder who takes the benefit from this date, or as soon as allowed."""
        return self

    def charge_at(self, policy_year: int, moneyness: Floats) -> Floats | float:
        """The share of the account that a lapse leaves to the insurer; a bonus makes it negative."""
        scheduled, levels = self.surrender_charge(policy_year), self.surrender_by_moneyness
        if not levels:
            return scheduled
        charges = [min(level.factor * scheduled, 1.0) - level.bonus for level in levels]
        return np.asarray(np.interp(moneyness, [level.moneyness for level in levels], charges))

    def surrender_charge(self, policy_year: int) -> float:
        return self.surrender_charges[policy_year] if policy_year < len(self.surrender_charges) else 0.0

    @property
    def charge_years(self) -> int:
        """Policy years up to the last one with a surrender charge."""
        return max((year + 1 for year, charge in enumerate(self.surrender_charges) if charge), default=0)

    @property
    def remaining_term(self) -> float:
        return self.dates()[-1].time

    def dates(self) -> tuple[ContractDate, ...]:
        """The contract dates still to come. One that falls today has already passed."""
        return _dates(self.events_per_year, self.term, self.years_in_force)

    @model_validator(mode="before")
    @classmethod
    def _a_death_base_is_a_death_benefit(cls, keys: Any) -> Any:
        given = isinstance(keys, dict) and keys.get("death_base") is not None
        return {"death_benefit": True, **keys} if given else keys

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        levels = [level.moneyness for level in self.surrender_by_moneyness]
        check_rising("surrender_by_moneyness", "moneyness", levels)
        if self.death_base is not None and not self.death_benefit:
            raise ValueError("death_base is given, and death_benefit is false. Remove one of them")
        if (self.death_base or 0.0) > MOST_COVER * self.benefit_base:
            raise ValueError(
                f"death_base is over {MOST_COVER} times benefit_base. Give both as amounts per policy"
            )
        return self

    @model_validator(mode="after")
    def _check_term(self) -> Self:
        periods = self.term * self.events_per_year
        if abs(periods - round(periods)) > 1e-6:
            raise ValueError(
                f"term {self.term:g} is not a whole number of periods of 1/{self.events_per_year} year. "
                "Change term or events_per_year"
            )
        if not self.dates():
            raise ValueError(
                f"years_in_force {self.years_in_force:g} is not below term {self.term:g}. "
                "Count term from issue"
            )
        return self
