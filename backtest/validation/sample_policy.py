"""The policies and states on which a study is checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from backtest.base.workers import in_parallel
from backtest.engine.checks import wanted_horizon
from backtest.engine.timeline import Timeline
from backtest.inputs.paths import OpeningMarket, opening_market, path_source
from backtest.inputs.policies import cohorts_of
from backtest.liability.cohort import Cohort
from backtest.liability.lapse import BASES, Basis
from backtest.study.schema import Study
from backtest.validation.checks import MAIN, accuracy
from backtest.valuation.claim import liability_grid
from backtest.valuation.greeks import Position, greeks_at
from backtest.valuation.resolution import resolution_of
from market_data.pricing.grid.grid import Grid
from market_data.pricing.models import SquareRootProcess
from market_data.world.paths import PathSource

MOST_COHORTS = 3

Figures = dict[tuple[Basis, str], float]


@dataclass(frozen=True, eq=False)
class State:
    name: str
    position: Position
    bases: Sequence[Basis]


@dataclass(frozen=True, eq=False)
class SamplePolicy:
    """One policy of the study, on the grid and the dates that a run would use."""

    study: Study
    cohort: Cohort
    source: PathSource
    timeline: Timeline

    @cached_property
    def opening(self) -> OpeningMarket:
        return opening_market(self.study, wanted_horizon(self.study, cohorts_of(self.study)))

    @cached_property
    def grid(self) -> Grid:
        facts, study = self.source.facts, self.study
        return liability_grid(
            self.cohort,
            self.opening.fitted,
            resolution_of(study),
            facts.variance_range,
            facts.rate_range,
        )

    @cached_property
    def states(self) -> list[State]:
        """The opening state; a fall and a rise, each in mid-period; and an empty account."""
        contract, market = self.cohort.contract, self.study.market
        amounts = self.cohort.amounts
        opening = Position(
            0.0, market.spot, self.opening.variance, self.opening.rate, amounts, self.cohort.policies
        )
        dates = contract.dates()
        moving: Sequence[Basis] = BASES[1:] if self.is_dynamic else ("static",)

        def later(name: str, part: float, moneyness: float, variance: float, rate: float) -> State:
            date = dates[int(part * len(dates))]
            at = replace(
                opening,
                time=max(date.time - 0.8 * date.period, date.time / 5),
                variance=_level(market.variance, variance),
                rate=_level(market.rate, rate),
                amounts=amounts._replace(account=moneyness * amounts.benefit_base),
            )
            return State(name, at, moving if moneyness else moving[-1:])

        return [
            State("opening", opening, ("no_lapse", *moving)),
            later("fall", 0.3, 0.7, 2.0, 0.5),
            later("rise", 0.6, 1.2, 0.6, 1.5),
            later("empty", 0.4, 0.0, 1.0, 1.0),
        ]

    @property
    def is_dynamic(self) -> bool:
        return self.study.lapse.on("dynamic") != self.study.lapse.on("static")

    @cached_property
    def figures(self) -> list[Figures]:
        """What is being checked: the main Greeks at each state."""
        return self.figures_on(self.grid, self.states[0].bases)

    def figures_on(self, grid: Grid, bases: Sequence[Basis]) -> list[Figures]:
        positions = [state.position for state in self.states]
        solved = in_parallel(
            lambda basis: greeks_at(grid, self.cohort, self.study.lapse.on(basis), positions), bases
        )
        found = []
        for state, by_basis in zip(self.states, zip(*solved, strict=True), strict=True):
            names = MAIN if state.position.amounts.account.any() else ("value", "rho")
            figures = {
                (basis, name): float(getattr(greeks, name))
                for basis, greeks in zip(bases, by_basis, strict=True)
                for name in names
                if basis in state.bases
            }
            if {("dynamic", "gamma"), ("static", "gamma")} <= figures.keys():
                figures["dynamic", "gimmel"] = figures["dynamic", "gamma"] - figures["static", "gamma"]
            found.append(figures)
        return found

    def accuracy(self, name: str, figure: float) -> float:
        return accuracy(name, figure, self.cohort.contract.benefit_base, self.study.market.spot)

    def case(self, *parts: str) -> str:
        return ", ".join(parts if self.cohort.name == "contract" else (self.cohort.name, *parts))

    def described(self) -> str:
        states = "; ".join(
            f"{state.name} (year {at.time:.3g}, account {at.amounts.account[0]:,.6g}, "
            f"variance {at.variance:.3g}, rate {at.rate:.3g})"
            for state in self.states
            for at in [state.position]
        )
        policy = f"the largest policy of {self.cohort.name}" if self.study.book else "one policy"
        return (
            f"Figures are for {policy}, with a base of {self.cohort.benefit_base[0]:,.6g}. States: {states}."
        )


def sample_policies(study: Study, cohorts: Sequence[Cohort]) -> list[SamplePolicy]:
    """A policy from each of the largest cohorts, taking different guarantees first."""
    wanted = wanted_horizon(study, cohorts)
    source = path_source(study, wanted)
    timeline = Timeline.of(study, cohorts, source.facts, source.facts.covered(wanted))
    by_size = sorted(cohorts, key=lambda cohort: -cohort.total_base)
    kinds = [type(cohort.contract) for cohort in by_size]
    order = sorted(range(len(kinds)), key=lambda place: kinds[place] in kinds[:place])
    return [SamplePolicy(study, _largest(by_size[place]), source, timeline) for place in order[:MOST_COHORTS]]


def _largest(cohort: Cohort) -> Cohort:
    point = int(np.argmax(cohort.policies * cohort.benefit_base))
    amounts = {key: float(amount[point]) for key, amount in cohort.contract.named(cohort.amounts).items()}
    contract = cohort.contract.model_copy(update={**amounts, "policies": 1.0})
    return replace(
        Cohort.of(contract, cohort.mortality, cohort.indices), name=cohort.name, female=cohort.female
    )


def _level(process: SquareRootProcess, multiple: float) -> float:
    """A multiple of the usual level, as far as the process goes there."""
    return float(np.clip(multiple * process.usual, *process.reach()))
