"""Gathering the surfaces that a plan needs, so that each is solved once and all in parallel."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from backtest.base.workers import Mapper
from backtest.engine.timeline import Timeline
from backtest.inputs.term_structures import risks_of
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Outcome, Payments
from backtest.liability.lapse import Lapse
from backtest.study.schema import Study
from backtest.valuation.claim import LiabilityClaim, Part, liability_grid
from backtest.valuation.resolution import resolution_of
from backtest.valuation.surfaces import CachedProblem, LiabilitySurface
from market_data.base.arrays import SAME_TIME
from market_data.base.errors import InputError
from market_data.base.threads import single_threaded_blas
from market_data.instruments.base import Marks
from market_data.instruments.terms import OptionTerms, Terms
from market_data.pricing.exposure import ROWS
from market_data.pricing.grid.claims import PutClaim
from market_data.pricing.grid.grid import Grid, Range
from market_data.pricing.grid.surface import TO_GAMMA, Problem, Surface
from market_data.pricing.grid.table import SplineTable, least_bytes
from market_data.pricing.market import TermStructures
from market_data.pricing.models import HestonCIR
from market_data.pricing.pricer import Pricer
from market_data.world.paths import SourceFacts

MAX_SURFACE_BYTES = 8e9
WITHIN_A_STEP = 0.25
"""A roll-forward reads the liability's parts between market dates, down to this share of a step."""
_ON_OBSERVED_CURVES = 4
"""About how many times as much is stored there: a few levels of the curve, each with its sensitivities."""


@dataclass(eq=False)
class Surfaces:
    """The liability in one model and on one lapse basis."""

    pricer: Pricer
    lapse: Lapse
    by_terms: dict[TermStructures, list[LiabilitySurface]]
    """A surface per cohort, on each of the term structures that all paths have in common at some time."""
    rows: int = TO_GAMMA
    """How much of an `Exposure` is read from it: all, or only up to gamma."""

    def on(self, terms: TermStructures) -> list[LiabilitySurface]:
        return self.by_terms[terms.common]

    def payments(self, outcome: Outcome, cohort: int) -> Payments:
        """The cash of a contract date that counts in it."""
        return outcome.payments

    @property
    def size(self) -> int:
        """In bytes: that of the tables that are solved, and the least that the others will take."""
        return sum(map(_size, self.pieces))

    @property
    def pieces(self) -> list[Surface]:
        return [
            piece for cohorts in self.by_terms.values() for surface in cohorts for piece in surface.pieces
        ]


class SurfaceSolver:
    """Hands out `Surfaces` and `Marks` at once; `solve` then fills them."""

    def __init__(
        self,
        study: Study,
        cohorts: Sequence[Cohort],
        facts: SourceFacts,
        timeline: Timeline,
        instruments: dict[str, Terms],
    ) -> None:
        self._resolution, self._risks = resolution_of(study), risks_of(study, facts)
        self._indices = study.market.other_indices
        self._cohorts, self._facts, self._timeline = cohorts, facts, timeline
        self._puts = {name: terms for name, terms in instruments.items() if isinstance(terms, OptionTerms)}
        self._put_problems: dict[tuple[object, ...], Surface] = {}
        self._marks: dict[tuple[HestonCIR, float | None], Marks] = {}
        self._liabilities: dict[tuple[HestonCIR, float | None, Lapse, Part | None, float], Surfaces] = {}
        self._in_force = timeline.in_force(facts.schedule)

    def pricer(self, model: HestonCIR, constant_variance: float | None = None) -> Pricer:
        return Pricer(model, self._risks, self._facts.rho, constant_variance, self._indices)

    def marks(self, model: HestonCIR, constant_variance: float | None = None) -> Marks:
        if (key := (model, constant_variance)) not in self._marks:
            self._marks[key] = Marks(**vars(self.pricer(*key)), dates=self._timeline.times)
        return self._marks[key]

    def liability(
        self, model: HestonCIR, lapse: Lapse, constant_variance: float | None = None, in_full: bool = True,
        part: Part | None = None, spread: float = 0.0,
    ) -> Surfaces:  # fmt: skip
        """The last two are those of `LiabilityClaim`."""
        if (key := (model, constant_variance, lapse, part, spread)) not in self._liabilities:
            pricer = self.pricer(model, constant_variance)
            claims = [LiabilityClaim(cohort, lapse, part, spread=spread) for cohort in self._cohorts]
            nearest = WITHIN_A_STEP if part and in_full else 1.0
            by_terms = {
                terms: [self._liability_surface(pricer, terms, end, claim, nearest) for claim in claims]
                for terms, (_, end) in self._in_force.items()
            }
            self._liabilities[key] = Surfaces(pricer, lapse, by_terms)
        if in_full:
            self._liabilities[key].rows = ROWS
        return self._liabilities[key]

    def at_opening(self, model: HestonCIR, lapse: Lapse, part: Part, spread: float) -> Surfaces:
        """For the opening date alone. A cohort's is solved only if it is read."""
        pricer, terms = self.pricer(model), self._facts.schedule[0][1]
        claims = (LiabilityClaim(cohort, lapse, part, spread=spread) for cohort in self._cohorts)
        return Surfaces(
            pricer, lapse, {terms: [self._liability_surface(pricer, terms, 0.0, c) for c in claims]}
        )

    def solve(self, mapper: Mapper) -> None:
        """A surface for which `mapper` gives None is solved when it is first read."""
        if (size := sum(surfaces.size for surfaces in self._liabilities.values())) > MAX_SURFACE_BYTES:
            raise InputError(
                f"The valuation surfaces need at least {size / 1e9:.0f} GB, and the limit is "
                f"{MAX_SURFACE_BYTES / 1e9:g} GB. Shorten simulation.horizon, or lower "
                "events_per_year, book.cohorts or the sizes under [valuation]."
            )
        wanted = [piece for surfaces in self._liabilities.values() for piece in surfaces.pieces]
        for marks, name in product(self._marks.values(), self._puts):
            wanted += self._put_surfaces(marks, name)
        wanted = [surface for surface in wanted if not surface.observed_curves]
        problems = [surface.problem for surface in wanted]
        for surface, table in zip(wanted, mapper(_solved, problems), strict=True):
            if table is not None:
                surface.tables[0] = table

    def _ranges(self, pricer: Pricer) -> tuple[Range | None, Range]:
        return (
            self._facts.variance_range if pricer.constant_variance is None else None,
            self._facts.rate_range,
        )

    def _observes_volatilities(self, pricer: Pricer) -> tuple[float, ...]:
        return self._facts.volatility_tenors if pricer.constant_variance is None else ()

    def _liability_surface(
        self, pricer: Pricer, terms: TermStructures, until: float, claim: LiabilityClaim, nearest: float = 1.0
    ) -> LiabilitySurface:
        """It is read down to the share `nearest` of the last step before a contract date."""
        cohort = claim.cohort
        grid = liability_grid(cohort, pricer.fit(terms), self._resolution, *self._ranges(pricer))
        shortest = self._timeline.least_time_to([date.time for date in cohort.contract.dates()])
        return LiabilitySurface(
            grid,
            claim,
            until,
            round(nearest * shortest, 10),
            self._risks,
            observed_curves=self._facts.curve_reach is not None,
            observed_volatilities=self._observes_volatilities(pricer),
        )

    def _put_surfaces(self, marks: Marks, name: str) -> Iterator[Surface]:
        """Fills in `marks.puts`. Options with the same life and variance scale share a surface."""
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
        shared, observed = self._put_problems, self._observes_volatilities(marks)
        for terms, (start, end) in self._in_force.items():
            for (bought, expiry), last in zip(rolls.items(), sold, strict=True):
                if times[bought] > end or times[last] < start:
                    continue
                scale = marks.fit(terms).scale_between(expiry - longest, expiry)
                if (key := (marks, scale, longest, shortest)) not in shared:
                    grid = Grid.covering(scale, self._resolution, exact, (-4.5, 3.5), *self._ranges(marks))
                    problem = CachedProblem(grid, PutClaim(longest), longest, round(float(shortest), 10), 0.0)
                    shared[key] = Surface(
                        problem, self._risks, observed_volatilities=observed, to_curve=False
                    )
                    yield shared[key]
                marks.puts[name, terms.volatility, expiry] = shared[key]


def _size(surface: Surface) -> int:
    if surface.tables and not surface.observed_curves:
        return surface.tables[0].frames.nbytes
    problem = surface.problem
    ends, lengths = zip(*problem.claim.periods, strict=True)
    periods = math.ceil(min(problem.horizon, ends[-1]) / lengths[-1])
    size = periods * least_bytes(problem.grid, lengths[-1], problem.shortest)
    return size * (len(problem.claim.slices) or 1) * (_ON_OBSERVED_CURVES if surface.observed_curves else 1)


def _solved(problem: Problem) -> SplineTable:
    with single_threaded_blas():
        return problem.table()
