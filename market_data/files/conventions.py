"""The settings that say how a table writes its dates and rates."""

from __future__ import annotations

from datetime import date
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator

from market_data.base.arrays import Floats
from market_data.base.settings import Settings
from market_data.files.source import RateUnit

if TYPE_CHECKING:
    from market_data.files.table import Days, InputTable

LOWEST_RATE, HIGHEST_RATE = -0.05, 0.3


def _day(value: Any) -> date:
    try:
        return date.fromisoformat(str(value).strip()[:10])
    except ValueError:
        raise ValueError(f"{value} is not a date. Write the year first, as in 2007-10-09") from None


Day = Annotated[date, BeforeValidator(_day)]


class Conventions(Settings):
    """The base of all settings that name tables of dates and rates."""

    section: ClassVar[str] = ""

    rate_unit: RateUnit | None = None
    """Whether 5% is written 5 or 0.05, where a file leaves it open."""
    day_first: bool | None = None
    """Whether 01/02/2008 is 1 February, where a file leaves it open."""

    def key(self, name: str, in_full: bool = True) -> str:
        """A setting as its user wrote it, for messages."""
        return f"{self.section}.{name}" if in_full else name

    def rates(self, table: InputTable, column: str) -> Floats:
        """Yearly rates as decimals."""
        rates = table.rates(column, unit=self.rate_unit, key=self.key("rate_unit"), ceiling=HIGHEST_RATE)
        table.flag((rates < LOWEST_RATE) | (rates > HIGHEST_RATE), column, "is not a rate from -5% to 30%")
        return np.clip(rates, LOWEST_RATE, HIGHEST_RATE)

    def dates(self, table: InputTable, column: str) -> Days:
        return table.dates(column, day_first=self.day_first, key=self.key("day_first"))
