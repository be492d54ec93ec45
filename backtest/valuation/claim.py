"""The liability as a claim that the grid solves."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Contract
from backtest.liability.lapse import Lapse
from backtest.valuation.date_on_grid import DateOnGrid, Part
from market_data.base.arrays import Floats
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.claims import Settlement
from market_data.pricing.grid.grid import Grid, Range, coarse
from market_data.pricing.grid.resolution import Resolution
from market_data.pricing.grid.sampling import Sampler

_SLICES = 9


def liability_grid(
    contract: Contract,
    fitted: FittedModel,
    resolution: Resolution,
    variances: Range | None = None,
    rates: Range | None = None,
) -> Grid:
    """A grid that reaches below the smallest fixed amount taken from the account, where it runs empty."""
    low = max(min(-4.5, math.floor(2 * math.log(contract.least_deduction)) / 2 - 1), -10.0)
    fund, years = contract.fund, contract.remaining_term
    return Grid.covering(
        fitted, resolution, years, (low, 3.5), variances, rates, fund.beta, fund.tracking_error
    )


@dataclass(frozen=True, eq=False)
class LiabilityClaim:
    """Per policy and unit of base, as if any rider state were 0.

    With `part`, only that kind of cash flow counts, while lapses stay those of the whole contract.
    With `slices`, it is instead what the state adds, at each of these ratios to the benefit base.
    """

    cohort: Cohort
    lapse: Lapse
    part: Part | None = None
    slices: tuple[float, ...] = ()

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
    def _valued(self) -> list[tuple[Lapse, Part | None]]:
        """The liability itself and, last, the one by whose worth its policyholders decide."""
        guide = self.lapse.decides_on()
        if guide is None or (guide is self.lapse and self.part is None):
            return [(self.lapse, self.part)]
        return [(self.lapse, self.part), (guide, None)]

    def settlements(self, grid: Grid) -> Iterator[Settlement]:
        sampler, cohort = Sampler(grid.moneyness), self.cohort
        for date, dying in zip(cohort.contract.dates()[::-1], cohort.death_shares()[::-1], strict=True):
            layers = [
                DateOnGrid(grid, sampler, cohort, self.slices, date, dying, lapse, part)
                for lapse, part in self._valued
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
