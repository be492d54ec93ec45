"""Death and improvement rates from a CSV, Excel or Parquet table."""

import re
from typing import Any

import numpy as np

from backtest.liability.life_tables.rates import Rates
from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.files import read_table
from market_data.files.table import InputTable, name_keys

_AGE = ("age", "x", "attained age")
_YEAR = ("year", "calendar year")
_DEATH = ("qx", "q", "mortality", "mortality rate", "death rate", "rate")
_IMPROVEMENT = ("improvement", "improvement rate", "rate", "scale")
_PER = "Set `per` to 100 or 1000 if the rates are per hundred or per thousand"


def death_rates(source: Any, column: str | None, per: int | None) -> Rates:
    """From a row per age."""
    table = read_table(source, expect=(*_AGE, *_DEATH))
    ages = _ages(table, None)
    rates = _rates(table, _chosen(table, column, _DEATH), per)
    table.flag(rates < 0, _chosen(table, column, _DEATH), "is negative")
    table.flag(rates > 1, _chosen(table, column, _DEATH), f"is above 1. {_PER}")
    table.check()
    return Rates.gather(table.name, ages, None, rates)


def improvement_rates(source: Any, column: str | None, per: int | None) -> Rates:
    """From a row per age, with one column of rates or one per calendar year; or a row per age and year."""
    table = read_table(source, expect=(*_AGE, *_YEAR, *_IMPROVEMENT))
    years = table.numbers(*_YEAR) if table.find(*_YEAR) else None
    ages = _ages(table, years)
    wide = [] if column else [name for name in table.columns if re.fullmatch(r"\d{4}", name_keys(name)[1])]
    names = wide or [_chosen(table, column, _IMPROVEMENT)]
    rates = [_rates(table, name, per) for name in names]
    for name, values in zip(names, rates, strict=True):
        table.flag(np.abs(values) > 0.25, name, f"is over 25% a year. {_PER}")
    table.check()
    if wide:
        years = np.repeat([float(name_keys(name)[1]) for name in wide], len(ages))
    return Rates.gather(table.name, np.tile(ages, len(names)), years, np.concatenate(rates))


def _ages(table: InputTable, years: Floats | None) -> Floats:
    column = table.require(*_AGE)
    ages = table.numbers(column)
    table.flag((ages % 1 > 0) | (ages < 0) | (ages > 150), column, "is not a whole age from 0 to 150")
    keys = ages if years is None else ages + 1000 * years
    _, places, uses = np.unique(keys, return_inverse=True, return_counts=True)
    table.flag(uses[places] > 1, column, "is repeated. Keep one row for each")
    return ages


def _chosen(table: InputTable, column: str | None, usual: tuple[str, ...]) -> str:
    if column is not None:
        return table.require(column)
    if (found := table.find(*usual)) is None:
        listed = ", ".join(f'"{name}"' for name in table.columns)
        raise InputError(f'{table.name}: there is no column "{usual[0]}". Set `column` to one of {listed}')
    return found


def _rates(table: InputTable, column: str, per: int | None) -> Floats:
    if per is None and re.search(r"\u2030|mille|1[,. ]?000|thousand", column, re.IGNORECASE):
        raise InputError(
            f'{table.name}, column "{column}": these may not be plain rates. {_PER}, or else to 1'
        )
    return table.rates(column, unit="percent" if per == 100 else "decimal") / (1000 if per == 1000 else 1)
