"""The layout of the American Academy of Actuaries' generator: a row per scenario, a column per date."""

from pathlib import Path

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.files import TableSource, read_table
from market_data.files.conventions import HIGHEST_RATE
from market_data.files.table import InputTable
from market_data.world.scenarios.scenario_set import ScenarioSet, Yields, in_other_form
from market_data.world.scenarios.settings import Scenarios
from market_data.world.yields import tenor_of, unit_warnings

_KEY = "market.scenarios.values"
_MOST_GROWTH = 50
"""As a logarithm. A century of the best years stays far below it."""


def read_academy(settings: Scenarios) -> ScenarioSet:
    assert settings.equity
    name, equity = _read_logs(settings.equity)
    shown = _form_shown(equity)
    form = settings.values or shown
    money = _read_logs(settings.money) if settings.money and not settings.yields else None
    if money:
        _check_same_run(name, equity, *money)
    if form is None:
        raise InputError(
            f"{name}: the values could be wealth since the start or each period's factor. "
            f'Set {_KEY} to "cumulative" or "periodic"'
        )
    yields = None if money else _read_yields(settings, name, equity)
    if money:
        rate, of_rate = _from_money(*money, form, settings)
    elif yields:
        rate = yields.short_rates("market.scenarios.yields")
        of_rate = "The short rate is the curve's three-month yield, and cash earns it. No money fund is used."
    of_index = (
        f"The index is the equity fund of a scenario file, read as {form} values, "
        f"{settings.steps_per_year} a year. Paths are its rows, in order."
    )
    warnings: tuple[str, ...] = ()
    if shown and shown != form:
        warnings = (f'{_KEY} is "{form}", but the equity file looks {shown}.',)
    if yields and settings.rate_unit is None:
        warnings += unit_warnings("market.scenarios.yields", rate, "market.scenarios.rate_unit")
    times, indices = np.arange(len(equity) + 1) / settings.steps_per_year, {}
    for index, source in settings.indices.items():
        file, logs = _read_logs(source)
        _check_same_run(name, equity, file, logs)
        returns = _returns(logs, form)
        if in_other_form(returns, times[-1]):
            doubt = f"is read as {form} values, like the equity file, but looks like the other form."
            if not settings.values:
                raise InputError(
                    f'{file} {doubt} Give all files in one form; if they are, set {_KEY} to "{form}"'
                )
            warnings += (f"{Path(file).name} {doubt}",)
        indices[index] = _levels(returns, file)
        of_index += f' The index "{index}" is {Path(file).name}.'
    levels = _levels(_returns(equity, form), name)
    return ScenarioSet(times, levels, rate, None, (of_index, of_rate), warnings, yields, indices)


def _returns(logs: Floats, form: str) -> Floats:
    return np.diff(logs, axis=0, prepend=0) if form == "cumulative" else logs


def _levels(returns: Floats, name: str) -> Floats:
    logs = np.vstack([np.zeros(returns.shape[1]), returns.cumsum(axis=0)])
    if (reach := np.abs(logs).max()) > _MOST_GROWTH:
        raise InputError(
            f"{name}: as read, the fund grows or shrinks by a factor of 10^{reach / np.log(10):.0f}. "
            f"Give wealth or factors like 1.01, not returns or yields, and check {_KEY}"
        )
    return np.exp(logs)


def _check_same_run(name: str, periods: Floats, other_name: str, other: Floats) -> None:
    if periods.shape != other.shape:
        raise InputError(
            f"{name} has {periods.shape[1]} scenarios of {len(periods)} periods, but {other_name} has "
            f"{other.shape[1]} of {len(other)}. Give files from the same run of the generator"
        )


def _from_money(name: str, logs: Floats, form: str, settings: Scenarios) -> tuple[Floats, str]:
    """The short rate, and a note on it."""
    _check_money(name, logs, form, settings)
    earned = _returns(logs, form) * settings.steps_per_year
    rate = _short_rate(earned, settings.rate_smoothing / 12 * settings.steps_per_year)
    return rate, (
        f"The short rate averages the money fund's past returns over about {settings.rate_smoothing:g} "
        f"months, starting on every path from the median first return, {rate[0, 0]:.2%} a year. Cash earns "
        f"this rate: {np.maximum(rate[:-1], 0).mean():.2%} a year on average, against the fund's "
        f"{earned.mean():.2%}. The fund loses money in {(earned < 0).mean():.1%} of its periods."
    )


def _read_yields(settings: Scenarios, equity_name: str, equity: Floats) -> Yields:
    found: dict[float, Floats] = {}
    for entry in settings.yields:
        table, values = _read_values(entry.file)
        if settings.rate_unit == "percent":  # a cell with a percent sign is a decimal already
            values = np.array([table.rates(name, unit="percent") for name in table.columns[-len(values) :]])
        tenor = entry.tenor or tenor_of(Path(table.name).stem)
        if tenor is None or tenor in found:
            fault = "its name gives no maturity" if tenor is None else f"{tenor:g} years is given twice"
            raise InputError(f'{table.name}: {fault}. List each once, as {{ file = "...", tenor = 10 }}')
        _check_same_run(equity_name, equity, f"{table.name}, after a column for time 0,", values[1:])
        found[tenor] = values
    quotes = np.stack([found[tenor] for tenor in sorted(found)], axis=1)
    if settings.rate_unit is None and np.median(np.abs(quotes[:, -1])) > HIGHEST_RATE:
        quotes /= 100
    if quotes.min() < -0.1 or quotes.max() > 0.5:
        raise InputError(
            f"market.scenarios.yields run from {quotes.min():.1%} to {quotes.max():.1%}, outside -10% to "
            "50%. Check that the files hold yields, and check market.scenarios.rate_unit"
        )
    return Yields(np.array(sorted(found)), quotes, settings.curve_quoting or "par")


def _read_values(source: TableSource, above_zero: bool = False) -> tuple[InputTable, Floats]:
    """The table and its numbers, (dates, scenarios), less any scenario numbers."""
    table = read_table(source, header=False)
    values = np.array([table.numbers(column) for column in table.columns])
    for column, cells in zip(table.columns, values, strict=True) if above_zero else ():
        table.flag(cells <= 0, column, "is not above zero. Give wealth or factors like 1.01, with no header")
    table.check()
    return table, values[1:] if len(table) > 1 and (np.diff(values[0]) == 1).all() else values


def _read_logs(source: TableSource) -> tuple[str, Floats]:
    """The file's name and its logarithms, (periods, scenarios), less any scenario numbers and time 0."""
    table, values = _read_values(source, above_zero=True)
    if len(values) and (values[0] == values[0, 0]).all() and values[0, 0] in (1, 100, 1000):
        values = values[1:] / values[0]
    elif len(values) > 1 and len(table) > 2 and (opening := np.median(values[0])) == 1:
        odd = values[0] != opening
        table.flag(
            odd & (odd.mean() < 0.5), table.columns[-len(values)], "does not start at 1 as the others do"
        )
        table.check()
    if not len(values):
        raise InputError(f"{table.name}: there is no period after time 0. Give a column for each date")
    return table.name, np.log(values)


def _form_shown(logs: Floats) -> str | None:
    """Periodic factors jump about 1 from column to column; wealth creeps, and ends far from 1."""
    if len(logs) < 6 or logs.size < 60 or not logs.any():
        return None
    # 2 for independent factors, and about 2 / periods for their running product.
    roughness = np.mean(np.diff(logs, axis=0) ** 2) / np.mean(logs**2)
    if roughness < 0.5 and np.abs(logs[-1]).mean() > 0.05:
        return "cumulative"
    return "periodic" if roughness > 1.3 else None


def _check_money(name: str, logs: Floats, form: str, settings: Scenarios) -> None:
    """Refuses a money fund that is in the other form, or is no money fund."""
    per_year = settings.steps_per_year
    returns = _returns(logs, form)
    if np.abs(returns).mean() * per_year > HIGHEST_RATE / 1.5:
        raise InputError(
            f"{name}: read as {form} values, {per_year} a year, this moves too much for a money fund. "
            f"Check that it is one, and check {_KEY} and steps_per_year"
        )
    never_grows = len(logs) >= per_year and 0 < np.abs(logs).max() < HIGHEST_RATE / per_year
    if form == "cumulative" and never_grows and not settings.values and logs.mean() > 0:
        raise InputError(
            f"{name}: the equity file is cumulative, but these could be each period's factors. "
            f'Give both in one form; if they are, set {_KEY} to "cumulative"'
        )


def _short_rate(yields: Floats, periods: float) -> Floats:
    """An exponential average of the returns before each date.

    The fund's return is the bill rate plus noise, which would pass for rate risk if left in. No return
    precedes time 0, so all paths start from the median first one, which tells nothing of any one path.
    """
    rate = np.full((len(yields) + 1, yields.shape[1]), np.median(yields[0]))
    for step, earned in enumerate(yields):
        rate[step + 1] = rate[step] + (earned - rate[step]) / max(periods, 1)
    return rate
