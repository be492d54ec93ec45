"""An optimisation from its plan to its findings."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from backtest.engine.plan import Plan
from backtest.optimisation.objectives import Objective
from backtest.optimisation.parameters import Parameter, corrections, named, with_values
from backtest.optimisation.search import MAX_ROUNDS, Round, rounds
from backtest.optimisation.trials import Trials
from backtest.runner.checkpoints import Checkpoints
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
    """Making one refuses what cannot be fitted."""

    def __init__(
        self, plan: Plan, strategy: str, objective: Objective, keys: Sequence[str], paths: int | None
    ) -> None:
        self._plan, self._objective, self._study = plan, objective, plan.cases[0].study
        self._place = [entry.name for entry in self._study.strategies].index(strategy)
        self._entry, held = (
            self._study.strategies[self._place],
            plan.cases[0].strategies[self._place].instruments,
        )
        self._training, self._fresh = _paths(plan, objective, paths)
        known, count = self._study.all_instruments, len(self._training)
        self._has_costs = any(known[name].cost for name in held) or bool(self._study.hedge.funding_spread)
        self._parameters = named(self._entry, keys) or corrections(
            self._entry, held, objective.telling(count), count * plan.timeline.last, self._has_costs
        )

    def run(
        self, trials: Trials, checkpoints: Checkpoints, begin: Callable[[], None]
    ) -> tuple[StrategyEntry, OptimisationResult]:
        """`begin` claims the folder, once a round has been seen to run."""

        def simulate(points: Sequence[Floats], stage: str) -> Floats:
            entries = [with_values(self._entry, self._parameters, point) for point in points]
            return np.asarray(trials.run(self._place, entries, self._training, stage)[0])

        saved = [Round(**receipt["round"]) for receipt in checkpoints.receipts.values()]
        last = max(
            saved, key=lambda own: own.number, default=Round(0, [own.start for own in self._parameters])
        )
        for last in rounds(last, self._parameters, self._objective, simulate):  # noqa: B020
            begin()
            checkpoints.save(f"{last.number:03}", {}, {"round": asdict(last)})
        values = [float(f"{value:.6g}") for value in last.values]
        fitted = with_values(self._entry, self._parameters, values).model_copy(update={"name": NAME})
        return fitted, self._tested(trials, fitted, values, last)

    def _tested(
        self, trials: Trials, fitted: StrategyEntry, values: list[float], last: Round
    ) -> OptimisationResult:
        name, objective = self._entry.name, self._objective
        others = {f"band {band:g}": {"band": band} for band in (0.0, 0.05, 0.1, 0.2, 0.4)}
        others |= {f"speed {speed:g}": {"speed": speed} for speed in (1.0, 0.6, 0.3)}
        pair = [self._entry, fitted]
        variants = [fitted.model_copy(update=keys) for keys in others.values()]
        training = trials.run(self._place, pair, self._training, "Training paths").swapaxes(0, 1)
        before, after, *varied = trials.run(
            self._place, pair + variants, self._fresh, "Fresh paths"
        ).swapaxes(0, 1)
        gain = objective.of(before[0]) - objective.of(after[0])
        better = bool(gain.significant and (gain.value or 0) > 0)
        warnings = [*self._plan.warnings, *self._warnings(values, last, better)]
        return OptimisationResult(
            name,
            objective.label,
            objective.risk_label,
            len(self._training),
            len(self._fresh),
            {own.key: value for own, value in zip(self._parameters, values, strict=True)},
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

    def _warnings(self, values: list[float], last: Round, better: bool) -> Iterator[str]:
        if not better:
            yield (
                f"On fresh paths the fit does no better than “{self._entry.name}”, beyond sampling error. Do "
                "not adopt it."
            )
        if last.number == MAX_ROUNDS and not last.stalled:
            yield (
                f"The search was still gaining after {MAX_ROUNDS} rounds. Optimise the written study to go "
                "on."
            )
        for own, value in zip(self._parameters, values, strict=True):
            if _at_its_end(own, value):
                yield f"{own.key} ended at {value:g}, the end of its range. A wider range may do better."
        market = self._study.market
        if market.equity_premium or market.real_world or self._plan.facts.kind != "simulated":
            yield (
                "The fit may earn the risk premiums of these paths by leaving market risk open. Stress the "
                "written study before you rely on it."
            )


def _at_its_end(own: Parameter, value: float) -> bool:
    natural = {"band": 0.0, "speed": 1.0}.get(own.key)
    return value != natural and bool(np.isclose(value, [own.low, own.high]).any())


def _paths(plan: Plan, objective: Objective, wanted: int | None) -> tuple[range, range]:
    """Those to train on, and those to report on."""
    if plan.facts.kind in ("history", "rolling"):
        raise InputError(
            'A fit needs independent paths, and history has too few. Set market.history.mode = "bootstrap", '
            "or "
            "fit on simulated paths and replay the written study."
        )
    if plan.facts.paths is None:
        count = wanted or min(plan.paths, max(USUAL_TRAINING, int(500 / objective.telling(1))))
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
