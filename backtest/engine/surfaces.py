"""Gathering the surfaces that a plan needs, so that each is solved once and all in parallel."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from backtest.engine.timeline import Timeline
from backtest.inputs.term_structures import fits, tenors_of
from backtest.liability.cohort import Cohort
from backtest.liability.lapse import Lapse
from backtest.study.schema import Study
from backtest.valuation.claim import LiabilityClaim, liability_grid
from backtest.valuation.resolution import resolution_of
from backtest.valuation.surfaces import CachedProblem, LiabilitySurface
from market_data.base.arrays import SAME_TIME
from market_data.base.errors import InputError
from market_data.base.threads import Mapper, single_threaded_blas
from market_data.instruments.pricer import Pricer
from market_data.instruments.terms import OptionTerms, Terms
from market_data.pricing.exposure import ROWS
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.grid import Grid, Range
from market_data.pricing.grid.put import PutClaim
from market_data.pricing.grid.surface import TO_GAMMA, Problem, Surface
from market_data.pricing.grid.table import SplineTable
from market_data.pricing.grid.tabulation import least_bytes
from market_data.pricing.models import HestonCIR
from market_data.world.paths import SourceFacts
from market_data.world.shocks import term_shocks

MAX_SURFACE_BYTES = 8e9
_ON_OBSERVED_CURVES = 8
"""About how many times as much is stored there: a few levels of the curve, each with its sensitivities."""


@dataclass(eq=False)
class Surfaces:
    """The liability in one model and on one lapse basis."""

    pricer: Pricer
    by_regime: list[list[LiabilitySurface]] = field(default_factory=list)
    """In each, a surface per cohort."""
    rows: int = TO_GAMMA
    """How much of an `Exposure` is read from it: all, or only up to gamma."""

    @property
    def size(self) -> int:
        """In bytes: that of the tables that are solved, and the least that the others will take."""
        return sum(map(_size, self.pieces))

    @property
    def pieces(self) -> list[Surface]:
        return [piece for regime in self.by_regime for surface in regime for piece in surface.pieces]


class SurfaceSolver:
    """Hands out `Surfaces` and `Pricer`s at once; `solve` then fills them."""

    def __init__(
        self,
        study: Study,
        cohorts: Sequence[Cohort],
        facts: SourceFacts,
        timeline: Timeline,
        instruments: dict[str, Terms],
    ) -> None:
        self._market, self._resolution, self._tenors = (
            study.market,
            resolution_of(study),
            tenors_of(study, facts),
        )
        self._cohorts, self._facts, self._timeline = cohorts, facts, timeline
        self._puts = {name: terms for name, terms in instruments.items() if isinstance(terms, OptionTerms)}
        self._put_problems: dict[tuple[object, ...], Surface] = {}
        self._pricers: dict[tuple[HestonCIR, float | None], Pricer] = {}
        self._liabilities: dict[tuple[Pricer, Lapse], Surfaces] = {}
        # A shock comes on a market date, and the regime before it is read on that date too.
        shocks = [max(timeline.first_from(shock.at), 1) for shock in term_shocks(study.market.shocks)]
        edges = [0.0, *timeline.times[shocks].tolist(), timeline.horizon]
        self._regimes = list(pairwise(edges))

    def pricer(self, model: HestonCIR, constant_variance: float | None = None) -> Pricer:
        if (key := (model, constant_variance)) not in self._pricers:
            fitted = fits(self._market, model, with_scale=constant_variance is None)
            observed = self._facts.curve_reach is not None
            # Paths with curves of their own are read from surfaces on the model's.
            self._pricers[key] = Pricer(
                (FittedModel(model),) if observed else fitted,
                self._tenors,
                observed,
                constant_variance,
                dates=self._timeline.times,
            )
        return self._pricers[key]

    def liability(
        self, model: HestonCIR, lapse: Lapse, constant_variance: float | None = None, in_full: bool = True
    ) -> Surfaces:
        pricer = self.pricer(model, constant_variance)
        if (key := (pricer, lapse)) not in self._liabilities:
            by_regime = [
                [self._liability_surface(pricer, fitted, end, cohort, lapse) for cohort in self._cohorts]
                for fitted, (_, end) in zip(pricer.fits, self._regimes, strict=True)
            ]
            self._liabilities[key] = Surfaces(pricer, by_regime)
        if in_full:
            self._liabilities[key].rows = ROWS
        return self._liabilities[key]

    def solve(self, mapper: Mapper) -> None:
        """A surface for which `mapper` gives None is solved when it is first read."""
        if (size := sum(surfaces.size for surfaces in self._liabilities.values())) > MAX_SURFACE_BYTES:
            raise InputError(
                f"The valuation surfaces need at least {size / 1e9:.0f} GB, and the limit is "
                f"{MAX_SURFACE_BYTES / 1e9:g} GB. Shorten simulation.horizon, or lower "
                "events_per_year, book.cohorts or the sizes under [valuation]."
            )
        wanted = [own for each in self._liabilities.values() for own in each.pieces]
        wanted += [
            own
            for each in self._pricers.values()
            for name in self._puts
            for own in self._put_surfaces(each, name)
        ]
        wanted = [surface for surface in wanted if not surface.own_curves]
        for surface, table in zip(wanted, mapper(_solved, [own.problem for own in wanted]), strict=True):
            if table is not None:
                surface.tables[0] = table

    def _ranges(self, pricer: Pricer) -> tuple[Range | None, Range]:
        return (
            self._facts.variance_range if pricer.constant_variance is None else None,
            self._facts.rate_range,
        )

    def _own_volatilities(self, pricer: Pricer) -> bool:
        return bool(self._facts.volatility_tenors) and pricer.constant_variance is None

    def _liability_surface(
        self, pricer: Pricer, fitted: FittedModel, until: float, cohort: Cohort, lapse: Lapse
    ) -> LiabilitySurface:
        grid = liability_grid(cohort.contract, fitted, self._resolution, *self._ranges(pricer))
        shortest = self._timeline.least_time_to([date.time for date in cohort.contract.dates()])
        return LiabilitySurface(
            grid,
            LiabilityClaim(cohort, lapse),
            until,
            round(shortest, 10),
            self._tenors,
            own_curves=pricer.observed_curve,
            own_volatilities=self._own_volatilities(pricer),
        )

    def _put_surfaces(self, pricer: Pricer, name: str) -> Iterator[Surface]:
        """Fills in the pricer's. Options with the same life and variance scale share one."""
        times, rolls = self._timeline.times, self._timeline.rolls(self._puts[name])
        exact = max(expiry - times[step] for step, expiry in rolls.items())
        longest, sold = math.ceil(exact * 1e9 - 0.01) / 1e9, [*list(rolls)[1:], self._timeline.last]
        if self._puts[name].hold == "expiry":
            sold = self._timeline.nearest(np.array(list(rolls.values()))).tolist()
        # It is last priced when it is sold or, if it expires that day, on the date before.
        shortest = min(
            min(years for years in expiry - times[step - 1 : step + 1] if years > SAME_TIME)
            for step, expiry in zip(sold, rolls.values(), strict=True)
        )
        shared = self._put_problems
        for regime, (fitted, (start, end)) in enumerate(zip(pricer.fits, self._regimes, strict=True)):
            for (bought, expiry), last in zip(rolls.items(), sold, strict=True):
                if times[bought] > end or times[last] < start:
                    continue
                scale = fitted.scale_between(expiry - longest, expiry)
                if (key := (pricer, scale, longest, shortest)) not in shared:
                    grid = Grid.covering(scale, self._resolution, exact, (-4.5, 3.5), *self._ranges(pricer))
                    problem = CachedProblem(grid, PutClaim(longest), longest, round(float(shortest), 10), 0.0)
                    observed = self._own_volatilities(pricer)
                    shared[key] = Surface(problem, self._tenors, own_volatilities=observed, to_curve=False)
                    yield shared[key]
                pricer.puts[name, regime, expiry] = shared[key]


def _size(surface: Surface) -> int:
    if surface.tables and not surface.own_curves:
        return surface.tables[0].frames.nbytes
    problem = surface.problem
    ends, lengths = zip(*problem.claim.periods, strict=True)
    periods = math.ceil(min(problem.horizon, ends[-1]) / lengths[-1])
    size = periods * least_bytes(problem.grid, lengths[-1], problem.shortest)
    return size * (len(problem.claim.slices) or 1) * (_ON_OBSERVED_CURVES if surface.own_curves else 1)


def _solved(problem: Problem) -> SplineTable:
    with single_threaded_blas():
        return problem.table()
