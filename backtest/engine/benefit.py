"""The market risk benefit as paths read it: a weighted sum of surfaces of the liability's parts.

Its benefits and its fees are solved apart, at a few credit spreads. So every model point and path may have
an attributed fee and a spread of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from backtest.engine.surfaces import Surfaces, SurfaceSolver
from backtest.engine.timeline import Timeline
from backtest.inputs.gaap import AttributedFees, attributed_fees, own_credit, own_credit_at_issue
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Outcome, Payments
from backtest.liability.lapse import Lapse
from backtest.study.schema import Study
from backtest.valuation.claim import Part
from backtest.valuation.gaap import PARTS
from backtest.valuation.surfaces import LiabilitySurface
from market_data.base.arrays import Floats, Ints
from market_data.pricing.exposure import ROWS, Risks
from market_data.pricing.grid.claims import slice_weights
from market_data.pricing.grid.surface import State
from market_data.pricing.market import TermStructures
from market_data.pricing.models import HestonCIR
from market_data.world.paths import PathSource

SPREAD_STEP = 0.02
"""In rolling windows, a file's spread is met by a cubic through solved ones that are this far apart."""
_LONGEST_MIDDLE = 15.0


@dataclass(frozen=True, eq=False)
class BenefitTerms:
    """What `[gaap]` comes to on a plan's paths. Spreads have one entry, or one for each window."""

    fees: tuple[AttributedFees, ...]
    at_issue: Floats
    by_quarter: dict[int, Floats]
    """By date, the spreads at the opening and at each quarter's end; {} without a roll-forward."""
    middle: float | None
    """Years to the middle of the cash flows, where spreads are interpolated."""
    afresh: bool
    """Whether each quarter's spread is solved for on its day, which for one path is far less work."""

    @classmethod
    def of(
        cls, study: Study, cohorts: Sequence[Cohort], source: PathSource, timeline: Timeline, paths: int,
        steps: Sequence[int],
    ) -> "BenefitTerms":  # fmt: skip
        gaap = study.gaap
        assert gaap is not None
        by_path = gaap.from_file and source.facts.kind == "rolling"
        dates, numbers = steps or [0], np.arange(paths if by_path else 1)
        spreads = [own_credit(gaap, market) for market in source.walk(timeline.times[dates], numbers)]
        term = max(cohort.contract.remaining_term for cohort in cohorts)
        return cls(
            attributed_fees(study, cohorts),
            own_credit_at_issue(gaap, spreads[0]),
            dict(zip(steps, spreads, strict=False)),
            min(term / 2, _LONGEST_MIDDLE) if by_path else None,
            gaap.from_file and not by_path,
        )

    def on(self, spreads: Floats, paths: Ints) -> Floats:
        return np.full(len(paths), spreads[0]) if self.middle is None else spreads[paths]

    def weights(self, spreads: Floats) -> dict[float, Floats]:
        """The spreads that are solved for these, rising, each with its weight on every path."""
        if self.middle is None:
            return {float(spreads[0]): np.ones(len(spreads))}
        origin = float(self.at_issue[0])
        place = (spreads - origin) / SPREAD_STEP
        below = np.floor(place)
        # What is left after the discount to the middle of the cash flows bends far less.
        cubic = slice_weights(range(-1, 3), place - below)[1]
        found: dict[float, Floats] = {}
        for number in range(int(below.min()) - 1, int(below.max()) + 3):
            level = origin + number * SPREAD_STEP
            weight = sum(cubic[k] * (below + k - 1 == number) for k in range(4))
            if np.any(weight):
                found[level] = weight * np.exp(-self.middle * (spreads - level))
        return found

    def surfaces(
        self, solver: SurfaceSolver, model: HestonCIR, lapse: Lapse, constant_variance: float | None = None,
        booked: bool = False,
    ) -> "BenefitSurfaces":  # fmt: skip
        """A hedger reads only those at issue. The `booked` ones also lock the fee, and give each balance."""
        at_issue = list(self.weights(self.at_issue))
        quarters = self.by_quarter.values() if booked and not self.afresh else ()
        later = {level for spreads in quarters for level in self.weights(spreads)}
        found = {
            (part, spread): solver.liability(
                model, lapse, constant_variance, spread in at_issue, part, spread
            )
            for part, spread in product(PARTS, sorted({*at_issue, *later}))
        }
        for spread in at_issue * booked:
            found["account_fees", spread] = solver.at_opening(model, lapse, "account_fees", spread)
        return BenefitSurfaces(found)


@dataclass(frozen=True, eq=False)
class BenefitSurfaces:
    """In one model and on one lapse basis, by part and credit spread."""

    parts: dict[tuple[Part, float], Surfaces]

    def weighted(self, spreads: dict[float, Floats], multiples: Sequence[Floats]) -> "Weighted":
        """On one chunk's paths. Each cohort's rider fees count so many times: (model points, paths)."""
        terms = [
            (self.parts[part, spread], part, spreads[spread]) for part, spread in product(PARTS, spreads)
        ]
        first = terms[0][0]
        by_terms: dict[TermStructures, list[LiabilitySurface]] = {
            key: [
                _WeightedSurface(
                    [
                        (
                            surfaces.by_terms[key][number],
                            weight * multiple if part == "fees" else weight[None],
                        )
                        for surfaces, part, weight in terms
                    ]
                )
                for number, multiple in enumerate(multiples)
            ]
            for key in first.by_terms
        }
        return Weighted(first.pricer, first.lapse, by_terms, ROWS, multiples)


@dataclass(eq=False)
class Weighted(Surfaces):
    """The benefit on one chunk's paths. A block reads it as it does any liability."""

    multiples: Sequence[Floats] = field(default=())

    def payments(self, outcome: Outcome, cohort: int) -> Payments:
        return Payments(self.multiples[cohort] * outcome.fee, outcome.death_claim, 0.0, outcome.claim)


class _WeightedSurface(LiabilitySurface):
    def __init__(self, terms: list[tuple[LiabilitySurface, Floats]]) -> None:
        self._terms = terms

    def unsolved(self, state: State) -> list[Callable[[], object]]:
        return [solve for surface, _ in self._terms for solve in surface.unsolved(state)]

    def look_up(self, state: State, rows: int = ROWS) -> tuple[Floats, int]:
        total = np.zeros((len(state.account), rows, len(state.rate)))
        for surface, weight in self._terms:
            total += weight[:, None] * surface.look_up(state, rows)[0]
        return total, 0

    def sensitivities(self, state: State, risks: Risks | None = None) -> Floats:
        return np.asarray(
            sum(weight * surface.sensitivities(state, risks) for surface, weight in self._terms)
        )
