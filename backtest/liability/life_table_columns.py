"""Death and improvement rates from a CSV, Excel or Parquet table."""

import re
from typing import Any

import numpy as np

from backtest.liability.life_tables import Rates
from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.files import read_table
from market_data.files.cells import header_scale
from market_data.files.table import InputTable, name_keys

_EXPORTED = "Row\\Column"
"""What the Society of Actuaries' CSV export calls its ages."""
_AGE = ("age", "x", "attained age", _EXPORTED)
_YEAR = ("year", "calendar year")
_DEATH = ("qx", "q", "mortality", "mortality rate", "death rate", "rate")
_IMPROVEMENT = ("improvement", "improvement rate", "rate", "scale")
_PER = "Set `per` to 100 or 1000 if the rates are per hundred or per thousand"


def death_rates(source: Any, column: str | None, per: int | None) -> Rates:
    """From a row per age."""
    table = read_table(source, expect=(*_AGE, *_DEATH))
    column = _exported(table, "mortality|life|cso", "death rates", by_year=False) or column
    ages = _ages(table, None)
    rates = _rates(table, _chosen(table, column, _DEATH), per)
    table.flag(rates < 0, _chosen(table, column, _DEATH), "is negative")
    table.flag(rates > 1, _chosen(table, column, _DEATH), f"is above 1. {_PER}")
    table.check()
    return Rates.gather(table.name, ages, None, rates)


def improvement_rates(source: Any, column: str | None, per: int | None) -> Rates:
    """From a row per age, with one column of rates or one per calendar year; or a row per age and year."""
    table = read_table(source, expect=(*_AGE, *_YEAR, *_IMPROVEMENT))
    column = _exported(table, "scale", "an improvement scale", by_year=True) or column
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


def _exported(table: InputTable, content: str, wanted: str, by_year: bool) -> str | None:
    """The one column of rates in a CSV export of the Society of Actuaries, once its titles are checked."""
    if not table.find(_EXPORTED):
        return None
    titles = dict(re.findall(r"^(.*):\t(.*)$", table.titles, re.MULTILINE))
    if not re.search(content, kind := titles.get("Content Type", content), re.IGNORECASE):
        raise InputError(f'{table.name}: this table is of type "{kind}". Give {wanted} here')
    columns = [column for column in table.columns[1:] if column]
    axis = next((text for title, text in titles.items() if title.endswith("AxisName")), "Age")
    if (
        np.char.startswith(table.text(_EXPORTED, optional=True), "Table").any()
        or (len(columns) > 1 and not by_year)
        or not axis.startswith("Age")
        or titles.get("Scaling Factor", "0") != "0"
    ):
        raise InputError(
            f"{table.name}: this export is not one plain table by age. Give its XTbML file, or its "
            "number as `soa`"
        )
    return columns[0] if len(columns) == 1 else None


def _ages(table: InputTable, years: Floats | None) -> Floats:
    column = table.require(*_AGE)
    # The last age may be written 110+.
    whole = (re.fullmatch(r"([0-9]+)([.,]0*)?\s*\+?", cell) for cell in table.text(column))
    ages = np.array([float(match[1]) if match else np.nan for match in whole])
    table.flag(~(ages <= 150), column, "is not a whole age from 0 to 150")
    keys = ages if years is None else ages + 1000 * years
    _, places, uses = np.unique(keys, return_inverse=True, return_counts=True, equal_nan=False)
    if np.median(uses) > 1:
        _refuse_several(table, int(uses.max()))
    table.flag(uses[places] > 1, column, "is repeated. Keep one row for each")
    return ages


def _refuse_several(table: InputTable, tables: int) -> None:
    """Names the columns, such as year and sex, that tell the file's tables apart."""
    named = (column for column in table.columns if column and table.columns.count(column) == 1)
    cells = {column: table.text(column, optional=True) for column in named if column != table.find(*_AGE)}
    if labels := [column for column, texts in cells.items() if 1 < len(np.unique(texts)) <= tables][:3]:
        labels = [column for column in labels if column in (table.find(*_YEAR), table.find("sex"))] or labels
        listed = " and ".join(f'"{column}" ({table.choices(column)})' for column in labels)
        where = ", ".join(f'"{column}" = "{cells[column][-1]}"' for column in labels)
        raise InputError(
            f"{table.name} holds {tables} tables, by {listed}. Choose one, as in "
            f'file = {{ file = "...", where = {{ {where} }} }}'
        )


def _chosen(table: InputTable, column: str | None, usual: tuple[str, ...]) -> str:
    if column is not None:
        return table.require(column)
    if (found := table.find(*usual)) is None:
        listed = ", ".join(f'"{name}"' for name in table.columns)
        raise InputError(f'{table.name}: there is no column "{usual[0]}". Set `column` to one of {listed}')
    return found


def _rates(table: InputTable, column: str, per: int | None) -> Floats:
    # "(000s)" over rates means per thousand, so `per` decides and not the header.
    scale = header_scale(column)
    if per is None and (scale > 1 or re.search(r"\u2030|mille|1[,. ]?000|thousand", column, re.IGNORECASE)):
        raise InputError(
            f'{table.name}, column "{column}": these may not be plain rates. {_PER}, or else to 1'
        )
    if scale > 1:
        return table.numbers(column) / scale / (per or 1)
    return table.rates(column, unit="percent" if per == 100 else "decimal") / (1000 if per == 1000 else 1)
