"""Gathering the surfaces that a plan needs, so that each is solved once and all in parallel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from backtest.base.threads import Mapper, single_threaded_blas
from backtest.engine.timeline import Timeline
from backtest.liability.cohort import Cohort
from backtest.liability.lapse import Lapse
from backtest.study.schema import Study
from backtest.valuation.backward import liability_grid
from backtest.valuation.resolution import resolution_of
from backtest.valuation.surfaces import LiabilitySurface, PutSurface
from market_data.base.arrays import SAME_TIME
from market_data.base.errors import InputError
from market_data.instruments.base import Pricer
from market_data.instruments.terms import PutTerms, Terms
from market_data.pricing.exposure import GAMMA, ROWS
from market_data.pricing.grid.grid import Grid, Range
from market_data.pricing.grid.table import SplineTable
from market_data.pricing.grid.tabulation import least_bytes
from market_data.pricing.models import HestonCIR
from market_data.world.paths import SourceFacts

MAX_SURFACE_BYTES = 8e9


@dataclass(eq=False)
class Surfaces:
    """The liability in one model and on one lapse basis: a table per cohort."""

    pricer: Pricer
    tables: list[SplineTable] = field(default_factory=list)
    rows: int = GAMMA + 1
    """How much of an `Exposure` is read from it: all, or only up to gamma."""


class SurfaceSolver:
    """Hands out `Surfaces` and `Pricer`s at once; `solve` then fills them."""

    def __init__(
        self,
        study: Study,
        cohorts: Sequence[Cohort],
        facts: SourceFacts,
        timeline: Timeline,
        instruments: dict[str, Terms | None],
    ) -> None:
        self._resolution, self._cohorts, self._facts, self._timeline = (
            resolution_of(study),
            cohorts,
            facts,
            timeline,
        )
        self._puts = {name: terms for name, terms in instruments.items() if isinstance(terms, PutTerms)}
        self._pricers: dict[tuple[HestonCIR, float | None], Pricer] = {}
        self._liabilities: dict[tuple[Pricer, Lapse], Surfaces] = {}

    def pricer(self, model: HestonCIR, constant_variance: float | None = None) -> Pricer:
        return self._pricers.setdefault((model, constant_variance), Pricer(model, constant_variance))

    def liability(
        self, model: HestonCIR, lapse: Lapse, constant_variance: float | None = None, in_full: bool = True
    ) -> Surfaces:
        pricer = self.pricer(model, constant_variance)
        surfaces = self._liabilities.setdefault((pricer, lapse), Surfaces(pricer))
        if in_full:
            surfaces.rows = ROWS
        return surfaces

    def solve(self, mapper: Mapper) -> None:
        liabilities = [
            (surfaces, self._liability_surface(pricer, cohort, lapse))
            for (pricer, lapse), surfaces in self._liabilities.items()
            for cohort in self._cohorts
        ]
        self._check_size([surface for _, surface in liabilities])
        puts = [(pricer, name) for pricer in self._pricers.values() for name in self._puts]
        wanted = [surface for _, surface in liabilities] + [self._put_surface(*put) for put in puts]
        tables = iter(mapper(_solved, wanted))
        for surfaces, _ in liabilities:
            surfaces.tables.append(next(tables))
        for pricer, name in puts:
            pricer.puts[name] = next(tables)

    def _ranges(self, pricer: Pricer) -> tuple[Range | None, Range]:
        return (
            self._facts.variance_range if pricer.constant_variance is None else None,
            self._facts.rate_range,
        )

    def _liability_surface(self, pricer: Pricer, cohort: Cohort, lapse: Lapse) -> LiabilitySurface:
        contract, horizon = cohort.contract, self._timeline.horizon
        grid = liability_grid(contract, pricer.model, self._resolution, *self._ranges(pricer))
        shortest = self._timeline.least_time_to([date.time for date in contract.dates()])
        return LiabilitySurface(grid, cohort, lapse, horizon, round(shortest, 10))

    def _put_surface(self, pricer: Pricer, name: str) -> PutSurface:
        times, rolls = self._timeline.times, self._timeline.rolls(self._puts[name])
        longest = max(expiry - times[step] for step, expiry in rolls.items())
        sold = [*list(rolls)[1:], self._timeline.last]
        # It is last priced when it is sold or, if it expires that day, on the date before.
        left = [
            min(years for years in expiry - times[step - 1 : step + 1] if years > SAME_TIME)
            for step, expiry in zip(sold, rolls.values(), strict=True)
        ]
        grid = Grid.covering(pricer.model, self._resolution, longest, (-4.5, 3.5), *self._ranges(pricer))
        return PutSurface(grid, math.ceil(longest * 1e9 - 0.01) / 1e9, round(float(min(left)), 10))

    def _check_size(self, surfaces: list[LiabilitySurface]) -> None:
        size = 0.0
        for surface in surfaces:
            contract = surface.cohort.contract
            periods = math.ceil(min(surface.horizon, contract.remaining_term) * contract.events_per_year)
            size += periods * least_bytes(surface.grid, 1 / contract.events_per_year, surface.shortest)
        if size > MAX_SURFACE_BYTES:
            raise InputError(
                f"The valuation surfaces need at least {size / 1e9:.0f} GB, and the limit is "
                f"{MAX_SURFACE_BYTES / 1e9:g} GB. Shorten simulation.horizon, or lower "
                "events_per_year, book.max_cohorts or the sizes under [valuation]."
            )


def _solved(surface: LiabilitySurface | PutSurface) -> SplineTable:
    with single_threaded_blas():
        return surface.table()
