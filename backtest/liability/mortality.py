"""Mortality models."""

import math
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, StrictBool, model_validator

from backtest.liability import life_tables
from backtest.liability.life_tables import Rates
from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.base.settings import IN_FULL, Settings, positive, within
from market_data.files import TableFile, TableSource

Years = Floats | float

_INSTANT = 1e-6
"""Rounding can leave a period this far over a birthday, where the next age's rate must not count."""


class Mortality(Settings):
    """What all mortality models share."""

    def death_probability(self, age: Years, years: Years, time: Years, duration: Years = 0.0) -> Floats:
        """The chance of dying within `years`, at most one, from `age`. The arguments broadcast.

        That age is reached `time` years after the valuation date and `duration` years after issue.
        """
        raise NotImplementedError

    def of(self, female: bool) -> "Mortality":
        """The model for lives of one sex."""
        return self


class Makeham(Mortality):
    """Force of mortality a + b c^age."""

    model: Literal["makeham"] = "makeham"
    a: Annotated[float, within(0, 1)]
    """The part that does not depend on age."""
    b: Annotated[float, within(0, 0.1)]
    """The size of the part that does."""
    c: Annotated[float, within(1, 1.5)]
    """Its growth with each year of age."""

    def death_probability(self, age: Years, years: Years, time: Years, duration: Years = 0.0) -> Floats:
        growth = math.log(self.c)
        ageing = np.expm1(growth * years) / growth if growth else years
        return np.asarray(-np.expm1(-self.a * years - self.b * self.c**age * ageing))


class _Published(Settings):
    """Where a table of rates comes from."""

    model_config = Mortality.model_config

    file: TableSource | None = None
    """An XTbML file (.xml), or a table with a column of whole ages and one of annual rates."""
    soa: Annotated[int, within(1, 1_000_000)] | None = None
    """In place of `file`, a Society of Actuaries table by its number; needs the `mortality` extra."""
    column: str | None = None
    """The column of rates, where its name is not a usual one."""
    per: Literal[1, 100, 1000] | None = None
    """What that column's rates are out of; by default 1, or 100 where they carry percent signs."""
    part: Annotated[int, within(1, 100)] | None = None
    """Which table, counted from 1, of an XTbML file that holds several."""

    def _xml(self) -> Path | None:
        if self.soa is not None:
            return life_tables.library_file(self.soa)
        file = self.file.file if isinstance(self.file, TableFile) else self.file
        return file if isinstance(file, Path) and file.suffix.lower() in (".xml", ".xtbml") else None

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.file is None) == (self.soa is None):
            raise ValueError("it needs a table. Give exactly one of file and soa")
        for key in ("column", "per") if self._xml() else ("part",):
            if getattr(self, key) is not None:
                raise ValueError(f"{key} does not apply to this kind of file. Remove it")
        return self


class Improvement(_Published):
    """Yearly falls in the death rate: q(x, y) = q(x, y - 1) (1 - scale(x, y))."""

    base_year: Annotated[int, within(1900, 2200)]
    """The calendar year that the death rates are for."""
    valuation_year: Annotated[float, within(1900, 2200)]
    """The valuation date as a calendar year: 2025.5 is the middle of 2025."""

    def factor(self, age: Ints, time: Floats) -> Floats:
        """What multiplies the base year's rate. The scale's outermost ages and last year continue."""
        scale = self._scale
        elapsed = np.floor(self.valuation_year + time).astype(int) - self.base_year
        earliest = min(elapsed.min(), 0)
        years = self.base_year + np.arange(earliest + 1, max(elapsed.max(), 0) + 1)
        if scale.first_column is not None and (years < scale.first_column).any():
            raise InputError(
                f"{scale.name}: the scale starts in {scale.first_column}, and {years[0]} is needed. "
                "Check base_year and valuation_year, or give a scale that reaches further back"
            )
        columns = np.minimum(years - (scale.first_column or 0), scale.values.shape[1] - 1)
        left = np.cumprod(np.insert(1 - scale.values[:, columns], 0, 1.0, axis=1), axis=1)
        return left[scale.row(age), elapsed - earliest] / left[scale.row(age), -earliest]

    @cached_property
    def _scale(self) -> Rates:
        if xml := self._xml():
            return life_tables.improvement_rates(xml, self.part).complete()
        from backtest.liability.life_table_columns import improvement_rates

        return improvement_rates(self.file, self.column, self.per).complete()


class LifeTable(Mortality, _Published):
    """Annual death rates by whole age, each spread over its year at a constant force."""

    model: Literal["table"] = "table"
    select: StrictBool | None = None
    """For a select-and-ultimate table: true to select lives at issue, false for the ultimate rates alone."""
    beyond: Literal["certain_death", "last_rate"] | None = None
    """What holds past the last age, where the table does not end with a rate of 1."""
    multiplier: Annotated[float, positive(10)] = 1.0
    """Multiplies every rate below 1."""
    improvement: Improvement | None = None
    """A scale that takes the rates from their base year to each future year."""

    def death_probability(self, age: Years, years: Years, time: Years, duration: Years = 0.0) -> Floats:
        age, years, time, duration = np.broadcast_arrays(age, years, time, duration)
        calendar = time + (self.improvement.valuation_year if self.improvement else 0.0)
        # The rate is constant between birthdays, policy anniversaries and new years.
        changes = [np.minimum(-clock % 1, years) for clock in (age, duration, calendar)]
        edges = np.sort([np.zeros(age.shape), *changes, years], axis=0)
        lengths, middles = np.diff(edges, axis=0), (edges[1:] + edges[:-1]) / 2
        counted = lengths > _INSTANT
        rates = np.zeros(lengths.shape)
        if counted.any():
            rates[counted] = self._annual(*((clock + middles)[counted] for clock in (age, time, duration)))
        return np.asarray(1 - np.prod((1 - rates) ** lengths, axis=0))

    def _annual(self, age: Floats, time: Floats, duration: Floats) -> Floats:
        ultimate, select = self._tables
        attained = np.floor(age).astype(int)
        rates = np.where(attained < ultimate.first_age, np.nan, ultimate.values[ultimate.row(attained), 0])
        past = attained > ultimate.last_age
        if self.beyond != "last_rate":
            rates[past] = 1.0 if self.beyond or ultimate.values[-1, 0] == 1 else np.nan
        if select is not None:
            at_issue, year = np.floor(age - duration + _INSTANT).astype(int), duration.astype(int)
            early = (year < select.values.shape[1]) & ~past
            rates[early] = select.values[select.row(at_issue[early]), year[early]]
            if (
                unknown := early & (np.isnan(rates) | (select.row(at_issue) + select.first_age != at_issue))
            ).any():
                raise InputError(
                    f"{select.name}: there is no select rate for age {at_issue[unknown][0]} at issue "
                    f"in policy year {year[unknown][0] + 1}. Set `select` to false, or give another table"
                )
        if np.isnan(rates).any():
            raise self._outside(attained[np.isnan(rates)])
        factor = self.multiplier * (self.improvement.factor(attained, time) if self.improvement else 1.0)
        return np.where(rates < 1, np.minimum(rates * factor, 1.0), 1.0)

    def _outside(self, ages: Ints) -> InputError:
        table = self._tables[0]
        if ages.min() < table.first_age:
            return InputError(
                f"{table.name}: the table starts at age {table.first_age}, and age {ages.min()} is needed. "
                "Check the ages, or give a table that starts earlier"
            )
        return InputError(
            f"{table.name}: the table ends at age {table.last_age} with survivors, and age {ages.max()} "
            'is needed. Set mortality\'s `beyond` to "certain_death" or "last_rate", or shorten the term'
        )

    @cached_property
    def _tables(self) -> tuple[Rates, Rates | None]:
        if xml := self._xml():
            ultimate, select = life_tables.death_rates(xml, self.part)
        else:
            from backtest.liability.life_table_columns import death_rates

            ultimate, select = death_rates(self.file, self.column, self.per), None
        if any((table.values < 0).any() or (table.values > 1).any() for table in (ultimate, select) if table):
            raise InputError(f"{ultimate.name}: not all values are from 0 to 1. Give a table of death rates")
        if select is not None and self.select is None:
            raise InputError(
                f"{ultimate.name}: this table is select and ultimate. Set mortality's `select` to true "
                "for lives selected at issue, or to false for the ultimate rates alone"
            )
        if select is None and self.select:
            raise InputError(f"{ultimate.name}: this table has no select rates. Remove mortality's `select`")
        return ultimate.complete(), select if self.select else None


_OneSex = Annotated[Makeham | LifeTable, Field(discriminator="model")]


class BySex(Mortality):
    """A model for each sex, in a book of policies."""

    model: Literal["by_sex"] = "by_sex"
    male: _OneSex
    """For men, with the keys of `[mortality]`."""
    female: _OneSex
    """For women."""

    def of(self, female: bool) -> Mortality:
        return self.female if female else self.male


# Written out by its own class, as validating a book puts a cohort's mean survival curve in this place.
AnyMortality = Annotated[Makeham | LifeTable | BySex, Field(discriminator="model"), IN_FULL]
