"""The liability as a claim that the grid solves."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Literal

import numpy as np

from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Contract, ContractDate, Outcome
from backtest.liability.lapse import Lapse, LapseState, seen_shift
from market_data.base.arrays import Floats
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.claims import Settlement
from market_data.pricing.grid.grid import Grid, Range
from market_data.pricing.grid.resolution import Resolution
from market_data.pricing.grid.sampling import Sampler

Part = Literal["benefits", "fees", "surrender_charges"]
_AMOUNTS: dict[Part, tuple[str, ...]] = {
    "benefits": ("claim", "death_claim"),
    "fees": ("fee",),
    "surrender_charges": ("surrender_charge",),
}


def liability_grid(
    contract: Contract,
    fitted: FittedModel,
    resolution: Resolution,
    variances: Range | None = None,
    rates: Range | None = None,
) -> Grid:
    """A grid that reaches below the smallest fixed amount taken from the account, where it runs empty."""
    fee = contract.rider_fee / contract.events_per_year * (contract.rider_fee_on == "benefit_base")
    amounts = [amount for amount in (fee, *map(contract.withdrawal, contract.dates())) if amount > 0]
    low = max(min([-4.5, *(math.floor(2 * math.log(amount)) / 2 - 1 for amount in amounts)]), -10.0)
    fund, years = contract.fund, contract.remaining_term
    return Grid.covering(
        fitted, resolution, years, (low, 3.5), variances, rates, fund.beta, fund.tracking_error
    )


@dataclass(frozen=True, eq=False)
class LiabilityClaim:
    """Per policy and unit of base.

    With `part`, only that kind of cash flow counts, while lapses stay those of the whole contract.
    """

    cohort: Cohort
    lapse: Lapse
    part: Part | None = None

    later_maturities: ClassVar[tuple[float, ...]] = ()

    @cached_property
    def periods(self) -> list[tuple[float, float]]:
        return [(date.time, date.period) for date in self.cohort.contract.dates()]

    @property
    def layers(self) -> int:
        return len(self._valued)

    @cached_property
    def _valued(self) -> list[tuple[Lapse, Part | None]]:
        """The liability itself and, last, the one by whose worth its policyholders decide."""
        guide = self.lapse.decides_on()
        if guide is None or (guide is self.lapse and self.part is None):
            return [(self.lapse, self.part)]
        return [(self.lapse, self.part), (guide, None)]

    def settlements(self, grid: Grid) -> Iterator[Settlement]:
        sampler, cohort = Sampler(grid.moneyness), self.cohort
        for date, dying in zip(cohort.contract.dates()[::-1], cohort.death_shares()[::-1], strict=True):
            layers = [_Layer(grid, sampler, cohort.contract, date, dying, *own) for own in self._valued]
            yield partial(_settle, layers)


def _settle(
    layers: list["_Layer"], after: Sequence[Floats], fitted: FittedModel
) -> list[tuple[Floats, Floats]]:
    staying = [layer.staying(values) for layer, values in zip(layers, after, strict=True)]
    return [layer.before(*own, staying[-1][0], fitted) for layer, own in zip(layers, staying, strict=True)]


class _Layer:
    """One contract date, under one lapse model."""

    def __init__(
        self, grid: Grid, sampler: Sampler, contract: Contract, date: ContractDate, dying: float,
        lapse: Lapse, part: Part | None,
    ) -> None:  # fmt: skip
        self._grid, self._sampler, self._contract = grid, sampler, contract
        self._date, self._dying, self._lapse = date, dying, lapse
        whole = contract.on_date(date, sampler.moneyness, np.ones_like(sampler.moneyness))
        self._fine = fine = _only(part, whole)
        self._empty = _only(part, contract.on_date(date, np.zeros(1), np.ones(1)))
        m = np.exp(grid.moneyness.nodes)
        self._moneyness = contract.on_date(date, m, np.ones_like(m)).positive_moneyness[:, None, None]
        self._claim, self._charge = sampler.average(fine.claim), sampler.average(whole.surrender_charge)
        self._kept = self._charge if part is None else sampler.average(fine.surrender_charge)
        self._regardless = sampler.average(dying * fine.death_claim - fine.fee)
        emptied = fine.moneyness == 0
        self._emptied = sampler.average(1.0 * emptied) if emptied.any() else None
        self._shares: dict[float, Floats] = {}

    def staying(self, after: Floats) -> tuple[Floats, Floats]:
        """The liability for a policy that survives and stays: by moneyness before the date, and if empty."""
        staying = self._sampler.carried(after, self._fine.account, self._fine.benefit_base)
        staying += self._claim
        return staying, self._empty.claim + self._empty.benefit_base * after[0]

    def before(
        self, staying: Floats, staying_empty: Floats, worth: Floats, fitted: FittedModel
    ) -> tuple[Floats, Floats]:
        dying, share = self._dying, self._share(worth, float(seen_shift(fitted, self._date)))
        values = staying * ((1 - dying) * (1 - share))
        values += self._regardless - (1 - dying) * share * self._kept
        if self._emptied is not None:
            # Nobody lapses once the fee has emptied the account.
            values += (1 - dying) * share * self._emptied * staying_empty
        return values, dying * self._empty.death_claim + (1 - dying) * staying_empty

    def _share(self, worth: Floats, shift: float) -> Floats:
        if shift not in self._shares or self._lapse.decides_on():
            variance, rate = self._grid.variance.nodes[None, :, None], self._grid.rate.nodes[None, None, :]
            state = (self._moneyness, variance, rate + shift, worth, self._charge, _cell_share)
            self._shares[shift] = self._lapse.share(
                LapseState(self._date, self._contract.charge_years, *state)
            )
        return self._shares[shift]


def _only(part: Part | None, outcome: Outcome) -> Outcome:
    others = [name for kind, names in _AMOUNTS.items() if part not in (None, kind) for name in names]
    return replace(outcome, **{name: np.zeros_like(outcome.fee) for name in others})


def _cell_share(margin: Floats) -> Floats:
    """The share of each moneyness cell in which `margin` is positive, so that a jump lands where it lies."""
    change = np.maximum(np.abs(np.gradient(margin, axis=0)), 1e-100)
    return np.clip(0.5 + margin / change, 0.0, 1.0)
