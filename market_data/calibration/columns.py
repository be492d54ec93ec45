"""What the tables of yields, quotes and lapses have in common."""

import re

import numpy as np
from pydantic import ConfigDict

from market_data.base.arrays import Floats
from market_data.base.settings import Settings
from market_data.files import RateUnit
from market_data.files.table import AmbiguityError, Days, InputTable, name_keys
from market_data.world.history.curve import tenor_of
from market_data.world.history.settings import History

MATURITY = ("maturity", "tenor", "term", "years", "years to maturity", "time to maturity", "months", "days")
LOWEST_RATE, HIGHEST_RATE = -0.05, 0.3


def flag(name: str) -> str:
    """The option of `gimmel calibrate` for a keyword. Messages name this, in Python too."""
    return "--" + name.replace("_", "-")


_BY_FLAG = ConfigDict(alias_generator=flag, validate_by_name=True)
_DAY_ORDER = "--day-first or --month-first"


class HistoryTerms(History):
    """`[market.history]` as options of the command."""

    model_config = _BY_FLAG

    def key(self, name: str, section: str = "") -> str:
        return _DAY_ORDER if name == "day_first" else flag(name)


class Reading(Settings):
    """What any table may leave open."""

    model_config = _BY_FLAG

    rate_unit: RateUnit | None = None
    """Whether 5% is written 5 or 0.05."""
    day_first: bool | None = None
    """Whether 01/02/2008 is 1 February."""

    def rates(self, table: InputTable, column: str) -> Floats:
        """Yearly rates as decimals."""
        rates = table.rates(column, unit=self.rate_unit, key="--rate-unit", ceiling=HIGHEST_RATE)
        table.flag((rates < LOWEST_RATE) | (rates > HIGHEST_RATE), column, "is not a rate from -5% to 30%")
        return np.clip(rates, LOWEST_RATE, HIGHEST_RATE)

    def dates(self, table: InputTable, column: str) -> Days:
        return table.dates(column, day_first=self.day_first, key=_DAY_ORDER)


def read_ratios(table: InputTable, column: str, ceiling: float) -> Floats:
    """Decimals, of a quantity whose size shows its unit: mostly above `ceiling` it is in percent."""
    try:
        return table.rates(column, ceiling=ceiling)
    except AmbiguityError:
        return table.rates(column, unit="decimal")


def read_maturities(table: InputTable, column: str) -> Floats:
    """Years, from cells like "3 Mo" or from numbers, which are years unless the header says otherwise."""
    cells = table.text(column)
    if np.mean([re.search(r"\d *[dwmy]", cell, re.IGNORECASE) is not None for cell in cells]) > 0.5:
        years = np.array([tenor_of(cell.replace(",", ".")) or np.nan for cell in cells])
        table.flag(np.isnan(years), column, 'is not a maturity. Write it like "3 Mo" or "10 Yr"')
    else:
        header = name_keys(column)[0]
        per_year = 12 if "month" in header else 365 if re.search("day|dte", header) else 1
        years = table.numbers(column) / per_year
    problem = 'is not above 0 and at most 100 years. For other units call the column "months" or "days"'
    table.flag((years <= 0) | (years > 100), column, problem)
    return years
