"""Lapse models. A new one is a subclass of `Lapse` with a `model_rate`, listed in `AnyLapse`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo, field_validator, model_validator

from backtest.base.user_code import USER_FAULTS, UserCode, describe, label
from backtest.liability import vm21
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import ContractDate
from backtest.liability.mortality import AnyMortality
from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.base.settings import Settings, Share, positive, within
from market_data.pricing.fitted import FittedModel

Basis = Literal["no_lapse", "static", "dynamic"]
BASES: tuple[Basis, ...] = ("no_lapse", "static", "dynamic")

_ROUNDING = 1e-9


def _is_positive(margin: Floats) -> Floats:
    return (margin > 0).astype(np.float64)


def cell_share(margin: Floats, axis: int = -3) -> Floats:
    """The share of each moneyness cell in which `margin` is positive, so that a jump lands where it lies."""
    change = np.maximum(np.abs(np.gradient(margin, axis=axis)), 1e-100)
    share = np.clip(0.5 + margin / change, 0.0, 1.0)
    # Where a ratchet bends the margin flat, its slope would show a crossing that is not there.
    positive = np.moveaxis(margin > 0, axis, 0)
    changes, crossed = positive[1:] != positive[:-1], np.ones_like(positive)
    crossed[1:-1] = changes[1:] | changes[:-1]
    return np.where(np.moveaxis(crossed, 0, axis), share, margin > 0)


@dataclass(frozen=True, slots=True)
class LapseState:
    """What a policyholder knows on a contract date. The arrays broadcast against each other."""

    date: ContractDate
    charge_years: int
    moneyness: Floats
    """Account over base, after fees; positive."""
    variance: Floats
    rate: Floats
    worth: Floats | float = 0.0
    """Per unit of base, the liability for a policy that stays, under `Lapse.decides_on()`."""
    surrender_charge: Floats | float = 0.0
    """Per unit of base."""
    switch: Callable[[Floats], Floats] = _is_positive
    """1 where its argument is positive, else 0. The grid passes one that averages over each cell."""
    charge_rate: Floats | float = 0.0
    """The surrender charge as a share of the account; negative for a bonus."""
    state_ratio: Floats | float = 0.0
    """The rider state over the benefit base, where there is one."""
    cohort: Cohort | None = None

    def below(self, level: Floats, edge: float) -> Floats:
        """1 where `level` is below the edge. A level on it, to within rounding, counts as above."""
        return self.switch(edge - _ROUNDING - level)


class Lapse(Settings):
    """What all lapse models share."""

    base: tuple[Share, ...] = Field(min_length=1)
    """Static annual rate: a number, or a list by policy year whose last entry continues."""
    shock_lapse: Share | None = None
    """Static annual rate in the policy year after surrender charges end."""
    rationality: Share = 1.0
    """Weight of the model's rate against the static rate."""
    level: Annotated[float, within(0, 10)] = 1.0
    """Multiplies the static and the dynamic rate."""
    steepness: Annotated[float, within(0, 10)] = 1.0
    """The model sees account over base raised to this power."""
    last_date_rate: Share = 0.0
    """Flat annual rate on the last date, when otherwise nobody lapses. `level` does not scale it."""
    in_the_money_rate: Share | None = None
    """The most that lapse in a year while the account is below the base, on the dynamic basis."""

    reads_base: ClassVar[bool] = False
    """Whether `model_rate` moves with `base`."""
    cacheable: ClassVar[bool] = True
    """Whether the settings alone decide the rates, so that surfaces may be kept on disk."""

    @field_validator("base", mode="before")
    @classmethod
    def _one_rate_for_all_years(cls, base: Any) -> Any:
        return base if isinstance(base, list | tuple) else (base,)

    def model_rate(self, state: LapseState) -> Floats | float:
        """The annual rate of fully rational policyholders."""
        raise NotImplementedError

    def decides_on(self) -> "Lapse | None":
        """The lapse model whose valuation fills `LapseState.worth`, if this one reads it."""
        return None

    def share(self, state: LapseState) -> Floats:
        """The share of survivors that leaves on the date. Callers exempt empty accounts."""
        return period_share(self.annual_rate(state), state.date)

    def annual_rate(self, state: LapseState) -> Floats:
        if state.date.last:
            return np.asarray(self.last_date_rate)
        static = self.static_rate(state)
        seen = state if self.steepness == 1 else replace(state, moneyness=state.moneyness**self.steepness)
        blended = (1 - self.rationality) * static + self.rationality * self.model_rate(seen)
        rate = np.asarray(np.clip(self.level * blended, 0.0, 1.0))
        if self.in_the_money_rate is None:
            return rate
        return rate - np.maximum(rate - self.in_the_money_rate, 0.0) * state.below(state.moneyness, 1.0)

    def static_rate(self, state: LapseState) -> float:
        if self.shock_lapse is not None and state.date.policy_year == state.charge_years > 0:
            return self.shock_lapse
        return self._ordinary_rate(state)

    def _ordinary_rate(self, state: LapseState) -> float:
        return self.base[min(state.date.policy_year, len(self.base) - 1)]

    def _shock_excess(self, state: LapseState) -> float:
        return self.static_rate(state) - self._ordinary_rate(state)

    def scaled(self, factor: float) -> "Lapse":
        """With every rate multiplied by this."""
        rates = {key: getattr(self, key) for key in ("in_the_money_rate", "last_date_rate")}
        scaled = {key: rate and min(factor * rate, 1.0) for key, rate in rates.items()}
        return self.model_copy(update={"level": factor * self.level, **scaled})

    def on(self, basis: Basis) -> "Lapse":
        """The lapse model that a valuation basis stands for."""
        if basis == "no_lapse":
            return NO_LAPSE
        responds = self.rationality > 0 and not isinstance(self, Static)
        if basis == "dynamic" and (responds or self.in_the_money_rate is not None):
            return self
        return Static(
            base=self.base, shock_lapse=self.shock_lapse, level=self.level, last_date_rate=self.last_date_rate
        )


def period_share(annual_rate: Floats, date: ContractDate) -> Floats:
    """The share that leaves in what is left of the period, at a constant force."""
    return 1 - (1 - annual_rate) ** date.exposure


class Static(Lapse):
    """The base rate, whatever the market does."""

    reads_base: ClassVar[bool] = True

    model: Literal["static"] = "static"

    def model_rate(self, state: LapseState) -> float:
        return self.static_rate(state)


NO_LAPSE = Static(base=(0.0,))


class Logistic(Lapse):
    """floor + (cap - floor) / (1 + exp(-z)), z linear in log moneyness, rate and variance."""

    model: Literal["logistic"] = "logistic"
    floor: Share
    """Annual rate deep in the money."""
    cap: Share
    """Annual rate far out of the money."""
    slope: Annotated[float, within(-100, 100)]
    """Slope of z in ln(account / base)."""
    midpoint: Annotated[float, within(0.05, 20)] = 1.0
    """The account over base that adds nothing to z."""
    rate_slope: Annotated[float, within(-200, 200)] = 0.0
    """Slope of z in the short rate."""
    rate_pivot: Annotated[float, within(0, 0.3)] = 0.0
    """The short rate that adds nothing to z."""
    variance_slope: Annotated[float, within(-100, 100)] = 0.0
    """Slope of z in variance."""
    variance_pivot: Share = 0.0
    """The variance that adds nothing to z."""
    charge_slope: Annotated[float, within(-200, 0)] = 0.0
    """Slope of z in the surrender charge less any bonus, as a share of the account."""

    def model_rate(self, state: LapseState) -> Floats:
        z = self.slope * np.log(state.moneyness / self.midpoint)
        if self.charge_slope:
            z = z + self.charge_slope * state.charge_rate
        if self.rate_slope:
            z = z + self.rate_slope * (state.rate - self.rate_pivot)
        if self.variance_slope:
            z = z + self.variance_slope * (state.variance - self.variance_pivot)
        logistic = 1 / (1 + np.exp(np.minimum(-z, 700.0)))
        return self.floor + self._shock_excess(state) + (self.cap - self.floor) * logistic

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.floor > self.cap:
            raise ValueError(f"floor {self.floor:g} is above cap {self.cap:g}. Swap them")
        return self


class Academy(Lapse):
    """base x min(u, max(l, 1 - m (base / account - d))), the American Academy of Actuaries' form."""

    reads_base: ClassVar[bool] = True

    model: Literal["aaa"] = "aaa"
    u: Annotated[float, within(0, 10)] = 1.0
    """Highest multiplier."""
    l: Annotated[float, within(0, 10)] = 0.5  # noqa: E741 (the Academy's own letter)
    """Lowest multiplier."""
    m: Annotated[float, within(0, 20)] = 1.25
    """Fall in the multiplier per unit of benefit base over account."""
    d: Annotated[float, within(0, 5)] = 1.1
    """Benefit base over account at which the multiplier is 1."""

    def model_rate(self, state: LapseState) -> Floats:
        multiplier = np.clip(1 - self.m * (1 / state.moneyness - self.d), self.l, self.u)
        return self.static_rate(state) * multiplier

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.l > self.u:
            raise ValueError(f"l {self.l:g} is above u {self.u:g}. Swap them")
        return self


def _by_band(edges: Sequence[float], rates: Sequence[float], level: Floats, state: LapseState) -> Floats:
    rate = np.full(np.shape(level), rates[0])
    for edge, (below, above) in zip(edges, pairwise(rates), strict=True):
        rate += (above - below) * (1 - state.below(level, edge))
    return rate


class Banded(Lapse):
    """A table of annual rates by moneyness band and phase."""

    model: Literal["table"] = "table"
    bands: tuple[Annotated[float, positive(10)], ...]
    """Rising edges of account over base; each phase lists one rate more than there are edges."""
    during_charges: tuple[Share, ...] | None = None
    """Rates while surrender charges apply; `later` if left out."""
    year_after_charges: tuple[Share, ...] | None = None
    """Rates in the policy year after they end; `later` if left out."""
    later: tuple[Share, ...]
    """Rates after that, and throughout a contract without charges."""

    def model_rate(self, state: LapseState) -> Floats:
        rates = self.later
        if state.date.policy_year < state.charge_years:
            rates = self.during_charges or rates
        elif state.date.policy_year == state.charge_years > 0:
            rates = self.year_after_charges or rates
        return _by_band(self.bands, rates, state.moneyness, state)

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if any(low >= high for low, high in pairwise(self.bands)):
            raise ValueError("bands must rise. List each edge once, lowest first")
        for phase in ("during_charges", "year_after_charges", "later"):
            rates = getattr(self, phase)
            if rates is not None and len(rates) != len(self.bands) + 1:
                raise ValueError(f"{phase} has {len(rates)} rates. Give {len(self.bands) + 1}, one per band")
        return self


class VM21(Lapse):
    """The prescribed rates of VM-21's Standard Projection, in the 2026 edition."""

    model: Literal["vm21"] = "vm21"
    ten_year_yield: Annotated[float, within(-0.02, 0.2)] | None = None
    """The Treasury yield of the valuation date, which discounts the GAPV; by default the study's."""
    female_share: Share = 0.0
    """The weight of women's mortality in the GAPV, unless an in-force file gives the sex."""
    mortality: AnyMortality | None = None
    """For the GAPV; by default 2012 IAM Basic improved to 2017, which needs the `mortality` extra."""

    @property
    def cacheable(self) -> bool:  # type: ignore[override]
        return self.mortality is None

    def model_rate(self, state: LapseState) -> Floats:
        cohort, date = state.cohort, state.date
        assert cohort is not None
        assert self.ten_year_yield is not None
        female = self.female_share if cohort.female is None else cohort.female
        benefits = vm21.benefits(cohort.contract, date, self.ten_year_yield, self.mortality, female)
        rates = vm21.phase_rates(date.policy_year, state.charge_years)
        lowest = np.full(np.shape(state.moneyness), rates[0])
        for benefit in benefits:
            in_the_money = benefit.weight * benefit.gapv(state.moneyness, state.state_ratio) / state.moneyness
            rate = _by_band(vm21.BANDS, rates, in_the_money, state)
            lowest = np.minimum(lowest, benefit.multiplier * rate)
        return lowest


class OptionValue(Lapse):
    """One rate while the guarantee, held to the end, is worth more than its fees; another while not."""

    model: Literal["option_value"] = "option_value"
    low: Share
    """Annual rate while the guarantee is worth its fees."""
    high: Share
    """Annual rate while it is not."""
    hurdle: Annotated[float, within(-1, 1)] = 0.0
    """Fees still to be paid outside the policy, as a share of the base."""

    def decides_on(self) -> Lapse:
        return NO_LAPSE

    def model_rate(self, state: LapseState) -> Floats:
        worth_keeping = state.switch(np.asarray(state.worth - self.hurdle))
        return self.high + self._shock_excess(state) + (self.low - self.high) * worth_keeping


class Optimal(Lapse):
    """Everyone lapses exactly when that raises the liability: the insurer's worst case."""

    model: Literal["optimal"] = "optimal"

    def decides_on(self) -> Lapse:
        return self

    def model_rate(self, state: LapseState) -> Floats:
        # The value is continuous across this boundary, so there is no jump to average over.
        return _is_positive(np.asarray(-state.surrender_charge - state.worth))


def _function(given: Any, info: ValidationInfo) -> Any:
    if isinstance(given, str):
        return UserCode.read(given, info)
    if isinstance(given, UserCode) or callable(given):
        return given
    raise ValueError('give a function, as "file.py:name"')


class Custom(Lapse):
    """A user's function of time, moneyness, variance and rate."""

    cacheable: ClassVar[bool] = False

    model: Literal["custom"] = "custom"
    function: Annotated[Any, PlainValidator(_function), PlainSerializer(label, when_used="json")]
    """As "file.py:name": takes years since issue, account over base, variance and rate; gives the rate."""

    def model_rate(self, state: LapseState) -> Floats:
        function = self.function.load() if isinstance(self.function, UserCode) else self.function
        arrays = np.broadcast_arrays(state.moneyness, state.variance, state.rate)
        subject = f"The lapse function {label(self.function)}"
        try:
            given = function(state.date.duration, *(array.copy() for array in arrays))
            rate = np.broadcast_to(np.asarray(given, dtype=np.float64), arrays[0].shape)
        except USER_FAULTS as error:
            raise InputError(
                f"{subject} failed: {describe(error)}. It takes (time, moneyness, variance, rate), "
                "the last three as arrays, and returns annual rates of their shape."
            ) from error
        wrong = ~((rate >= 0) & (rate <= 1))
        if wrong.any():
            raise InputError(
                f"{subject} returned {rate[wrong][0]:g} at moneyness {arrays[0][wrong][0]:.3g}. "
                "Return an annual rate from 0 to 1 at every state (0.05 for 5%)."
            )
        return rate


AnyLapse = Annotated[
    Static | Logistic | Academy | Banded | VM21 | OptionValue | Optimal | Custom, Field(discriminator="model")
]


def seen_shift(fitted: FittedModel, date: ContractDate) -> Floats | float:
    """What a lapse model sees added to r: the mean of the curve's shift over the period just ended."""
    return fitted.shift(date.time - date.period, date.time) / date.period
