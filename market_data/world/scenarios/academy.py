"""The layout of the American Academy of Actuaries' generator: a row per scenario, a column per date."""

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.files import TableSource, read_table
from market_data.world.scenarios.scenario_set import ScenarioSet
from market_data.world.scenarios.settings import Scenarios

_KEY = "market.scenarios.values"
_HIGHEST_RATE = 0.3


def read_academy(settings: Scenarios) -> ScenarioSet:
    assert settings.equity and settings.money
    (equity_name, equity), (money_name, money) = _read_logs(settings.equity), _read_logs(settings.money)
    if equity.shape != money.shape:
        raise InputError(
            f"{equity_name} has {equity.shape[1]} scenarios of {len(equity)} periods, but {money_name} has "
            f"{money.shape[1]} of {len(money)}. Give two files from the same run of the generator"
        )
    shown = _form_shown(equity)
    form = settings.values or shown
    if form is None:
        raise InputError(
            f"{equity_name}: the values could be wealth since the start or each period's factor. "
            f'Set {_KEY} to "cumulative" or "periodic"'
        )
    _check_money(money_name, money, form, settings)
    if form == "cumulative":
        equity, money = np.diff(equity, axis=0, prepend=0), np.diff(money, axis=0, prepend=0)
    yields = money * settings.steps_per_year
    rate = _short_rate(yields, settings.rate_smoothing / 12 * settings.steps_per_year)
    notes = (
        f"The index is the equity fund of a scenario file, read as {form} values, "
        f"{settings.steps_per_year} a year. Paths are its rows, in order.",
        f"The short rate averages the money fund's past returns over about {settings.rate_smoothing:g} "
        f"months, starting on every path from the median first return, {rate[0, 0]:.2%} a year. Cash earns "
        f"this rate: {np.maximum(rate[:-1], 0).mean():.2%} a year on average, against the fund's "
        f"{yields.mean():.2%}. The fund loses money in {(yields < 0).mean():.1%} of its periods.",
    )
    warnings = (f'{_KEY} is "{form}", but the equity file looks {shown}.',) if shown and shown != form else ()
    index = np.exp(np.vstack([np.zeros(equity.shape[1]), equity.cumsum(axis=0)]))
    return ScenarioSet(np.arange(len(index)) / settings.steps_per_year, index, rate, None, notes, warnings)


def _read_logs(source: TableSource) -> tuple[str, Floats]:
    """The file's name and its logarithms, (periods, scenarios), less any scenario numbers and time 0."""
    table = read_table(source, header=False)
    values = np.array([table.numbers(column) for column in table.columns])
    for column, cells in zip(table.columns, values, strict=True):
        table.flag(cells <= 0, column, "is not above zero. Give wealth or factors like 1.01, with no header")
    table.check()
    if len(table) > 1 and (np.diff(values[0]) == 1).all():
        values = values[1:]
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
    returns = np.diff(logs, axis=0, prepend=0) if form == "cumulative" else logs
    if np.abs(returns).mean() * per_year > _HIGHEST_RATE / 1.5:
        raise InputError(
            f"{name}: read as {form} values, {per_year} a year, this moves too much for a money fund. "
            f"Check that it is one, and check {_KEY} and steps_per_year"
        )
    never_grows = len(logs) >= per_year and 0 < np.abs(logs).max() < _HIGHEST_RATE / per_year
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
