"""Greeks on ever finer grids, until they stop moving."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import product

from backtest.base.workers import SOLVE_SECONDS, in_parallel
from backtest.liability.cohort import Cohort
from backtest.liability.lapse import BASES, Basis, Lapse
from backtest.valuation.claim import LiabilityClaim
from backtest.valuation.cohorts import CohortValuation, total_base
from backtest.valuation.greeks import IN_INDEX, IN_TIME, Greeks, Series, SolvedPieces, read_greeks, series_at
from market_data.pricing.grid.resolution import Resolution

AIM, MAIN_LIMIT, HIGHER_LIMIT = 0.002, 0.005, 0.02
"""Relative errors: where refinement stops, and beyond which a main or a higher Greek is not trusted."""

_SMALL = 0.005
"""A Greek near zero is judged against this share of the base, per whole move of the index."""
_INDEX_ORDER = {
    **{name: order for names in (IN_INDEX, IN_TIME) for order, name in enumerate(names)},
    "vanna": 1,
    "vanna_volatility": 1,
    "gimmel": 2,
}

Key = tuple[Basis, str]
Figures = dict[Key, float]
GIMMEL: Key = ("dynamic", "gimmel")


@dataclass(frozen=True)
class Converged:
    """Every Greek on every basis, and Gimmel, from the last grids tried."""

    cohorts: list[CohortValuation]
    """At the moneyness step that was reached."""
    figures: Figures
    sizes: Figures
    """What an error in each figure is measured against."""
    unsettled: list[Key]
    series: dict[Lapse, list[Series]]
    """Each cohort's, under the lapse model of each basis."""


def converge(cohorts: Sequence[CohortValuation], lapse: Lapse) -> Converged:
    """Halves the moneyness step as needed.

    Errors fall at least with its square, so a third of the last change is taken as what is left.
    """
    first, *steps = _steps(cohorts[0].resolution)
    # What a rider state adds has a coarse grid of its own, which several steps share.
    known: defaultdict[tuple[Cohort, Lapse], SolvedPieces] = defaultdict(dict)
    figures, *_ = _solve([cohort.with_step(first) for cohort in cohorts], lapse, known)
    small, index = _SMALL * total_base(cohorts), cohorts[0].position.index
    for step in steps:
        before, refined = figures, [cohort.with_step(step) for cohort in cohorts]
        figures, spreads, series = _solve(refined, lapse, known)
        sizes = {key: abs(figures[key]) + small / index ** _INDEX_ORDER.get(key[1], 0) for key in figures}
        errors = {key: abs(figures[key] - before[key]) / 3 for key in figures}
        if all(errors[key] <= AIM * sizes[key] for key in figures):
            break
    unsettled = [key for key in figures if not errors[key] + spreads[key] <= _limit(key[1]) * sizes[key]]
    return Converged(refined, figures, sizes, unsettled, series)


def is_main(name: str) -> bool:
    """Whether the figure is one that hedges are built from, and so is always given."""
    return name in ("value", "delta", "gamma", "vega", "rho", "gimmel")


def _limit(name: str) -> float:
    return MAIN_LIMIT if is_main(name) else HIGHER_LIMIT


def _steps(resolution: Resolution) -> list[float]:
    """A step that the study chose is kept to, and only checked against twice its size."""
    step = resolution.moneyness_step
    return [step * factor for factor in ((4, 2, 1, 0.5) if step == Resolution().moneyness_step else (2, 1))]


def _solve(
    cohorts: Sequence[CohortValuation], lapse: Lapse, known: Mapping[tuple[Cohort, Lapse], SolvedPieces]
) -> tuple[Figures, Figures, dict[Lapse, list[Series]]]:
    """The figures, the spreads of their series, and the series."""

    def solved(task: tuple[CohortValuation, Lapse]) -> tuple[Greeks, Greeks, Series]:
        valuation, model = task
        cohort, at = valuation.cohort, valuation.position
        series = series_at(valuation.grid, LiabilityClaim(cohort, model), [at.time], known[cohort, model])[
            at.time
        ]
        return *read_greeks(series, at), series

    models = list(dict.fromkeys(lapse.on(basis) for basis in BASES))
    results = in_parallel(solved, list(product(cohorts, models)), SOLVE_SECONDS)
    by_model = {model: results[number :: len(models)] for number, model in enumerate(models)}
    figures, spreads = (
        _flat(
            {basis: Greeks.total(found[:2][side] for found in by_model[lapse.on(basis)]) for basis in BASES}
        )
        for side in (0, 1)
    )
    return figures, spreads, {model: [found[2] for found in by_model[model]] for model in models}


def _flat(by_basis: Mapping[Basis, Greeks]) -> Figures:
    figures = {(basis, name): figure for basis in BASES for name, figure in asdict(by_basis[basis]).items()}
    return figures | {GIMMEL: by_basis["dynamic"].gamma - by_basis["static"].gamma}
