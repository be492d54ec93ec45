"""A lapse experience table: policies exposed and lapses, by moneyness and period."""

import re
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.base.settings import within
from market_data.calibration.flags import Reading
from market_data.files import read_table
from market_data.files.table import InputTable, name_keys, read_ratios

_POLICIES = ("policies", "in force", "policies in force", "policies exposed")
_POLICY_YEARS = ("policy years", "exposure years")
_EXPOSURE = (*_POLICIES, *_POLICY_YEARS, "exposure", "exposed")
_LAPSES = ("lapses", "lapsed", "surrenders", "lapse count")
_MONEYNESS = ("moneyness", "account/base")
_RATE = ("short rate", "interest rate", "rate")
_MOST_ROWS = 5_000

PERIOD = ("period", "date", "quarter", "month", "calendar year", "year", "time")

_PER_YEAR = {"quarter": 4, "month": 12, "calendaryear": 1, "year": 1}
_COUNT = re.compile(r"\d{1,4}([.,]\d*)?")


class ExperienceTerms(Reading):
    """What an experience table may leave open."""

    exposure: Literal["policies", "policy-years"] | None = None
    """Policies at the start of a period, or those times its length in years."""
    periods_per_year: Annotated[int, within(1, 52)] | None = None
    """4 if a row covers a quarter; by default what the period column shows, or 1."""
    moneyness: Literal["account/base", "base/account"] = "account/base"
    """Which ratio the table gives."""


@dataclass(frozen=True)
class LapseTable:
    """An entry per row."""

    name: str
    policies: Floats
    """Those that could lapse in the row's period."""
    lapses: Floats
    moneyness: Floats
    """Account over base."""
    rate: Floats | None
    variance: Floats | None
    period: Ints
    """Numbered from 0. Without `times`, every row is a period of its own."""
    times: Floats | None
    """Of each period, in years."""
    length: float
    """Years in one period."""
    notes: tuple[str, ...] = ()

    def mean(self, values: Floats) -> float:
        return float(np.average(values, weights=self.policies))


def read_experience(source: Any, terms: ExperienceTerms) -> LapseTable:
    """The rows that have exposure."""
    table = read_table(source, expect=_EXPOSURE + _LAPSES + _MONEYNESS + PERIOD)
    periods = _read_periods(table, terms)
    length = periods.length if periods else 1 / (terms.periods_per_year or 1)
    policies, lapses = _counts(table, terms, length)
    moneyness = read_ratios(table, table.require(*_MONEYNESS), ceiling=10)
    problem = "is not from 0.01 to 100. Give account over benefit base: 1 is at the money"
    table.flag((moneyness < 0.01) | (moneyness > 100), table.require(*_MONEYNESS), problem)
    rate, variance = _market(table, terms)
    table.check()

    used = policies > 0
    if rate is not None and _move_together(rate[used], lapses[used] / policies[used]):
        raise InputError(
            f'{table.name}: "{table.find(*_RATE)}" would be read as the short rate, but holds lapse rates. '
            "Rename or remove it."
        )
    if lapses.sum() < 30:
        raise InputError(
            f"{table.name}: {lapses.sum():g} lapses are too few. Give counts, 30 or more in all."
        )
    times, period = (
        np.unique(periods.times[used], return_inverse=True) if periods else (None, np.arange(used.sum()))
    )
    reading = (
        f"Each row is read as the lapses in {length:.3g} year{'s' * (length != 1)} among the policies at "
        f"its start, with moneyness as {terms.moneyness}."
    )
    found = LapseTable(
        table.name, policies[used], lapses[used],
        moneyness[used] ** (1 if terms.moneyness == "account/base" else -1),
        None if rate is None else rate[used], None if variance is None else variance[used],
        period, times, length, (reading, *table.notes),
    )  # fmt: skip
    return _pooled(found) if used.sum() > _MOST_ROWS else found


def _counts(table: InputTable, terms: ExperienceTerms, length: float) -> tuple[Floats, Floats]:
    exposed, lapsed = table.find(*_EXPOSURE) or table.require("exposure"), table.require(*_LAPSES)
    named = "policies" if table.find(*_POLICIES) else "policy-years" if table.find(*_POLICY_YEARS) else None
    unit = terms.exposure or named
    if unit is None and length != 1:
        raise InputError(
            f'{table.name}: with periods of {length:.3g} years, "{exposed}" could count policies or '
            "policy-years. Set --exposure to policies or policy-years."
        )
    policies = table.numbers(exposed) / (length if unit == "policy-years" else 1)
    lapses = table.numbers(lapsed)
    table.flag(policies < 0, exposed, "is negative")
    table.flag(lapses < 0, lapsed, "is negative")
    table.flag((lapses > policies) & (policies >= 0), lapsed, "is more than the policies exposed")
    if (lapses[policies >= 20] < 1).all() and (lapses[policies >= 20] > 0).any():
        raise InputError(f'{table.name}: "{lapsed}" seems to hold rates. Give the number of lapses.')
    return policies, lapses


def _market(table: InputTable, terms: ExperienceTerms) -> tuple[Floats | None, Floats | None]:
    column, variance = table.find(*_RATE), None
    rate = terms.rates(table, column) if column else None
    if column := table.find("variance"):
        variance = table.numbers(column)
        table.flag((variance < 0) | (variance > 1), column, "is not from 0 to 1. 0.04 is a volatility of 20%")
    return rate, variance


def _move_together(one: Floats, other: Floats) -> bool:
    return bool(len(one) > 2 and np.ptp(one) * np.ptp(other) > 0 and np.corrcoef(one, other)[0, 1] > 0.995)


def _pooled(table: LapseTable) -> LapseTable:
    """Rows of one period and nearly one state, added up: a row per policy then fits as fast as a summary."""
    cells = [np.log(table.moneyness) / 0.02, table.period * (table.times is not None)]
    cells += [
        values / width
        for values, width in ((table.rate, 0.001), (table.variance, 0.002))
        if values is not None
    ]
    _, first, cell = np.unique(np.round(cells), axis=1, return_index=True, return_inverse=True)
    policies, lapses = (np.bincount(cell, counts).astype(float) for counts in (table.policies, table.lapses))

    def mean(values: Floats) -> Floats:
        return np.bincount(cell, values * table.policies) / policies

    note = f"{len(cell):,} rows are pooled into {len(first):,}, in steps of 2% of moneyness."
    return replace(
        table, policies=policies, lapses=lapses, moneyness=mean(table.moneyness),
        rate=None if table.rate is None else mean(table.rate),
        variance=None if table.variance is None else mean(table.variance),
        period=np.arange(len(first)) if table.times is None else table.period[first],
        notes=(*table.notes, note),
    )  # fmt: skip


@dataclass(frozen=True)
class Periods:
    times: Floats
    """Each row's time in years."""
    length: float
    """Years in one period."""


def _read_periods(table: InputTable, terms: ExperienceTerms) -> Periods | None:
    """From dates, calendar years or period numbers; None if the table has no such column."""
    column = table.find(*PERIOD)
    if column is None:
        return None
    year, per_year = table.find("calendar year", "year"), terms.periods_per_year
    if np.mean([_COUNT.fullmatch(cell) is not None for cell in table.text(column)]) <= 0.5:
        days = terms.dates(table, column)
        if len(np.unique(days)) > len(np.unique(days.astype("datetime64[M]"))):
            raise InputError(
                f'{table.name}: "{column}" has several days in one month. Give each period one date.'
            )
        times = np.where(np.isnat(days), np.nan, days.astype("datetime64[M]").astype(float) / 12)
    elif year not in (None, column) and (parts := _PER_YEAR.get(name_keys(column)[1])):
        times = table.numbers(str(year)) + table.numbers(column) / parts
    else:
        times = _numbered_periods(table, column, per_year)
    gaps = np.diff(np.unique(times[~np.isnan(times)]))
    length = 1 / (per_year or max(round(1 / gaps.min(initial=1)), 1))
    if len(gaps) and gaps.min() < length - 0.01:
        raise InputError(
            f'{table.name}: "{column}" has periods {gaps.min():.3g} years apart, so they are not '
            f"{length:.3g} years long. Correct them or --periods-per-year."
        )
    return Periods(times, length)


def _numbered_periods(table: InputTable, column: str, per_year: int | None) -> Floats:
    counts, header = table.numbers(column), name_keys(column)[1]
    known = counts[~np.isnan(counts)]
    if header == "time" or (known % 1).any() or ((known >= 1900) & (known <= 2200)).all():
        return counts
    per_year = per_year or _PER_YEAR.get(header)
    if per_year is None:
        raise InputError(
            f'{table.name}: "{column}" numbers the periods, and does not say how long they are. '
            "Set --periods-per-year, or give dates."
        )
    return counts / per_year
