"""Scenarios as one long table, with a row per scenario and time."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.files import read_table
from market_data.files.table import InputTable
from market_data.world.scenarios.scenario_set import ScenarioSet, Yields, in_other_form
from market_data.world.scenarios.settings import Scenarios
from market_data.world.series import plainly_percent
from market_data.world.yields import unit_warnings, yield_columns

_SCENARIO = ("scenario", "scenario id", "path", "trial")
_TIME = ("time", "t", "month", "months", "year", "years")
_INDEX = ("index", "equity")
_RATE = ("rate", "short rate")
_VARIANCE = ("variance", "volatility", "vol")


def read_long_table(settings: Scenarios, indices: Collection[str]) -> ScenarioSet:
    """`indices` names those that the table may have a column for."""
    table = read_table(settings.table, expect=_SCENARIO + _TIME + _INDEX + _RATE)
    names, times = table.text(*_SCENARIO), table.numbers(*_TIME)
    table.flag(times < 0, table.require(*_TIME), "is negative")
    main, others = table.require(*_INDEX), _index_columns(table, indices)
    prices = {column: table.numbers(column) for column in (main, *others.values())}
    for column, values in prices.items():
        table.flag(values <= 0, column, "is not above zero. Give the index's level, not its return")
    named = (
        column for column in table.columns if column not in prices and not column.replace(".", "").isdigit()
    )
    columns, quoting = yield_columns(named, settings.curve_quoting)
    quotes = np.array([_rate(table, settings, column, list(columns.values())) for column in columns.values()])
    short = None if columns and not table.find(*_RATE) else table.require(*_RATE)
    given, variance = None if short is None else _rate(table, settings, short, [short]), _variance(table)
    rows, grid, ordered = _arrange(table, names, times)
    yields = Yields(np.array(list(columns)), quotes[:, rows].swapaxes(0, 1), quoting) if columns else None
    from_curve = yields.short_rates(table.name) if yields else None
    rate = from_curve if given is None else given[rows]
    assert rate is not None
    years = _in_years(table, grid, settings)
    levels = {column: values[rows] / values[rows[0]] for column, values in prices.items()}
    warnings = _unused(table, {*columns.values(), *prices, *_standard(table)}, variance is not None)
    warnings += tuple(
        f'The column "{column}" of the scenario table is read as levels, but looks like each '
        "period's factor."
        for column, level in levels.items()
        if _are_factors(level, years[-1])
    )
    if settings.rate_unit is None:
        warnings += unit_warnings(table.name, rate, "market.scenarios.rate_unit")
    return ScenarioSet(
        years,
        levels[main],
        rate,
        None if variance is None else variance[rows],
        (
            f"The index{', short rate and variance' if variance is not None else ' and short rate'} come "
            f"from a scenario table, whose rates average {rate.mean():.2%}. Path 0 is its scenario "
            f'"{ordered[0]}" and '
            "the others follow in rising order. The index is taken to include dividends.",
            *(f'The index "{name}" is its column "{column}".' for name, column in others.items()),
            *table.notes,
        ),
        warnings,
        yields,
        {name: levels[column] for name, column in others.items()},
    )


def _standard(table: InputTable) -> set[str | None]:
    return {table.find(*names) for names in (_SCENARIO, _TIME, _INDEX, _RATE, _VARIANCE)}


def _index_columns(table: InputTable, indices: Collection[str]) -> dict[str, str]:
    """Each is named after its index, or as a run's ledger names it."""
    found = {name: column for name in indices if (column := table.find(f"index_{name}", name))}
    for name, column in found.items():
        if column in _standard(table) or list(found.values()).count(column) > 1:
            raise InputError(
                f'{table.name}: column "{column}" has another meaning, so it cannot hold the index "{name}". '
                "Give the index another name, here and in market.indices"
            )
    return found


def _are_factors(levels: Floats, years: float) -> bool:
    """Factors stay near 1, which a true level with a like pattern need not."""
    return in_other_form(np.diff(np.log(levels), axis=0), years) and abs(np.median(levels[-1]) - 1) < 0.1


def _unused(table: InputTable, used: set[str | None], with_variance: bool) -> tuple[str, ...]:
    listed = ", ".join(f'"{column}"' for column in table.columns if column and column not in used)
    advice = (
        "" if with_variance else ' If one holds the index\'s variance, call it "variance" or "volatility".'
    )
    advice += " A column of another index needs that name in market.indices."
    return (f"These columns of the scenario table are not used: {listed}.{advice}",) if listed else ()


def _rate(table: InputTable, settings: Scenarios, column: str, sharing_its_unit: list[str]) -> Floats:
    # This layout is the product's own, and its rates are decimals unless they are plainly percent.
    percent = any(plainly_percent(table, other) for other in sharing_its_unit)
    rate = table.rates(column, unit=settings.rate_unit or ("percent" if percent else "decimal"))
    problem = "is not a rate from -10% to 50%. Check market.scenarios.rate_unit"
    table.flag((rate < -0.1) | (rate > 0.5), column, problem)
    return rate


def _variance(table: InputTable) -> Floats | None:
    column = table.find(*_VARIANCE)
    if column is None:
        return None
    values = table.rates(column, unit="decimal")
    table.flag(
        (values < 0) | (values > 2), column, "is not from 0 to 2. Write 20% volatility as variance 0.04"
    )
    return values if table.find("variance") else values**2


def _arrange(table: InputTable, names: NDArray[np.str_], times: Floats) -> tuple[Ints, Floats, list[str]]:
    """The table's row for each time and scenario, the times, and the scenarios' names."""
    labels, scenario = np.unique(names, return_inverse=True)
    grid, step = np.unique(times, return_inverse=True)
    _, cell, uses = np.unique(step * len(labels) + scenario, return_inverse=True, return_counts=True)
    column = table.require(*_TIME)
    table.flag(uses[cell] > 1, column, "is given more than once for its scenario")
    table.flag(2 * np.bincount(step)[step] < len(labels), column, "is a time that most scenarios lack")
    table.check()
    rows = np.full((len(grid), len(labels)), -1)
    rows[step, scenario] = np.arange(len(table))
    if len(lacking := np.argwhere(rows.T < 0)):
        listed = ", ".join(f'"{labels[which]}" at {grid[when]:g}' for which, when in lacking[:20])
        raise InputError(
            f"{table.name}: {len(lacking):,} rows are missing, among them scenario {listed}. "
            "Give every scenario the same times"
        )
    if grid[0] != 0 or len(grid) < 2:
        raise InputError(
            f"{table.name}: times run from {grid[0]:g} to {grid[-1]:g}. Give each scenario a row for time 0, "
            "and later ones"
        )
    order = sorted(range(len(labels)), key=lambda place: (len(labels[place]), labels[place]))  # 2 before 10
    return rows[:, order], grid, labels[order].tolist()


def _in_years(table: InputTable, grid: Floats, settings: Scenarios) -> Floats:
    column = table.require(*_TIME)
    unit = next((f"{word}s" for word in ("month", "year") if word in column.casefold()), settings.time_unit)
    if unit is None and (grid == np.round(grid)).all():
        raise InputError(
            f'{table.name}, column "{column}": whole numbers up to {grid[-1]:g} could be years or months. '
            'Set market.scenarios.time_unit to "years" or "months"'
        )
    years = grid / 12 if unit == "months" else grid
    # 0.0833 means a month, and must fall on the contract's own date.
    for per_year in (12, 52, 252):
        steps = np.round(years * per_year)
        if np.abs(years * per_year - steps).max() < 0.05 and (np.diff(steps) > 0).all():
            return steps / per_year
    return years
