"""An optimisation from its plan to its findings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from backtest.base.digest import digest
from backtest.base.workers import Progress
from backtest.engine.plan import Plan
from backtest.engine.realism import realism, realism_warnings
from backtest.engine.simulation import Recording, simulate
from backtest.optimisation.objectives import Objective
from backtest.optimisation.parameters import Parameter, corrections, named, with_values
from backtest.optimisation.search import MAX_ROUNDS, search
from backtest.runner.batch import Batch
from backtest.runner.tasks import MOST_STRATEGIES, Piece, Task, split
from backtest.study.hedge import StrategyEntry
from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from results.analysis import statistics
from results.analysis.statistics import record
from results.storage.shapes import Estimates

NAME = "optimised"
USUAL_TRAINING = 30_000
FIRST_TRAINING_PATH = 2**30
"""Above every path of a run, so that running the written study shows fresh paths too."""

Figures = dict[str, Any]


@dataclass(frozen=True, repr=False)
class OptimisationResult:
    """Each entry of `training`, `fresh` and `frontier` has figures `x` with standard errors `x_error`."""

    strategy: str
    """The one that the fit started from."""
    objective: str
    risk: str
    """The names of the objective, which is minimised, and of its measure of risk."""
    training_paths: int
    fresh_paths: int
    values: dict[str, float]
    """The fitted numbers, by their keys in the strategy's entry."""
    training: dict[str, Figures]
    fresh: dict[str, Figures]
    """By strategy: `objective`, `risk`, `mean`, `std` and `costs`."""
    improvement: Figures
    """The fall in the objective on the same fresh paths, and whether it is `significant`."""
    frontier: dict[str, Figures]
    """On the fresh paths, the fitted strategy at other bands and speeds."""
    warnings: list[str]
    currency: str


class Fit:
    """The plan's study has just the strategy to start from. Making one refuses what cannot be fitted."""

    def __init__(
        self, plan: Plan, batch: Batch, objective: Objective, keys: Sequence[str], paths: int | None
    ) -> None:
        self._plan, self._objective, self._study = plan, objective, plan.cases[0].study
        self._batch, self._entry = batch, self._study.strategies[0]
        held = plan.cases[0].strategies[0].instruments
        self._training, self._fresh = _paths(plan, objective, paths)
        known, count = self._study.all_instruments, len(self._training)
        has_costs = any(known[name].cost for name in held) or bool(self._study.hedge.funding_spread)
        self._parameters = named(self._entry, keys) or corrections(
            self._entry, held, objective.effective_paths(count), count * plan.timeline.last, has_costs
        )

    def run(self) -> tuple[StrategyEntry, OptimisationResult]:
        """A resumed fit searches again from the start, and reads what it had simulated."""

        def pnl(points: Sequence[Floats], doing: str) -> Floats:
            entries = [with_values(self._entry, self._parameters, point) for point in points]
            return self._simulate(entries, self._training, doing, ["pnl"])[:, 0]

        best, gaining = search(self._parameters, self._objective, pnl)
        values = [float(f"{value:.6g}") for value in best]
        fitted = with_values(self._entry, self._parameters, values).model_copy(update={"name": NAME})
        return fitted, self._tested(fitted, values, gaining)

    def _simulate(
        self,
        entries: Sequence[StrategyEntry],
        paths: range,
        doing: str,
        names: Sequence[str] = ("pnl", "costs"),
    ) -> Floats:
        """These figures for versions of the strategy: shape (entries, names, paths)."""
        plan, batch = self._plan, self._batch
        stage = digest([doing, [entry.model_dump_json() for entry in entries]])[:16]
        tasks = split(range(len(entries)), paths, batch.workers.count, MOST_STRATEGIES, 2 * plan.chunk_paths)
        found = np.empty((len(entries), len(names), len(paths)))
        for piece in batch.run(stage, doing, partial(_try, entries, names), plan, tasks, one_study=True):
            first = paths.index(piece.paths.start)
            found[piece.case, :, first : first + len(piece.paths)] = [piece.figures[name] for name in names]
        return found

    def _tested(self, fitted: StrategyEntry, values: list[float], gaining: bool) -> OptimisationResult:
        name, objective = self._entry.name, self._objective
        others = {f"band {band:g}": {"band": band} for band in (0.0, 0.05, 0.1, 0.2, 0.4)}
        others |= {f"speed {speed:g}": {"speed": speed} for speed in (1.0, 0.6, 0.3)}
        pair = [self._entry, fitted]
        variants = [fitted.model_copy(update=keys) for keys in others.values()]
        training = self._simulate(pair, self._training, "Training paths")
        before, after, *varied = self._simulate(pair + variants, self._fresh, "Fresh paths")
        gain = objective.of(before[0]) - objective.of(after[0])
        better = bool(gain.significant and (gain.value or 0) > 0)
        warnings = [*self._plan.warnings, *self._warnings(values, gaining, better)]
        return OptimisationResult(
            name,
            objective.label,
            objective.risk_label,
            len(self._training),
            len(self._fresh),
            {parameter.key: value for parameter, value in zip(self._parameters, values, strict=True)},
            dict(zip((name, NAME), map(self._figures, training), strict=True)),
            {name: self._figures(before), NAME: self._figures(after)},
            {**record(Estimates, {"objective": gain}, True), "significant": better},
            dict(zip(others, map(self._figures, varied), strict=True)),
            warnings,
            self._study.report.currency,
        )

    def _figures(self, results: Floats) -> Figures:
        pnl, costs = results
        found = {"objective": self._objective.of(pnl), "risk": self._objective.risk(pnl)}
        found |= {"mean": statistics.mean(pnl), "std": statistics.std(pnl), "costs": statistics.mean(costs)}
        return dict(record(Estimates, found, True))

    def _warnings(self, values: list[float], gaining: bool, better: bool) -> Iterator[str]:
        if not better:
            yield (
                f"On fresh paths the fit does no better than “{self._entry.name}”, beyond sampling error. Do "
                "not adopt it."
            )
        if gaining:
            yield (
                f"The search was still gaining after {MAX_ROUNDS} rounds. Optimise the written study to go "
                "on."
            )
        for parameter, value in zip(self._parameters, values, strict=True):
            if _at_its_end(parameter, value):
                yield (
                    f"{parameter.key} ended at {value:g}, the end of its range. A wider range may do better."
                )
        yield from realism_warnings(self._plan, realism(self._plan), against_a_fit=True)
        market = self._study.market
        if market.equity_premium or market.real_world or self._plan.facts.kind != "simulated":
            yield (
                "The fit may earn the risk premiums of these paths by leaving market risk open. Stress the "
                "written study before you rely on it."
            )


def _try(
    entries: Sequence[StrategyEntry], names: Sequence[str], whole: Plan, task: Task, progress: Progress
) -> list[Piece]:
    """The versions run in one pass, and share all but their trades."""
    case = whole.cases[0].with_entries(0, [entries[number] for number in task.cases]).without_static()
    plan, count = replace(whole, cases=(case,)), len(task.cases)
    totals = simulate(plan, np.array(task.paths), Recording(), lambda done: progress(done * count))[0].totals
    figures = {"pnl": totals["pnl"].reshape(count, -1), "costs": -totals["costs"].reshape(count, -1)}
    return [
        Piece(number, task.paths, {name: figures[name][row] for name in names})
        for row, number in enumerate(task.cases)
    ]


def _at_its_end(parameter: Parameter, value: float) -> bool:
    natural = {"band": 0.0, "speed": 1.0}.get(parameter.key)
    return value != natural and bool(np.isclose(value, [parameter.low, parameter.high]).any())


def _paths(plan: Plan, objective: Objective, wanted: int | None) -> tuple[range, range]:
    """Those to train on, and those to report on."""
    if plan.facts.kind in ("history", "rolling"):
        raise InputError(
            'A fit needs independent paths, and history has too few. Set market.history.mode = "bootstrap", '
            "or fit on simulated paths and replay the written study."
        )
    if plan.facts.paths is None:
        count = wanted or min(plan.paths, max(USUAL_TRAINING, int(500 / objective.effective_paths(1))))
        training, fresh = range(FIRST_TRAINING_PATH, FIRST_TRAINING_PATH + count), range(plan.paths)
    else:
        fresh = range(min(plan.paths, plan.facts.paths // 2))
        training = range(len(fresh), plan.facts.paths)[:wanted]
    advice = (
        "Raise simulation.paths"
        if plan.facts.paths is None
        else "Give more scenarios, as half are for training"
    )
    objective.check(len(fresh), "paths", advice)
    objective.check(len(training), "training paths", "Raise --training-paths" if wanted else advice)
    return training, fresh
