"""Everything that the chunks of a run share, worked out once."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from backtest.base.progress import stage
from backtest.base.workers import Mapper, in_parallel
from backtest.engine import checks, instrument_checks
from backtest.engine.benefit import BenefitSurfaces, BenefitTerms
from backtest.engine.surfaces import Surfaces, SurfaceSolver
from backtest.engine.timeline import Timeline
from backtest.inputs.gaap import gaap_warnings
from backtest.inputs.paths import path_source
from backtest.inputs.policies import cohorts_of, opening_period_notes
from backtest.inputs.term_structures import term_structure_notes
from backtest.liability.cohort import Cohort
from backtest.liability.lapse import Lapse
from backtest.study.hedge import StrategyEntry
from backtest.study.schema import Study
from backtest.valuation.resolution import control_of, grid_warnings, largest_cohort, resolution_of
from market_data.base.arrays import SAME_TIME, Floats
from market_data.instruments.base import Marks
from market_data.instruments.terms import Terms
from market_data.pricing.models import HestonCIR, Variance
from market_data.pricing.pricer import Pricer
from market_data.world.paths import PathSource, SourceFacts


@dataclass(frozen=True, eq=False)
class StrategyPlan:
    """One strategy, with its calendar and the model that it looks through."""

    entry: StrategyEntry
    instruments: tuple[str, ...]
    calendar: frozenset[int]
    step: float
    """Years between its rebalancing dates."""
    surfaces: Surfaces
    marks: Marks
    """The liability and the instruments, in the hedger's model."""
    benefit: BenefitSurfaces | None = None
    """The market risk benefit in that model, if the strategy hedges it in place of the liability."""


@dataclass(frozen=True, eq=False)
class Case:
    """One study's part of a plan: its lapses, booked and true, and its strategies."""

    study: Study
    assumed_lapse: Lapse
    booked: Surfaces
    static: Surfaces
    true_lapse: Lapse
    deciders: dict[Lapse, Surfaces]
    """For lapse models that weigh the guarantee's value, the surfaces that they read."""
    strategies: tuple[StrategyPlan, ...]
    unlocks: dict[int, "Case"] = field(default_factory=dict)
    """By the number of its date, the case that takes over."""
    on_true_lapse: Surfaces | None = None
    """The liability on the lapses that really happen, if they are still not booked at the horizon."""
    benefit: BenefitSurfaces | None = None
    """The market risk benefit as it is booked, where `Plan.gaap` is needed."""

    def with_entries(self, place: int, entries: Sequence[StrategyEntry]) -> "Case":
        """With these in place of its strategies. They differ from the one at `place` only in numbers."""
        unlocks = {step: case.with_entries(place, entries) for step, case in self.unlocks.items()}
        strategies = tuple(replace(self.strategies[place], entry=entry) for entry in entries)
        return replace(self, strategies=strategies, unlocks=unlocks)

    def without_static(self) -> "Case":
        """Spares the look-ups that only split gamma from Gimmel."""
        unlocks = {step: case.without_static() for step, case in self.unlocks.items()}
        return replace(self, static=self.booked, unlocks=unlocks)


@dataclass(frozen=True, eq=False)
class Plan:
    """Studies that share their market, policies and instruments, and so run in one pass."""

    source: PathSource
    facts: SourceFacts
    paths: int
    timeline: Timeline
    cohorts: tuple[Cohort, ...]
    instruments: dict[str, Terms]
    marks: Marks
    """What the instruments trade at."""
    booking: Pricer
    """The model that values the liability."""
    cases: tuple[Case, ...]
    warnings: tuple[str, ...]
    gaap: BenefitTerms | None = None
    """Where there is a roll-forward, or a strategy hedges the market risk benefit."""

    @property
    def times(self) -> Floats:
        return self.timeline.times

    @property
    def term_structures_move(self) -> bool:
        """Whether the curve or the volatilities move otherwise than the model has them."""
        return bool(self.facts.curve_reach or self.facts.volatility_tenors or self.facts.schedule[1:])

    @property
    def lots(self) -> dict[str, int]:
        """For each instrument, the most contracts that are alive at once."""
        return {name: self.timeline.lots(terms) for name, terms in self.instruments.items()}

    @property
    def points(self) -> int:
        return sum(len(cohort.account) for cohort in self.cohorts)

    @property
    def chunk_paths(self) -> int:
        """Enough paths to make Python's cost per event small, few enough to keep memory small."""
        # A path with a curve of its own is several times the work.
        return max(50, min(1500 if self.facts.curve_reach else 5000, 500_000 // self.points))


def shared_key(study: Study) -> str:
    """Equal for studies that can be prepared together."""
    apart = {"lapse", "unlocks", "experience", "strategies", "stress", "statutory", "effectiveness", "report"}
    keys = study.model_dump(mode="json", exclude=apart | {"instruments", "hedge"})
    keys["hedge"] = study.hedge.calendars, study.hedge.key_rates, study.hedge.vega_tenors
    # Costs and margins are each study's own, and are applied by its portfolios.
    keys["instruments"] = [
        (name, terms.model_dump(mode="json", exclude={"cost", "margin"}))
        for name, terms in study.all_instruments.items()
    ]
    others = (type(study.contract), study.experience.fund, resolution_of(study))
    return json.dumps([keys, repr(others)], sort_keys=True)


def prepare(
    studies: Sequence[Study],
    mapper: Mapper | None = None,
    *,
    roll_forward: bool = False,
    before_solving: Callable[[Plan], None] = lambda plan: None,
) -> Plan:
    """Checks the studies against the limits, then solves each surface that any of them needs, once.

    With `roll_forward`, a study with `[gaap]` gets one on the paths that have monthly results.
    """
    first = studies[0]
    if len({shared_key(study) for study in studies}) > 1:
        raise ValueError("these studies differ in what a plan shares")
    cohorts = cohorts_of(first)
    wanted = checks.wanted_horizon(first, cohorts)
    source = path_source(first, wanted)
    notes = (*source.facts.notes, *term_structure_notes(first.market), *opening_period_notes(cohorts))
    facts = replace(source.facts, notes=notes)
    timeline = Timeline.of(first, cohorts, facts, facts.covered(wanted))
    paths = min(first.simulation.paths, facts.paths or first.simulation.paths)
    warnings = [
        warning for study in studies for warning in checks.review(study, cohorts, facts, timeline, paths)
    ]

    holds = [[instrument_checks.held_by(entry, study) for entry in study.strategies] for study in studies]
    used = {name for study in holds for names in study for name in names}
    instruments = {name: terms for name, terms in first.all_instruments.items() if name in used}
    warnings += instrument_checks.review(first, instruments, timeline)
    gaap, entries = None, [entry for study in studies for entry in study.strategies]
    if first.gaap and (roll_forward or any(entry.liability == "gaap" for entry in entries)):
        quarters = checks.gaap_quarters(first, timeline) if roll_forward else []
        gaap = BenefitTerms.of(first, cohorts, source, timeline, paths, quarters)
        warnings += gaap_warnings(first, cohorts)
    solver = SurfaceSolver(first, cohorts, facts, timeline, instruments)
    cases = tuple(
        _unlocking(study, names, solver, timeline, cohorts, gaap)
        for study, names in zip(studies, holds, strict=True)
    )
    marks, booking = solver.marks(first.market.pricing), cases[0].booked.pricer
    plan = Plan(source, facts, paths, timeline, cohorts, instruments, marks, booking, cases, (), gaap)
    before_solving(plan)
    with stage("Solving the grids"):
        solver.solve(mapper or in_parallel)
    number = largest_cohort(cohorts)
    control = control_of(cohorts[number], 0.0, *facts.start)
    warnings += grid_warnings(first, control, cases[0].booked.on(facts.schedule[0][1])[number].grid)
    puts = {name: surface for (name, *_), surface in reversed(marks.puts.items())}
    warnings += instrument_checks.option_error_warnings(dict(sorted(puts.items())), *facts.start)
    for study in studies:
        for entry in study.strategies:
            warnings += instrument_checks.ageing_warnings(entry, study, booking.risks, timeline)
            warnings += instrument_checks.sharing_warnings(entry, study)
    return replace(plan, warnings=tuple(dict.fromkeys(warnings)))


def _unlocking(
    study: Study,
    holds: list[tuple[str, ...]],
    solver: SurfaceSolver,
    timeline: Timeline,
    cohorts: Sequence[Cohort],
    gaap: BenefitTerms | None,
) -> Case:
    # An unlock at time 0 comes after the first step, as a shock does, so that it is part of the P&L.
    booked = {0: study.lapse} | {max(timeline.first_from(new.at), 1): new.lapse for new in study.unlocks}
    cases = {step: _case(study, lapse, holds, solver, timeline, gaap) for step, lapse in booked.items()}
    last, change = cases[max(cases)], study.experience.lapse_change
    true = (
        last.true_lapse.scaled(change.factor) if change and change.at < timeline.horizon else last.true_lapse
    )
    outlasts = max(cohort.contract.remaining_term for cohort in cohorts) > timeline.horizon + SAME_TIME
    if outlasts and true != last.assumed_lapse:
        on_true_lapse = solver.liability(study.market.pricing, true, in_full=False)
        cases[max(cases)] = replace(last, on_true_lapse=on_true_lapse)
    return replace(cases.pop(0), unlocks=cases)


def _case(
    study: Study, lapse: Lapse, holds: list[tuple[str, ...]], solver: SurfaceSolver, timeline: Timeline,
    gaap: BenefitTerms | None,
) -> Case:  # fmt: skip
    model = study.market.pricing
    booked = solver.liability(model, lapse.on("dynamic"))
    static = solver.liability(model, lapse.on("static"), in_full=False)
    true_lapse = (study.experience.lapse or lapse).on("dynamic")
    deciders = {
        deciding: solver.liability(model, guide, in_full=False)
        for deciding in (lapse.on("dynamic"), true_lapse)
        if (guide := deciding.decides_on())
    }
    strategies = []
    for entry, instruments in zip(study.strategies, holds, strict=True):
        believed, constant_variance = _hedgers_model(entry, model)
        per_year = entry.rebalances_per_year or study.hedge.rebalances_per_year
        step = 1 / min(per_year, timeline.steps_per_year)
        surfaces = solver.liability(believed, lapse.on(entry.greeks), constant_variance)
        marks = solver.marks(believed, constant_variance)
        benefit = None
        if gaap and entry.liability == "gaap":
            benefit = gaap.surfaces(solver, believed, lapse.on(entry.greeks), constant_variance)
        strategies.append(
            StrategyPlan(entry, instruments, timeline.calendar(per_year), step, surfaces, marks, benefit)
        )
    case = Case(study, lapse.on("dynamic"), booked, static, true_lapse, deciders, tuple(strategies))
    return (
        replace(case, benefit=gaap.surfaces(solver, model, case.assumed_lapse, booked=True)) if gaap else case
    )


def _hedgers_model(entry: StrategyEntry, market: HestonCIR) -> tuple[HestonCIR, float | None]:
    """The model behind a strategy's Greeks, and the variance that it takes as constant, if it does."""
    if not isinstance(entry.model, str):
        return entry.model or market, None
    level = entry.volatility**2 if entry.volatility else market.variance.usual
    constant = Variance(initial=level, kappa=0.0, theta=level, sigma=0.0)
    return HestonCIR(variance=constant, rate=market.rate), level
