"""The liability as a claim that the grid solves: each contract date's rules, applied to its values."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Amounts, ContractDate, Outcome, Payments
from backtest.liability.lapse import Lapse, LapseState, cell_share, seen_shift
from market_data.base.arrays import Floats
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.claims import Settlement, slice_matrix
from market_data.pricing.grid.grid import Grid, Range, coarse
from market_data.pricing.grid.resolution import Resolution
from market_data.pricing.grid.sampling import Sampler, sampler_on

Part = Literal["benefits", "fees", "surrender_charges", "account_fees"]
"""The first three add up to the liability. The last is no income of the guarantee."""
_AMOUNTS: dict[Part, tuple[str, ...]] = {
    "benefits": ("claim", "death_claim"),
    "fees": ("fee",),
    "surrender_charges": ("surrender_charge",),
    "account_fees": ("fee",),
}
_RULED = [field.name for field in fields(Outcome) if field.name != "state_ratio"]


class _OnNodes:
    """A date's amounts on the nodes, and where it carries the account. `whole` is at the sampler's points."""

    def __init__(
        self, sampler: Sampler, slices: tuple[float, ...], part: Part | None, whole: Outcome, nodes: Outcome,
        empty: Outcome,
    ) -> None:  # fmt: skip
        self.fine, self.empty = fine, empty = _only(part, whole), _only(part, empty)
        self.carried, self.carried_empty = (
            sampler.carrying(o.account, o.benefit_base) for o in (fine, empty)
        )
        self.claim, death_claim = (
            np.array([sampler.average(by_slice) for by_slice in np.atleast_2d(claims)])
            for claims in (fine.claim, fine.death_claim)
        )
        self.charge = sampler.average(whole.surrender_charge)
        kept = self.charge if part is None else sampler.average(fine.surrender_charge)
        # The claim is left out here, as `DateOnGrid.staying` has it.
        self.payments = Payments(sampler.average(fine.fee), death_claim, kept, 0.0)
        self.payments_empty = Payments(0.0, empty.death_claim.reshape(-1, 1, 1), 0.0, 0.0)
        emptied = fine.moneyness == 0
        self.emptied = sampler.average(1.0 * emptied) if emptied.any() else None
        if slices:
            self.moves, self.moves_empty = (
                slice_matrix(slices, outcome.amounts.state_ratio.T) for outcome in (nodes, empty)
            )


class DateOnGrid:
    """Under one lapse model. Values have a first axis of `slices`, or of length 1 without them.

    All of the date's cash flows are multiplied by `weight`.
    """

    def __init__(
        self, grid: Grid, sampler: Sampler, cohort: Cohort, slices: tuple[float, ...], date: ContractDate,
        dying: float, lapse: Lapse, part: Part | None, weight: float = 1.0,
    ) -> None:  # fmt: skip
        self._grid, self._sampler, self._cohort, self._slices = grid, sampler, cohort, slices
        self._date, self._dying, self._lapse, self._part = date, dying, lapse, part
        self._nodes = nodes = self._outcome(np.exp(grid.moneyness.nodes))
        empty = self._outcome(np.zeros(1))
        # Most dates repeat an earlier one's amounts, and those on the nodes show which.
        amounts = (getattr(outcome, name) for outcome in (nodes, empty) for name in _RULED)
        key = b"".join(np.asarray(amount).tobytes() for amount in amounts if amount is not None)
        self._on = sampler.remembered(
            (part, slices, key),
            lambda: _OnNodes(sampler, slices, part, self._outcome(sampler.moneyness), nodes, empty),
        )
        self._shares: dict[float, Floats] = {}
        self._weight, self._payments = weight, [self._on.payments, self._on.payments_empty]
        if weight != 1:
            self._payments = [Payments._make(weight * cash for cash in each) for each in self._payments]

    def _outcome(self, moneyness: Floats) -> Outcome:
        contract = self._cohort.contract
        state = np.array(self._slices or (0.0,))[:, None] if contract.has_state else None
        outcome = contract.outcome(self._date, Amounts(moneyness, np.ones_like(moneyness), state))
        if self._part == "account_fees":
            return replace(outcome, fee=-moneyness * math.expm1(-contract.account_fee * self._date.exposure))
        return outcome

    def staying(self, after: Floats, fitted: FittedModel) -> tuple[Floats, Floats]:
        """The liability for a policy that survives and stays: by moneyness before the date, and if empty."""
        staying, if_empty = self._on.carried(after), self._on.carried_empty(after)
        if self._slices:
            staying, if_empty = _moved(self._on.moves, staying), _moved(self._on.moves_empty, if_empty)
        if_empty = if_empty[:, 0]
        if self._cohort.contract.annuitises(self._date):
            annuity = self._cohort.annuity(self._date, self._grid.rate.nodes, fitted)
            share, claim = map(self._sampler.average, self._exercise(self._on.fine, annuity))
            staying = (1 - share) * staying + claim
            share, claim = self._exercise(self._on.empty, annuity)
            if_empty = (1 - share) * if_empty + claim
        staying += self._weight * self._on.claim
        return staying, if_empty + self._weight * self._on.empty.claim.reshape(-1, 1, 1)

    def _exercise(self, outcome: Outcome, annuity: Floats) -> tuple[Floats, Floats]:
        amounts = (outcome.account[:, None], outcome.benefit_base[:, None])
        share, claim = self._cohort.contract.exercise(self._date, *amounts, annuity)
        return share, share * claim * self._weight * (self._part in (None, "benefits"))

    def before(
        self, staying: Floats, staying_empty: Floats, worth: Floats, fitted: FittedModel
    ) -> tuple[Floats, Floats]:
        dying, share = self._dying, self._share(worth, fitted)
        payments, payments_empty = self._payments
        values = payments.liability(dying, share, staying)
        if self._on.emptied is not None:
            # Nobody lapses once the fee has emptied the account.
            values += (1 - dying) * share * self._on.emptied * staying_empty[:, None]
        return values, payments_empty.liability(dying, np.zeros(1), staying_empty)

    def _share(self, worth: Floats, fitted: FittedModel) -> Floats:
        known = next(iter(self._shares.values()), None)
        if known is not None and known.shape[-1:] in ((), (1,)) and not self._lapse.decides_on():
            return known  # It has no axis for the rate.
        shift = float(seen_shift(fitted, self._date))
        if shift not in self._shares or self._lapse.decides_on():
            grid, nodes = self._grid, self._nodes
            moneyness = nodes.positive_moneyness[:, None, None]
            state = LapseState(
                self._date,
                self._cohort.contract.charge_years,
                moneyness,
                grid.variance.nodes[None, :, None],
                grid.rate.nodes[None, None, :] + shift,
                worth,
                self._on.charge,
                cell_share,
                nodes.surrender_charge[:, None, None] / moneyness,
                np.asarray(nodes.state_ratio)[..., None, None],
                self._cohort,
            )
            self._shares[shift] = np.asarray(self._lapse.share(state))
        return self._shares[shift]


def _moved(moves: Floats, values: Floats) -> Floats:
    """By slice before the date, from `values` by slice after it. `moves` has a matrix for each node."""
    mixed = moves @ values.reshape(*values.shape[:2], -1).swapaxes(0, 1)
    return mixed.swapaxes(0, 1).reshape(values.shape)


def _only(part: Part | None, outcome: Outcome) -> Outcome:
    others = {name for names in _AMOUNTS.values() for name in names} - set(_AMOUNTS[part]) if part else ()
    return replace(outcome, **{name: np.zeros_like(getattr(outcome, name)) for name in others})


_SLICES = 9


def liability_grid(
    cohort: Cohort,
    fitted: FittedModel,
    resolution: Resolution,
    variances: Range | None = None,
    rates: Range | None = None,
) -> Grid:
    """A grid that reaches below the smallest fixed amount taken from the account, where it runs empty."""
    # In whole numbers, so that cohorts share their grids.
    needed = math.floor(2 * math.log(cohort.contract.least_deduction)) / 2 - 1
    low = -4.5 if needed >= -4.5 else max(float(math.floor(needed)), -10.0)
    fund, years = cohort.fund.for_valuation(fitted.model.rate), cohort.contract.remaining_term
    return Grid.covering(fitted, resolution, years, (low, 3.5), variances, rates, fund)


@dataclass(frozen=True, eq=False)
class LiabilityClaim:
    """Per policy and unit of base, as if any rider state were 0.

    With `part`, only that kind of cash flow counts, while lapses stay those of the whole contract.
    With `slices`, it is instead what the state adds, at each of these ratios to the benefit base.
    A `spread` discounts each cash flow further, to time 0, and leaves the account's drift alone. What is
    solved is then multiplied by `unwound`.
    """

    cohort: Cohort
    lapse: Lapse
    part: Part | None = None
    slices: tuple[float, ...] = ()
    spread: float = 0.0

    def unwound(self, time: float) -> float:
        return math.exp(self.spread * time)

    def pieces(self, grid: Grid) -> list[tuple[Grid, "LiabilityClaim"]]:
        """The claims that add up to the liability. What a rider state adds is solved on fewer nodes."""
        if not (slices := state_slices(self.cohort)):
            return [(grid, self)]
        return [
            (grid, self),
            (coarse(grid, min(4 * grid.moneyness.step, 0.04)), replace(self, slices=slices)),
        ]

    @cached_property
    def periods(self) -> list[tuple[float, float]]:
        return [(date.time, date.period) for date in self.cohort.contract.dates()]

    @cached_property
    def later_maturities(self) -> list[float]:
        years = (len(self.cohort.dying) - len(self.periods)) // self.cohort.contract.events_per_year
        return [self.periods[-1][0] + year for year in range(1, years + 1)]

    @property
    def layers(self) -> int:
        """With slices: what each adds to the first, the first itself, and then any guide's."""
        return len(self._valued) * (len(self.slices) or 1) + bool(self.slices)

    @cached_property
    def _valued(self) -> list[tuple[Lapse, Part | None, float]]:
        """The liability itself and, last, the one by whose worth its policyholders decide."""
        guide, itself = self.lapse.decides_on(), (self.lapse, self.part, self.spread)
        if guide is None or (guide is self.lapse and self.part is None and not self.spread):
            return [itself]
        return [itself, (guide, None, 0.0)]

    def settlements(self, grid: Grid, dates: int | None = None) -> Iterator[Settlement]:
        sampler, cohort = sampler_on(grid.moneyness), self.cohort
        for date, dying in list(zip(cohort.contract.dates(), cohort.death_shares(), strict=True))[:dates][
            ::-1
        ]:
            layers = [
                DateOnGrid(
                    grid,
                    sampler,
                    cohort,
                    self.slices,
                    date,
                    dying,
                    lapse,
                    part,
                    math.exp(-spread * date.time),
                )
                for lapse, part, spread in self._valued
            ]
            yield partial(_settle, layers, len(self.slices))


def state_slices(cohort: Cohort) -> tuple[float, ...]:
    """The ratios of rider state to benefit base that are solved for. No policy's ratio ever rises."""
    highest = cohort.amounts.state_ratio.max()
    return tuple((cohort.contract.state_slices(_SLICES) * highest).tolist()) if highest else ()


def _settle(
    layers: list[DateOnGrid], slices: int, after: Floats, fitted: FittedModel
) -> tuple[Floats, Floats]:
    whole = [after[:slices] + after[slices], after[-slices:]] if slices else [after[:1], after[-1:]]
    staying = [layer.staying(values, fitted) for layer, values in zip(layers, whole, strict=False)]
    found = [
        layer.before(*values, staying[-1][0], fitted) for layer, values in zip(layers, staying, strict=True)
    ]
    if slices:
        values, empty = found[0]
        found[:1] = [(values - values[0], empty - empty[0]), (values[:1], empty[:1])]
    if len(found) == 1:
        return found[0]
    return np.concatenate([values for values, _ in found]), np.concatenate([empty for _, empty in found])
