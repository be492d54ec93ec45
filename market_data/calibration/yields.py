"""One day's yield curve, from the Treasury's file or from a table of maturities and yields."""

from dataclasses import dataclass
from datetime import date
from typing import Any, Literal

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.calibration.columns import MATURITY, HistoryTerms, Reading, read_maturities
from market_data.files import read_table
from market_data.world.history.curve import tenor_of
from market_data.world.history.files import read_curve
from market_data.world.history.quality import usual_gap
from market_data.world.history.settings import Day, History

Quoting = Literal["par", "continuous", "annual"]
"""Par yields with half-yearly coupons, or zero yields with that compounding."""

_ZERO = ("zero", "zero yield", "zero rate", "spot rate", "spot yield", "spot")
_PAR = ("par", "par yield", "par rate")
_YIELD = (*_PAR, *_ZERO, "yield", "rate")


@dataclass(frozen=True)
class YieldCurve:
    """Yields as decimals, by rising maturity in years."""

    name: str
    maturities: Floats
    yields: Floats
    quoting: Quoting
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class CurveTerms(Reading):
    """What a table of yields may leave open."""

    date: Day | None = None
    """The day, in a file of many; by default the last."""
    quoting: Quoting | None = None
    """By default par, unless the column is named for zero or spot rates."""


def read_yields(source: Any, terms: CurveTerms) -> YieldCurve:
    """The curve in `source`; where that has a row per date, that of one day."""
    table = read_table(source, expect=(*MATURITY, *_YIELD, "date"))
    if not table.find(*MATURITY):
        if not any(map(tenor_of, table.columns)):
            table.require("maturity")
        history = HistoryTerms.model_construct(
            curve=source, rate_unit=terms.rate_unit, day_first=terms.day_first
        )
        return curve_as_of(history, terms.date, terms.quoting or "par")
    if terms.date:
        raise InputError(f"{table.name} holds one curve, so --date does not apply. Remove it.")
    column = table.find(*_YIELD) or table.require("yield")
    maturities, yields = read_maturities(table, table.require(*MATURITY)), terms.rates(table, column)
    repeated = (maturities[:, None] == maturities).sum(axis=1) > 1
    table.flag(repeated, table.require(*MATURITY), "is there more than once. Keep one curve")
    table.check()

    quoting, warnings = terms.quoting, []
    if quoting is None:
        quoting = "continuous" if column == table.find(*_ZERO) else "par"
        taken = "par yields" if quoting == "par" else "continuously compounded zero yields"
        warning = f'Column "{column}" is taken to hold {taken}. Set --quoting to par, continuous or annual.'
        warnings = [warning] * (column != table.find(*_PAR))
    order = np.argsort(maturities)
    return YieldCurve(table.name, maturities[order], yields[order], quoting, (*table.notes,), (*warnings,))


def curve_as_of(history: History, day: date | None, quoting: Quoting = "par") -> YieldCurve:
    """The latest row of `history.curve` on or before `day`."""
    series, maturities = read_curve(history)
    asked = np.datetime64(day, "D") if day else series.days[-1]
    row = int(series.rows_as_of(np.array([asked]))[0])
    if row < 0 or asked - series.days[row] > usual_gap(series):
        raise InputError(
            f"{series.name} has no curve on or just before {asked}. It runs from {series.days[0]} to "
            f"{series.days[-1]}: choose a date that it covers."
        )
    quoted = ~np.isnan(series.values[row])
    name = f"{series.label} on {series.days[row]}"
    return YieldCurve(name, maturities[quoted], series.values[row, quoted], quoting, series.notes)
