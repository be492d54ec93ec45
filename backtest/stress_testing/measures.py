"""Each cell's statistics, and their changes from its reference on the same paths."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from backtest.stress_testing.cells import Cell
from backtest.stress_testing.outcomes import Outcome
from results.analysis import statistics
from results.analysis.statistics import OVERLAP, Estimate
from results.storage.manifest import Reporting
from results.storage.stress import COLUMNS, FIGURES, STRESSED_LINES, UNHEDGED
from results.summary.run import risk

NOT_TESTED = "a pass rate needs six months of monthly results, with changes that are not negligible"


def pass_rate(outcome: Outcome, strategy: str) -> Estimate:
    """The share of tested quarters that pass, with each path as one observation."""
    if not (outcome.has("tested") and outcome.column("tested", strategy).any()):
        return Estimate(None, reason=NOT_TESTED)
    passed, tested = (statistics.mean(outcome.column(name, strategy)) for name in ("passed", "tested"))
    return _honest(passed / tested, outcome)


def cte(outcome: Outcome, strategy: str, level: float) -> Estimate:
    return _honest(statistics.cte(outcome.column("pnl", strategy), level), outcome)


def tidy_table(
    outcomes: Mapping[Cell, Outcome], cells: Sequence[Cell], tested: Sequence[Cell], levels: Reporting
) -> pl.DataFrame:
    """A row per cell, strategy and measure. Cells in `tested` also have a pass rate."""
    named = {cell.name: outcomes[cell] for cell in cells}
    rows = []
    for cell in cells:
        outcome, reference = outcomes[cell], named[cell.reference]
        about = {
            "cell": cell.name,
            "part": cell.part,
            "stress": cell.stress or cell.name,
            "question": cell.question,
            "reference": cell.reference,
            "common_draws": outcome.shares_draws(reference),
            "keys": cell.keys_json,
        }
        for strategy in outcome.strategies:
            rows += [about | row for row in _rows(outcome, reference, strategy, cell in tested, levels)]
    types = dict.fromkeys(FIGURES, pl.Float64) | {"common_draws": pl.Boolean}
    table = pl.DataFrame(rows, schema={name: types.get(name, pl.String) for name in COLUMNS})
    return table.join(_places(cells), on="cell", how="left", maintain_order="left")


def _rows(
    outcome: Outcome, reference: Outcome, strategy: str, tested: bool, levels: Reporting
) -> Iterator[dict[str, Any]]:
    opening = _liability(reference)
    before = (
        _measures(reference, strategy, opening, tested, levels)
        if strategy in reference.strategies
        else iter(())
    )
    for measure, estimate in _measures(outcome, strategy, opening, tested, levels):
        _, start = next(before, (measure, Estimate(None, reason="the unstressed study lacks this strategy")))
        estimate = _honest(estimate, outcome)
        change = _less(estimate, _honest(start, reference))
        yield {
            "strategy": strategy,
            "measure": measure,
            "value": _figure(estimate),
            "error": estimate.error,
            "change": _figure(change),
            "change_error": change.error,
            "reason": estimate.reason or change.reason,
        }


def _measures(
    outcome: Outcome, strategy: str, opening: Estimate, tested: bool, levels: Reporting
) -> Iterator[tuple[str, Estimate]]:
    """One at a time, as each estimate holds an array of all paths. `opening` is the reference's liability."""
    liability = _liability(outcome)
    revaluation = _less(opening, liability)
    yield "liability", liability
    yield "revaluation", revaluation
    pnl = risk(outcome.column("pnl", strategy), levels)
    yield from pnl.items()
    yield "total", _less(pnl.pop("mean"), revaluation.scaled(-1))
    pnl = risk(outcome.column("liability_pnl", strategy), levels)
    yield from ((f"unhedged_{measure}", pnl[measure]) for measure in UNHEDGED)
    pnl.clear()
    yield "costs", statistics.mean(-outcome.column("costs", strategy))
    for line in STRESSED_LINES:
        results = outcome.column(line, strategy)
        yield line, statistics.mean(results)
        yield f"{line}_std", statistics.std(results)
    if tested:
        yield "pass_rate", pass_rate(outcome, strategy)


def _liability(outcome: Outcome) -> Estimate:
    values = outcome.column("liability")
    if np.ptp(values) or values.size < statistics.MIN_PATHS:
        return statistics.mean(values)
    return Estimate(float(values[0]), np.zeros_like(values))


def _less(first: Estimate, second: Estimate) -> Estimate:
    """first - second, path by path as far as both have paths."""
    if first.influence is not None and second.influence is not None:
        paths = max(first.influence.size, second.influence.size)
        if first.influence.size != second.influence.size:
            first, second = first.among(paths), second.among(paths)
    return first - second


def _honest(estimate: Estimate, outcome: Outcome) -> Estimate:
    return estimate if outcome.independent else estimate.without_error(OVERLAP)


def _figure(estimate: Estimate) -> float | None:
    # Adding 0.0 turns a negative zero into zero.
    return None if estimate.value is None else estimate.value + 0.0


def _places(cells: Sequence[Cell]) -> pl.DataFrame:
    """A column for each axis of a matrix or sweep: numbers if it has only those, and otherwise text."""
    columns: dict[str, list[Any]] = {"cell": [cell.name for cell in cells]}
    for axis in dict.fromkeys(axis for cell in cells for axis in cell.place):
        values = [cell.place.get(axis) for cell in cells]
        if not all(type(value) in (int, float) for value in values if value is not None):
            values = [value if isinstance(value, str | None) else json.dumps(value) for value in values]
        columns[axis] = values
    return pl.DataFrame(columns, strict=False)
