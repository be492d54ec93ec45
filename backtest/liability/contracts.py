"""The guarantees, and what happens to one policy on a contract date."""

import math
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, StrictBool, model_validator

from market_data.base.arrays import SAME_TIME, Floats
from market_data.base.settings import Settings, Share, kinds, positive, within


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

    @property
    def positive_moneyness(self) -> Floats:
        """What lapse models are shown, as they take logarithms. Empty accounts are exempted afterwards."""
        return np.maximum(self.moneyness, 1e-12)


class Contract(Settings):
    """What all guarantees share. A rider overrides `withdrawal` or `maturity_guarantee`."""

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
    death_benefit: StrictBool = False
    """Whether a death pays the base less the account."""
    rollup: Annotated[float, within(0, 0.2)] = 0.0
    """Growth of the base on each anniversary."""
    ratchet: StrictBool = False
    """Whether the base rises to the account on each anniversary."""
    fund: Fund = Fund()
    """The fund as it is valued and hedged."""

    def on_date(self, date: ContractDate, account: Floats, base: Floats) -> Outcome:
        """The contract's rules, in their order, for policies with these accounts and bases."""
        account = account * math.exp(-self.account_fee * date.period)
        charged_on = account if self.rider_fee_on == "account" else base
        fee = np.minimum(account, self.rider_fee * date.period * charged_on)
        account = account - fee

        death_claim = np.maximum(base - account, 0.0) * self.death_benefit
        moneyness = account / base
        surrender_charge = self.surrender_charge(date.policy_year) * account

        withdrawal = self.withdrawal(date) * base
        claim = np.maximum(withdrawal - account, 0.0)
        account = np.maximum(account - withdrawal, 0.0)

        if date.anniversary:
            base = base * (1 + self.rollup)
            if self.ratchet:
                base = np.maximum(base, account)
        if date.last:
            claim = claim + np.maximum(self.maturity_guarantee() * base - account, 0.0)
        return Outcome(fee, death_claim, moneyness, surrender_charge, claim, account, base)

    def withdrawal(self, date: ContractDate) -> float:
        """The share of the base that is withdrawn on this date."""
        return 0.0

    def maturity_guarantee(self) -> float:
        """The share of the base that the account is made up to on the last date."""
        return 0.0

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
        per_year = self.events_per_year
        last = round(self.term * per_year)
        first = math.floor((self.years_in_force + SAME_TIME) * per_year) + 1
        return tuple(
            ContractDate(
                number=number,
                time=number / per_year - self.years_in_force,
                period=1 / per_year,
                policy_year=(number - 1) // per_year,
                anniversary=number % per_year == 0,
                last=number == last,
            )
            for number in range(first, last + 1)
        )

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


class GMAB(Contract):
    """Accumulation benefit: the account is made up to the base on the last date."""

    type: Literal["gmab"] = "gmab"

    def maturity_guarantee(self) -> float:
        return 1.0


class GMDB(Contract):
    """Death benefit alone."""

    needs_mortality: ClassVar[bool] = True

    type: Literal["gmdb"] = "gmdb"
    death_benefit: Literal[True] = True


class _Withdrawals(Contract):
    withdrawal_rate: Annotated[float, positive(0.5)]
    """Share of the base withdrawn each year."""
    deferral: Annotated[float, within(0, 100)] = 0.0
    """Years from issue without withdrawals."""

    def withdrawal(self, date: ContractDate) -> float:
        return self.withdrawal_rate * date.period if date.duration > self.deferral + SAME_TIME else 0.0


class GMWB(_Withdrawals):
    """Withdrawals until the term ends, paid by the guarantee once the account is empty."""

    type: Literal["gmwb"] = "gmwb"
    final_balance: Share = 0.0
    """Share of the base still guaranteed after the last withdrawal, settled on the last date."""

    def maturity_guarantee(self) -> float:
        return self.final_balance


class GLWB(_Withdrawals):
    """Withdrawals for life; the term should reach the end of the mortality table."""

    needs_mortality: ClassVar[bool] = True

    type: Literal["glwb"] = "glwb"


AnyContract = Annotated[GMAB | GMDB | GMWB | GLWB, Field(discriminator="type")]

RIDERS: dict[str, type[Contract]] = kinds(AnyContract, "type")
"""By the `type` that a study or an in-force file gives."""
