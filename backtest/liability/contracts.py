"""What all guarantees share, and what happens to one policy on a contract date."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import SerializerFunctionWrapHandler, StrictBool, model_serializer, model_validator

from market_data.base.arrays import SAME_TIME, Floats
from market_data.base.settings import AS_BY_NAME, ByName, Settings, Share, positive, within
from market_data.pricing.indices import CASH
from market_data.pricing.market import MAIN

MOST_STATE_RATIO = 5
"""The highest rider state, as a multiple of the benefit base."""


@dataclass(frozen=True)
class Averaged:
    """Marks a key of which a grouped cohort takes its policies' mean. Policies that differ in an unmarked
    key never share a cohort.
    """

    step: float | None
    """Differences of this size, in any two keys, bend the value about equally."""
    by: Literal["benefit_base", "account", "rider_fee_on"] = "benefit_base"
    """The amount that weights the mean, or the key that names it."""


IN_YEARS = "in years"
"""Marks an age or a time from issue. A grouped cohort keeps its policies' mean time still to go."""


class Fund(Settings):
    """How the policyholder's fund follows the indices. The rest of it earns the short rate."""

    beta: Annotated[float, within(0, 2), Averaged(None, "account")] = 1.0
    """Exposure to the main index, for a fund without a `mix`."""
    tracking_error: Annotated[float, within(0, 0.5), Averaged(0.1, "account")] = 0.0
    """Yearly volatility of the fund's return that no index explains."""
    mix: Annotated[dict[str, Share], AS_BY_NAME] | None = None
    """Constant weights by name: "index" for the main index, and those of `[market.indices]`."""

    @property
    def weights(self) -> Mapping[str, float]:
        return ByName({MAIN: self.beta}) if self.mix is None else self.mix

    @model_serializer(mode="wrap")
    def _as_written(self, usual: SerializerFunctionWrapHandler) -> Any:
        """Beside a mix, the default beta of 1 would be untrue."""
        return {key: given for key, given in usual(self).items() if key != "beta" or self.mix is None}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.mix is None:
            return self
        if self.beta != 1:
            raise ValueError("its beta follows from its mix. Remove beta, or mix")
        if CASH in self.mix:
            raise ValueError(f'what the mix leaves over is held in cash. Remove "{CASH}" from it')
        if (total := sum(self.mix.values())) > 1 + 1e-6:
            raise ValueError(f"the weights of mix add up to {total:g}. Lower them to 1 at most")
        return self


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


class Amounts(NamedTuple):
    """All that a policy carries from one date to the next, in money. The arrays broadcast together."""

    account: Floats
    benefit_base: Floats
    rider_state: Floats | None = None
    """The further amount that `Contract.state_key` names, if the contract has one."""

    @property
    def moneyness(self) -> Floats:
        return self.account / self.benefit_base

    @property
    def state_ratio(self) -> Floats:
        """The rider state over the benefit base; 0 without one."""
        return (0.0 if self.rider_state is None else self.rider_state) / self.benefit_base

    def map(self, change: Callable[[Floats], Floats]) -> "Amounts":
        return Amounts._make(None if amount is None else change(amount) for amount in self)

    def scaled(self, factor: Floats | float) -> "Amounts":
        return self.map(lambda amount: factor * amount)

    def grown(self, growth: Floats | float) -> "Amounts":
        """After the fund has grown by this factor."""
        return Amounts(self.account * growth, *self[1:])

    def at_moneyness(self, moneyness: Floats) -> "Amounts":
        """Per unit of base, as (model points, levels), if each account stood at each of these levels."""
        ones = np.ones((len(self.account), len(moneyness)))
        unit = self.map(lambda amount: (amount / self.benefit_base)[:, None] * ones)
        return unit._replace(account=moneyness * ones)


class CashFlows(NamedTuple):
    """What a number of policies pay and are paid on one contract date."""

    fees: Floats | float
    surrender_charges: Floats
    benefits: Floats
    staying: Floats
    """The number in force afterwards."""


class Payments(NamedTuple):
    """The cash of an `Outcome`. Paths, the grid and the grouping's proxy all book a date through it."""

    fee: Floats | float
    death_claim: Floats
    surrender_charge: Floats | float
    claim: Floats | float

    def book(self, in_force: Floats | float, deaths: Floats | float, lapses: Floats) -> CashFlows:
        """All pay the fee. Of these numbers of policies, only those that stay get the claim."""
        staying = in_force - deaths - lapses
        benefits = deaths * self.death_claim + staying * self.claim
        return CashFlows(in_force * self.fee, lapses * self.surrender_charge, benefits, staying)

    def liability(self, dying: Floats | float, lapsing: Floats, after: Floats) -> Floats:
        """The same backwards: per policy before the date, from that `after` it. `lapsing` is of survivors."""
        others = dying * self.death_claim - self.fee - (1 - dying) * lapsing * self.surrender_charge
        return (self.claim + after) * ((1 - dying) * (1 - lapsing)) + others

    def released_by_lapse(self, after: Floats) -> Floats:
        """The insurer's gain if one more policy lapses, whose liability would be `after` the date."""
        return self.claim + after + self.surrender_charge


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
    rider_state: Floats | None = None
    state_ratio: Floats | float = 0.0
    """The rider state over the benefit base, when the lapse decision is taken."""

    @property
    def amounts(self) -> Amounts:
        """Those of a policy that stays."""
        return Amounts(self.account, self.benefit_base, self.rider_state)

    @property
    def payments(self) -> Payments:
        return Payments(self.fee, self.death_claim, self.surrender_charge, self.claim)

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
    state_key: ClassVar[str] = "death_base"
    """The key, and the in-force column, of the rider state: one amount beside the account and the base."""

    account: Annotated[float, within(0, 1e15)]
    """Account value today, per policy."""
    benefit_base: Annotated[float, positive()]
    """Guaranteed amount today, per policy."""
    term: Annotated[float, positive(100), IN_YEARS]
    """Years from issue to the last contract date."""
    years_in_force: Annotated[float, within(0, 100), IN_YEARS] = 0.0
    """Years since issue."""
    age: Annotated[Annotated[float, within(0, 120)] | None, IN_YEARS] = None
    """Age at issue; needed with `[mortality]`."""
    policies: Annotated[float, positive(1e9)] = 1.0
    """Policies in force; results are for all of them together."""
    events_per_year: Annotated[int, within(1, 52)] = 1
    """Contract dates a year."""
    rider_fee: Annotated[float, within(0, 0.1), Averaged(0.005, "rider_fee_on")] = 0.0
    """Yearly fee for the guarantee: its income."""
    rider_fee_on: Literal["account", "benefit_base"] = "account"
    """What the rider fee is a share of."""
    account_fee: Annotated[float, within(0, 0.1), Averaged(0.01, "account")] = 0.0
    """Yearly fund and administration fees: no income of the guarantee."""
    surrender_charges: tuple[Share, ...] = ()
    """Share of the account kept on a lapse, by policy year."""
    surrender_by_moneyness: tuple[SurrenderTerms, ...] = ()
    """Changes the charge with moneyness: linear between these levels, and flat outside them."""
    death_benefit: StrictBool = False
    """Whether a death pays the base less the account."""
    death_base: Annotated[float, within(0, 1e15)] | None = None
    """The death benefit's own base today. Withdrawals reduce it in proportion to the account."""
    rollup: Annotated[float, within(0, 0.2), Averaged(0.015)] = 0.0
    """Growth of the base on each anniversary."""
    rollup_type: Literal["compound", "simple"] = "compound"
    """A simple roll-up adds the same amount each year, until a ratchet raises it in proportion."""
    rollup_years: Annotated[Annotated[int, within(0, 100)] | None, IN_YEARS] = None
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

    def move_state(self, date: ContractDate, before: Amounts, outcome: Outcome) -> Outcome:
        """The outcome of `on_date` for policies with a rider state, which here is the death benefit's base.

        A state may change the claim and the death claim. Its ratio to the benefit base must never rise.
        """
        assert before.rider_state is not None
        after_fees = outcome.moneyness * before.benefit_base
        death_base = before.rider_state * (after_fees > 0)
        kept = np.minimum(outcome.account, after_fees) / np.maximum(after_fees, 1e-300)
        return replace(
            outcome,
            death_claim=np.maximum(death_base - after_fees, 0.0),
            rider_state=death_base * kept,
            state_ratio=death_base / before.benefit_base,
        )

    def state_slices(self, count: int) -> Floats:
        """The state's ratios to the base that a grid solves for, from 0 to 1 times a cohort's highest."""
        return np.linspace(0, 1, count) ** 1.3

    def outcome(self, date: ContractDate, before: Amounts) -> Outcome:
        """All the rules that do not read the market."""
        outcome = self.on_date(date, before.account, before.benefit_base)
        return outcome if before.rider_state is None else self.move_state(date, before, outcome)

    @property
    def has_state(self) -> bool:
        return getattr(self, self.state_key) is not None

    @property
    def amount_keys(self) -> tuple[str, ...]:
        """The keys that hold its `Amounts`, in their order."""
        return ("account", "benefit_base", *[self.state_key] * self.has_state)

    def named(self, amounts: Amounts) -> dict[str, Floats]:
        """By the keys that hold them."""
        return dict(zip(self.amount_keys, (each for each in amounts if each is not None), strict=True))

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
    def least_deduction(self) -> float:
        """The smallest share of the base that a date takes from the account; 1 if none does."""
        fee = self.rider_fee / self.events_per_year * (self.rider_fee_on == "benefit_base")
        return min((share for share in (fee, *map(self.withdrawal, self.dates())) if share > 0), default=1.0)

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
        if self.death_base is not None and self.state_key != "death_base":
            raise ValueError(f"a rider has one state, and this one's is {self.state_key}. Remove death_base")
        if not 0 <= (getattr(self, self.state_key) or 0.0) <= MOST_STATE_RATIO * self.benefit_base:
            raise ValueError(
                f"{self.state_key} is negative or over {MOST_STATE_RATIO} times benefit_base. Give both as "
                "amounts per policy"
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
