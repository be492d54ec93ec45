"""A user's own Greeks and hedge ratios, set against ours at the states that their table gives."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, fields, replace
from itertools import product
from typing import Any

import numpy as np

from backtest.base.workers import in_parallel
from backtest.inputs.paths import OpeningMarket, opening_market
from backtest.liability.contracts import MOST_STATE_RATIO
from backtest.liability.lapse import BASES, Basis
from backtest.study.schema import Study
from backtest.validation.checks import ACCURACY, SHARES, Check, Group, accuracy
from backtest.valuation.cohorts import CohortValuation, after_jump, cohort_valuations
from backtest.valuation.greeks import Greeks, Position, greeks_at
from backtest.valuation.hedge_ratios import hedge_ratios
from backtest.valuation.term_greeks import term_greeks
from market_data.base.arrays import SAME_TIME, Floats
from market_data.base.errors import InputError
from market_data.files import read_table
from market_data.files.table import InputTable
from market_data.pricing.exposure import Risks

MAX_ROWS = 5000
_AMOUNTS = ("account", "benefit_base", "policies")
_STATE = ("time", "index", "variance", "volatility", "rate", *_AMOUNTS)
_RATIOS = {"index_units": "index", "puts": "puts", "bonds": "bonds", "cash": "cash"}
_FIGURES = (*(greek.name for greek in fields(Greeks)), "gimmel", *_RATIOS)
_OTHER_SHARE = 0.02
"""The tolerance of the higher Greeks and the hedge ratios, which combine several errors."""


def compare_table(study: Study, source: Any, share: float | None) -> tuple[Group, list[str]]:
    """A check for each filled cell, and notes on how the table was read."""
    table, cohorts = read_table(source, expect=(*_STATE, *_FIGURES)), cohort_valuations(study)
    theirs = {name: table.numbers(name, optional=True) for name in _FIGURES if table.find(name)}
    states, bases = _states(table, study, cohorts), _bases(table)
    table.check()
    if not any(np.isfinite(figures).any() for figures in theirs.values()):
        raise InputError(
            f"{table.name}: there are no figures to compare. Name columns from: {', '.join(_FIGURES)}"
        )
    if len(table) > MAX_ROWS:
        raise InputError(f"{table.name}: {len(table):,} rows are more than {MAX_ROWS:,}. Split the table")

    positions = [
        [_position(study, valuation, states, row) for row in range(len(table))] for valuation in cohorts
    ]
    needed = {*bases, *(BASES[1:] if "gimmel" in theirs else ())}
    cohorts = [_covering(valuation, by_row) for valuation, by_row in zip(cohorts, positions, strict=True)]
    greeks = _greeks(study, cohorts, positions, sorted(needed))
    term = max(valuation.cohort.contract.remaining_term for valuation in cohorts)
    opening = opening_market(study, term)
    ours = [
        _row(
            study,
            [
                replace(valuation, position=by_row[row])
                for valuation, by_row in zip(cohorts, positions, strict=True)
            ],
            {on: greeks[on][row] for on in needed},
            basis,
            theirs.keys(),
            opening,
        )
        for row, basis in enumerate(bases)
    ]
    largest = {name: max(abs(row[name]) for row in ours) for name in theirs}
    checks = []
    for row, (name, figures) in product(range(len(table)), theirs.items()):
        at, expected = positions[0][row], ours[row][name]
        base = sum(by_row[row].total_base for by_row in positions)
        # The same Greek is held to the same tolerance in any unit.
        in_other_units = {"rho_per_bp": ("rho", 1e-4), "vega_per_point": ("vega", at.variance**0.5 / 50)}
        greek, unit = in_other_units.get(name, (name, 1.0))
        if greek in SHARES:
            tolerance = unit * accuracy(greek, ours[row][greek], base, at.index, share)
        else:
            # Near zero, a holding is judged by 1% of the base, and a Greek by the rest of its column.
            small = 0.01 * base / (at.index if name in ("puts", "index_units") else 1.0)
            small = small if name in _RATIOS else 0.1 * largest[name]
            tolerance = (share or _OTHER_SHARE) * max(abs(expected), small)
        if np.isfinite(figures[row]):
            case = f"row {table.lines[row]}, {bases[row]}"
            checks.append(Check(case, name, expected, float(figures[row]), tolerance))
    group = Group(f"{table.name} against the grid", _method(share), checks, users_figures=True)
    return group, _notes(table, states)


def _states(table: InputTable, study: Study, cohorts: Sequence[CohortValuation]) -> dict[str, Floats]:
    states = {name: table.numbers(name) for name in _STATE if table.find(name)}
    if {"variance", "volatility"} <= states.keys():
        raise InputError(f"{table.name}: variance and volatility are both given. Keep one")
    if study.book and (given := [name for name in _AMOUNTS if name in states]):
        raise InputError(f"{table.name}: a book's policies have their own {given[0]}. Remove that column")
    term = max(valuation.cohort.contract.remaining_term for valuation in cohorts)
    as_decimal = "Give a decimal: 0.2 for 20%"
    ranges = {
        "time": (
            0,
            term - 2 * SAME_TIME,
            f"is not from 0 to below {term:g}. Give years from the study's start",
        ),
        "variance": (0, 1, "is not from 0 to 1. Give 0.04 for a volatility of 20%"),
        "volatility": (0, 1, f"is not from 0 to 1. {as_decimal}"),
        "rate": (0, 0.3, f"is not from 0 to 0.3. {as_decimal}"),
        "account": (0, 1e15, "is not an amount of 0 or more"),
    }
    if "rate" in states and cohorts[0].fitted.curves:
        # The column is the short rate, and the grid's axis is r: that less the curve's shift.
        times = np.clip(np.nan_to_num(states.get("time", np.zeros(len(table)))), 0, term)
        states["rate"] = states["rate"] - list(
            map(opening_market(study, term).short_rate_shift, times.tolist())
        )
        ranges["rate"] = (0, 0.3, f"is not a short rate that the model reaches on this curve. {as_decimal}")
    for name, levels in states.items():
        low, high, problem = ranges.get(name, (1e-9, 1e15, "is not an amount above 0"))
        table.flag((levels < low) | (levels > high), name, problem)
    if study.contract and study.contract.has_state and "benefit_base" in states:
        key = study.contract.state_key
        least = getattr(study.contract, key) / MOST_STATE_RATIO
        problem = f"is below 1/{MOST_STATE_RATIO} of contract.{key}. Give both as amounts per policy"
        table.flag(states["benefit_base"] < least, "benefit_base", problem)
    if "volatility" in states:
        states["variance"] = states.pop("volatility") ** 2
    return states


def _bases(table: InputTable) -> list[Any]:
    if not table.find("basis"):
        return ["dynamic"] * len(table)
    bases = np.char.lower(table.text("basis"))
    table.flag(~np.isin(bases, BASES), "basis", f"is not one of {', '.join(BASES)}")
    return list(map(str, bases))


def _position(study: Study, valuation: CohortValuation, states: dict[str, Floats], row: int) -> Position:
    given: dict[str, Any] = {
        name: levels[row : row + 1] if name in _AMOUNTS else float(levels[row])
        for name, levels in states.items()
    }
    move = given.get("index", study.market.spot) / study.market.spot - 1
    stated = {name: given.pop(name) for name in ("account", "benefit_base") if name in given}
    return replace(valuation.position, amounts=after_jump(valuation.cohort, move)._replace(**stated), **given)


def _covering(valuation: CohortValuation, positions: list[Position]) -> CohortValuation:
    """With grids that reach every row's market, and its ratio of rider state to benefit base."""
    levels = np.array([(at.variance, at.rate) for at in positions]).T
    ranges = tuple((float(level.min()), float(level.max())) for level in levels)
    least = np.min([valuation.cohort.benefit_base, *(at.amounts.benefit_base for at in positions)], axis=0)
    cohort = replace(valuation.cohort, amounts=valuation.cohort.amounts._replace(benefit_base=least))
    return replace(valuation, cohort=cohort, ranges=ranges)


def _greeks(
    study: Study, cohorts: Sequence[CohortValuation], positions: list[list[Position]], bases: Sequence[Basis]
) -> dict[Basis, list[Greeks]]:
    """For each basis and row, of all policies."""

    def solve(task: tuple[Basis, int]) -> list[Greeks]:
        valuation = cohorts[task[1]]
        return greeks_at(valuation.grid, valuation.cohort, study.lapse.on(task[0]), positions[task[1]])

    solved = iter(in_parallel(solve, list(product(bases, range(len(cohorts))))))
    return {
        basis: [Greeks.total(parts) for parts in zip(*(next(solved) for _ in cohorts), strict=True)]
        for basis in bases
    }


def _row(
    study: Study,
    cohorts: Sequence[CohortValuation],
    greeks: dict[Basis, Greeks],
    basis: Basis,
    names: Collection[str],
    opening: OpeningMarket,
) -> dict[str, float]:
    at, figures = cohorts[0].position, asdict(greeks[basis])
    if "gimmel" in names:
        figures["gimmel"] = greeks["dynamic"].gamma - greeks["static"].gamma
    if _RATIOS.keys() & names:
        if opening.pricer.rho.measure not in figures:
            (moved,) = term_greeks(cohorts, [study.lapse.on(basis)], Risks())
            figures["parallel_rho"] = float(moved["parallel_rho"])
        ratios = hedge_ratios(study, opening, at, figures)
        if ratios is None:
            raise InputError(
                f"The put has no vega at variance {at.variance:g}, so there are no hedge ratios. "
                "Set hedge.put.moneyness nearer 1."
            )
        figures |= {column: getattr(ratios, name) for column, name in _RATIOS.items()}
    return figures


def _method(share: float | None) -> str:
    rule = (
        f"The tolerance is {100 * share:g}% of each figure, and at least the grid's accuracy near zero."
        if share
        else f"The tolerance is the grid's accuracy. {ACCURACY} Others may be off by {_OTHER_SHARE:.0%}."
    )
    return (
        f"Ours are the grid's figures, for all policies, and the difference is yours less ours. {rule} Near "
        "zero, a holding's tolerance is taken on 1% of the base, and a higher Greek's on a tenth of the "
        "largest in its column."
    )


def _notes(table: InputTable, states: dict[str, Floats]) -> list[str]:
    read = {table.find(name) for name in (*_STATE, *_FIGURES, "basis")}
    notes = list(table.notes)
    if unread := [column for column in table.columns if column not in read]:
        notes.append(f"These columns were not read: {', '.join(unread)}.")
    if absent := [name for name in ("time", "index", "variance", "rate") if name not in states]:
        notes.append(f"Without a column, these are as the study opens: {', '.join(absent)}.")
    return notes
