"""Cells over the user's own keys, and over rebalancing frequency and band width."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from backtest.engine.plan import Plan
from backtest.stress_testing.cells import Cell, true_lapse
from backtest.study.schema import Study
from backtest.study.stress import MAX_CELLS, Stress, TradeOff
from market_data.base.errors import InputError
from results.storage.stress import BOTH, CHANGES, UNSTRESSED, WRONG

FREQUENCY = "hedge.rebalances_per_year"
STEPS = "simulation.steps_per_year"
USUAL_FREQUENCIES = (4, 12, 52, 252)


def own_cells(study: Study, stress: Stress) -> list[Cell]:
    """Every combination of the sweep's values, then the scenarios."""
    cells = []
    for values in product(*stress.sweep.values()) if stress.sweep else ():
        keys = dict(zip(stress.sweep, values, strict=True))
        name = ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())
        cells.append(Cell.of(study, name, "sweep", keys, place=keys))
    cells = _on_common_dates(study, cells)
    for scenario in stress.scenarios:
        cells += _on_common_dates(study, [Cell.of(study, scenario.name, "scenario", scenario.set)])
    return [replace(cell, question=_question(study, cell)) for cell in cells]


def trade_off_cells(study: Study, trade_off: TradeOff, plan: Plan) -> list[Cell]:
    """Every strategy at each frequency and band, all on the same market dates."""
    finest = _finest(study) or 1.05 * plan.timeline.steps_per_year
    usual = [count for count in (*USUAL_FREQUENCIES, study.hedge.rebalances_per_year) if count <= finest]
    frequencies = sorted(set(trade_off.rebalances_per_year or usual or [study.hedge.rebalances_per_year]))
    bands = sorted(set(trade_off.bands))
    check_size(len(frequencies) * len(bands))
    dates, cells = _dates(study, frequencies), []
    for frequency, band in product(frequencies, bands):
        rules = {"rebalances_per_year": frequency, "band": band}
        keys = {f"strategies.{n}.{key}": rules[key] for n in range(len(study.strategies)) for key in rules}
        name = f"{frequency} a year, band {band:g}"
        cells.append(
            Cell.of(study, name, "trade_off", dates | keys, place=rules, reference=_reference(dates))
        )
    return [*_reference_cell(study, dates), *cells]


def check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"[stress] asks for {cells:,} cells, and the limit is {MAX_CELLS}. "
            "Give fewer values, or run its parts one at a time."
        )


def _on_common_dates(study: Study, cells: list[Cell]) -> list[Cell]:
    """The hedge's frequency would move the market dates, and every draw with them.

    So the dates stay, made finer if need be, and each strategy is given the frequency as its own.
    """
    if not cells or FREQUENCY not in cells[0].keys or STEPS in cells[0].keys:
        return cells
    dates = _dates(study, [cell.study.hedge.rebalances_per_year for cell in cells])
    moved = []
    for cell in cells:
        keys = dates | {key: value for key, value in cell.keys.items() if key != FREQUENCY}
        for number, entry in enumerate(cell.study.strategies):
            if entry.rebalances_per_year is None:
                keys[f"strategies.{number}.rebalances_per_year"] = cell.study.hedge.rebalances_per_year
        moved.append(
            Cell.of(study, cell.name, cell.part, keys, place=cell.place, reference=_reference(dates))
        )
    return [*_reference_cell(study, dates), *moved]


def _finest(study: Study) -> int | None:
    """The highest frequency that the simulated dates allow; None for observed dates, which are fixed."""
    if study.market.history or study.market.scenarios:
        return None
    return max(study.simulation.steps_per_year or 12, study.hedge.rebalances_per_year)


def _dates(study: Study, frequencies: Sequence[int]) -> dict[str, Any]:
    finest = _finest(study)
    return {STEPS: max(frequencies)} if finest and max(frequencies) > finest else {}


def _reference(dates: Mapping[str, Any]) -> str:
    return f"{UNSTRESSED}, {dates[STEPS]} market dates a year" if dates else UNSTRESSED


def _reference_cell(study: Study, dates: Mapping[str, Any]) -> list[Cell]:
    name = _reference(dates)
    return [Cell.of(study, name, UNSTRESSED, dates, reference=name)] if dates else []


def _question(study: Study, cell: Cell) -> str | None:
    stressed = cell.study
    if stressed.lapse == study.lapse:
        return WRONG if true_lapse(stressed) != true_lapse(study) else None
    if true_lapse(stressed) == stressed.lapse:
        return CHANGES
    follows = true_lapse(stressed) != true_lapse(study)
    return CHANGES if follows and not any(key.startswith("experience.lapse") for key in cell.keys) else BOTH
