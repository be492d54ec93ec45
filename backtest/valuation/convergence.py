"""Greeks on ever finer grids, until they stop moving."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import NamedTuple

from backtest.base.workers import SOLVE_SECONDS, in_parallel
from backtest.liability.cohort import Cohort
from backtest.liability.lapse import BASES, Basis, Lapse
from backtest.valuation.claim import LiabilityClaim
from backtest.valuation.cohorts import LONGEST_STEP, CohortValuation, total_base
from backtest.valuation.greeks import IN_INDEX, IN_TIME, Greeks, Series, SolvedPieces, read_greeks, series_at
from market_data.pricing.grid.claims import Later
from market_data.pricing.grid.resolution import Resolution

AIM, MAIN_LIMIT, HIGHER_LIMIT = 0.002, 0.005, 0.02
"""Relative errors: where refinement stops, and beyond which a main or a higher Greek is not trusted."""

_SMALL = 0.005
"""A Greek near zero is judged against this share of the base, per whole move of the index."""
_NEAR_AIM = 1e-6
"""Of the base, for the value. Near dates cost little to refine, and a kink that is due soon needs it."""
_ROUGH = 3e-5
"""Of the base. With no more error than this, the step before the last does for the parts of the value."""
_INDEX_ORDER = {
    **{name: order for names in (IN_INDEX, IN_TIME) for order, name in enumerate(names)},
    "vanna": 1,
    "vanna_volatility": 1,
    "gimmel": 2,
}

Key = tuple[Basis, str]
Figures = dict[Key, float]
GIMMEL: Key = ("dynamic", "gimmel")


_Task = tuple[Cohort, Lapse]


@dataclass(frozen=True)
class Converged:
    """Every Greek on every basis, and Gimmel, from the last grids tried."""

    cohorts: list[CohortValuation]
    """At the moneyness steps that settled the main figures."""
    figures: Figures
    sizes: Figures
    """What an error in each figure is measured against."""
    unsettled: list[Key]
    series: dict[Lapse, list[Series]]
    """Each cohort's, under the lapse model of each basis."""
    finest_step: float = 0.0
    """That was tried for any figure."""


class _Pass(NamedTuple):
    figures: Figures
    spreads: Figures
    series: dict[Lapse, list[Series]]
    later: dict[_Task, Later]


def converge(cohorts: Sequence[CohortValuation], lapse: Lapse, in_full: bool = True) -> Converged:
    """Halves the moneyness step as needed: first for the later dates, and then for the near ones.

    Errors fall at least with its square, so a third of the last change is taken as what is left. The main
    figures are those of the first step that settles them. Only `in_full` goes on for the higher Greeks.
    """
    steps, base, index = _steps(cohorts[0].resolution), total_base(cohorts), cohorts[0].position.index
    # What a rider state adds has a coarse grid of its own, which several steps share.
    known: defaultdict[_Task, SolvedPieces] = defaultdict(dict)

    def sizes_of(figures: Figures) -> Figures:
        return {
            key: abs(figures[key]) + _SMALL * base / index ** _INDEX_ORDER.get(key[1], 0) for key in figures
        }

    def left(before: _Pass, after: _Pass) -> Figures:
        return {key: abs(figure - before.figures[key]) / 3 for key, figure in after.figures.items()}

    def meets_aim(errors: Figures, figures: Figures, main: bool) -> bool:
        judged = {key: size for key, size in sizes_of(figures).items() if not main or is_main(key[1])}
        return all(errors[key] <= AIM * size for key, size in judged.items())

    def solved(step: float, later: float | Mapping[_Task, Later]) -> _Pass:
        return _solve([cohort.with_step(step) for cohort in cohorts], lapse, later, known)

    later_step, step, *finer = steps
    before, found = solved(step, later_step), solved(step, later_step := step)
    while not meets_aim(of_later := left(before, found), found.figures, main=True) and finer:
        step = finer.pop(0)
        before, found = solved(step, found.later), solved(step, later_step := step)
    if (
        later_step < LONGEST_STEP / 1.5
        and max(4 * of_later[basis, "value"] for basis in BASES) < _ROUGH * base
    ):
        later_step *= 2
    # Without a finer step to come, the near dates are checked against twice the last.
    of_near = dict.fromkeys(of_later, math.inf) if finer else left(solved(2 * step, before.later), before)

    def refined(main: bool) -> Converged:
        nonlocal found, of_near, step
        while finer and (
            of_near["dynamic", "value"] > _NEAR_AIM * base or not meets_aim(of_near, found.figures, main)
        ):
            earlier, found = found, solved(step := finer.pop(0), found.later)
            of_near = left(earlier, found)
        sizes = sizes_of(found.figures)
        errors = {key: of_later[key] + of_near[key] + found.spreads[key] for key in sizes}
        unsettled = [key for key in sizes if not errors[key] <= _limit(key[1]) * sizes[key]]
        reached = [replace(cohort.with_step(step), later_step=later_step) for cohort in cohorts]
        return Converged(reached, found.figures, sizes, unsettled, found.series)

    main = refined(main=True)
    higher = refined(main=False) if in_full else main
    kept = {key: figure for key, figure in main.figures.items() if is_main(key[1].partition("_per_")[0])}
    unsettled = [key for key in main.figures if key in (main if key in kept else higher).unsettled]
    return replace(main, figures=higher.figures | kept, unsettled=unsettled, finest_step=step)


def is_main(name: str) -> bool:
    """Whether the figure is one that hedges are built from, and so is always given."""
    return name in ("value", "delta", "gamma", "vega", "rho", "gimmel")


def _limit(name: str) -> float:
    return MAIN_LIMIT if is_main(name) else HIGHER_LIMIT


def _steps(resolution: Resolution) -> list[float]:
    """A step that the study chose is kept to, and only checked against twice its size."""
    step = resolution.moneyness_step
    return [
        step * factor for factor in ((8, 4, 2, 1, 0.5) if step == Resolution().moneyness_step else (2, 1))
    ]


def _solve(
    cohorts: Sequence[CohortValuation], lapse: Lapse, later: float | Mapping[_Task, Later],
    known: Mapping[_Task, SolvedPieces],
) -> _Pass:  # fmt: skip
    """`later` has the later dates, or the step on which to solve them."""
    models = list(dict.fromkeys(lapse.on(basis) for basis in BASES))
    tasks = [
        (valuation, model, later[key] if isinstance(later, Mapping) else later, known[key])
        for valuation, model in product(cohorts, models)
        for key in [(valuation.cohort, model)]
    ]
    seconds = SOLVE_SECONDS / (10 if isinstance(later, Mapping) else 1)
    greeks, spreads, series, laters, pieces = zip(*in_parallel(_solved, tasks, seconds), strict=True)
    keys = [(valuation.cohort, model) for valuation, model, *_ in tasks]
    for key, solved in zip(keys, pieces, strict=True):
        known[key].update(solved)
    rows = {model: slice(number, None, len(models)) for number, model in enumerate(models)}
    return _Pass(
        _flat({basis: Greeks.total(greeks[rows[lapse.on(basis)]]) for basis in BASES}),
        _flat({basis: Greeks.total(spreads[rows[lapse.on(basis)]]) for basis in BASES}),
        {model: list(series[rows[model]]) for model in models},
        dict(zip(keys, laters, strict=True)),
    )


def _solved(
    task: tuple[CohortValuation, Lapse, Later | float, SolvedPieces],
) -> tuple[Greeks, Greeks, Series, Later, SolvedPieces]:
    valuation, lapse, given, known = task
    claim, at = LiabilityClaim(valuation.cohort, lapse), valuation.position
    later = given if isinstance(given, Later) else valuation.later(claim, given)
    series = series_at(valuation.grid, claim, [at.time], known, later)[at.time]
    return *read_greeks(series, at), series, later, known


def _flat(by_basis: Mapping[Basis, Greeks]) -> Figures:
    figures = {(basis, name): figure for basis in BASES for name, figure in asdict(by_basis[basis]).items()}
    return figures | {GIMMEL: by_basis["dynamic"].gamma - by_basis["static"].gamma}
