"""The built-in guarantees."""

import math
from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, StrictBool, model_validator

from backtest.liability.contracts import IN_YEARS, Averaged, Contract, ContractDate, check_rising
from market_data.base.arrays import SAME_TIME, Floats
from market_data.base.settings import Settings, Share, kinds, positive, within

Years = Annotated[float, within(0, 100)]


class GMAB(Contract):
    """Accumulation benefit: the account is made up to the base on the last date."""

    type: Literal["gmab"] = "gmab"
    renewals: Annotated[tuple[Years, ...], IN_YEARS] = ()
    """Earlier years from issue at which the account is made up, and the base then steps up to it."""

    def maturity_guarantee(self) -> float:
        return 1.0

    def renews(self, date: ContractDate) -> bool:
        return any(abs(date.duration - years) < 1e-6 for years in self.renewals)

    @model_validator(mode="after")
    def _check_renewals(self) -> Self:
        check_rising("renewals", "years", self.renewals)
        for years in self.renewals:
            periods = years * self.events_per_year
            if not 0 < years < self.term or abs(periods - round(periods)) > 1e-6:
                raise ValueError(
                    f"the renewal at {years:g} years is not a contract date before the term, {self.term:g}. "
                    "Count renewals from issue, and let term run to the end of the last one"
                )
        return self


class GMDB(Contract):
    """Death benefit alone."""

    needs_mortality: ClassVar[bool] = True

    type: Literal["gmdb"] = "gmdb"
    death_benefit: Literal[True] = True

    @model_validator(mode="after")
    def _check_one_base(self) -> Self:
        if self.death_base is not None:
            raise ValueError("a gmdb pays on its benefit_base. Remove death_base")
        return self


class AgeBand(Settings):
    """The withdrawal rate of those who start at this age or later."""

    age: Annotated[float, within(0, 120)]
    """The lowest age of the band."""
    rate: Annotated[float, positive(0.5)]
    """Share of the base withdrawn each year."""


class Start(Settings):
    """Policyholders who start to withdraw together."""

    deferral: Years
    """Years from issue without withdrawals."""
    share: Annotated[float, positive(1)]
    """Their share of the policies."""


class _Withdrawals(Contract):
    withdrawal_rate: Annotated[Annotated[float, positive(0.5)] | None, Averaged(0.01)] = None
    """Share of the base withdrawn each year."""
    withdrawal_rates: tuple[AgeBand, ...] = ()
    """In its place, rates by the age at which withdrawals start."""
    deferral: Annotated[Years, IN_YEARS] = 0.0
    """Years from issue without withdrawals."""
    starts: tuple[Start, ...] = ()
    """In its place, a mix of start dates that policyholders choose. The rest never withdraw."""
    utilisation: Annotated[float, within(0, 1), Averaged(0.2)] = 1.0
    """Share of the allowed withdrawal that is taken while the account lasts. After that all of it is."""
    rollup_stops_at_withdrawal: StrictBool = False
    """Whether the roll-up ends when withdrawals start."""

    @property
    def start(self) -> float:
        """Years from issue without withdrawals, in one of `parts`."""
        return self.starts[0].deferral if self.starts else self.deferral

    def withdrawal(self, date: ContractDate) -> float:
        started = date.duration > self.start + SAME_TIME
        return self._rate() * date.period * started

    def withdrawn(self, date: ContractDate, account: Floats) -> Floats | float:
        allowed = self.withdrawal(date)
        if np.all(self.utilisation == 1):
            return allowed
        return np.where(account > 0, self.utilisation * allowed, allowed)

    def growth(self, anniversary: int) -> float:
        running = anniversary < self.start + SAME_TIME if self.rollup_stops_at_withdrawal else True
        return 1 + (super().growth(anniversary) - 1) * running

    def parts(self) -> Iterator[tuple[str, float, Self]]:
        if not self.starts:
            yield from super().parts()
            return
        for start in self.starts:
            yield f"start after {start.deferral:g} years", start.share, self._starting(start.deferral)
        if (rest := 1 - sum(start.share for start in self.starts)) > 1e-9:
            yield "no withdrawals", rest, self._starting(self.term)

    def exercised_early(self, date: ContractDate) -> Self:
        if not self.starts:
            return self
        too_young = self.withdrawal_rates[0].age - (self.age or 0.0) if self.withdrawal_rates else 0.0
        return self._starting(min(self.start, max(date.duration - date.period, too_young)))

    def _starting(self, deferral: float) -> Self:
        return self.model_copy(update={"starts": (Start(deferral=deferral, share=1.0),)})

    def _rate(self) -> float:
        if self.withdrawal_rate is not None:
            return self.withdrawal_rate
        age = (self.age or 0.0) + self.start + SAME_TIME
        return next((band.rate for band in reversed(self.withdrawal_rates) if band.age < age), 0.0)

    @model_validator(mode="after")
    def _check_withdrawals(self) -> Self:
        if (self.withdrawal_rate is None) == (not self.withdrawal_rates):
            raise ValueError("it needs exactly one of withdrawal_rate and withdrawal_rates. Give one of them")
        if self.starts and self.deferral:
            raise ValueError("deferral and starts both say when withdrawals start. Remove one of them")
        check_rising("starts", "deferral", sorted(start.deferral for start in self.starts))
        if (total := sum(start.share for start in self.starts)) > 1 + 1e-9:
            raise ValueError(f"the shares of starts add up to {total:g}. Make them add up to at most 1")
        if not self.withdrawal_rates:
            return self
        check_rising("withdrawal_rates", "age", [band.age for band in self.withdrawal_rates])
        if self.age is None:
            raise ValueError("withdrawal_rates are by age, and age is missing. Give the age at issue")
        youngest = self.age + min((start.deferral for start in self.starts), default=self.deferral)
        if youngest < self.withdrawal_rates[0].age - SAME_TIME:
            raise ValueError(
                f"withdrawals start at age {youngest:g}, and withdrawal_rates begin at "
                f"{self.withdrawal_rates[0].age:g}. Add a band for that age, or start later"
            )
        return self


class GMWB(_Withdrawals):
    """Withdrawals until the term ends, paid by the guarantee once the account is empty."""

    type: Literal["gmwb"] = "gmwb"
    final_balance: Annotated[Share, Averaged(0.3)] = 0.0
    """Share of the base still guaranteed after the last withdrawal, settled on the last date."""

    def maturity_guarantee(self) -> float:
        return self.final_balance


class GLWB(_Withdrawals):
    """Withdrawals for life; the term should reach the end of the mortality table."""

    needs_mortality: ClassVar[bool] = True

    type: Literal["glwb"] = "glwb"


class ExerciseRate(Settings):
    """How many annuitise at one level of moneyness."""

    moneyness: Annotated[float, positive(10)]
    """Account over the market value of the guaranteed income."""
    rate: Share
    """The share that annuitises on an anniversary."""


class GMIB(Contract):
    """Income benefit: the base buys a life annuity at a guaranteed rate, on the last date or in a window."""

    needs_mortality: ClassVar[bool] = True

    type: Literal["gmib"] = "gmib"
    income_rate: Annotated[float, positive(0.5), Averaged(0.015)]
    """Yearly income for life, as a share of the base."""
    exercise_from: Annotated[Years | None, IN_YEARS] = None
    """Years from issue to the first anniversary of the window; by default there is only the last date."""
    exercise_rates: tuple[ExerciseRate, ...] = ()
    """For the window: linear between these levels, and flat outside them."""

    def annuitises(self, date: ContractDate) -> bool:
        opens = math.inf if self.exercise_from is None else self.exercise_from
        return date.last or (date.anniversary and date.duration > opens - SAME_TIME)

    def exercise(
        self, date: ContractDate, account: Floats, base: Floats, annuity: Floats
    ) -> tuple[Floats, Floats]:
        income = base * self.income_rate * annuity
        claim = np.maximum(income - account, 0.0)
        if date.last:
            return np.ones_like(claim), claim
        levels, rates = zip(*((level.moneyness, level.rate) for level in self.exercise_rates), strict=True)
        return np.asarray(np.interp(account / income, levels, rates)), claim

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if (self.exercise_from is None) != (not self.exercise_rates):
            raise ValueError("a window needs both exercise_from and exercise_rates. Give both, or neither")
        check_rising("exercise_rates", "moneyness", [level.moneyness for level in self.exercise_rates])
        if self.exercise_from is not None and (self.term % 1 or self.exercise_from >= self.term):
            raise ValueError(
                f"a window from {self.exercise_from:g} to {self.term:g} years must end on a later "
                "anniversary. Let term run to the end of the window"
            )
        return self


AnyContract = Annotated[GMAB | GMDB | GMWB | GLWB | GMIB, Field(discriminator="type")]

RIDERS: dict[str, type[Contract]] = kinds(AnyContract, "type")
"""By the `type` that a study or an in-force file gives."""
