"""What a reader of the results should know about gaps and oddities in the history."""

from dataclasses import dataclass, field

import numpy as np

from market_data.base.arrays import Floats
from market_data.files.table import Days
from market_data.world.history.settings import History
from market_data.world.series import Series, weekend_closes
from market_data.world.variance import LOWEST_VARIANCE

_UNCHANGED_DAYS = 5
_SUSPECT_MOVE = 0.25
_MOST_HOLIDAYS = 0.08
"""Another country's holidays take no greater share of the trading days."""


@dataclass
class DataQuality:
    """Sentences for the report. Warnings are those that may change a conclusion."""

    pricing: list[str] = field(default_factory=list)
    """How a replay prices from the data. The others are of the data alone, and hold for any use."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def for_replay(self) -> tuple[str, ...]:
        return (*self.pricing, *self.notes)

    def on_file(self, series: Series, days: Days) -> None:
        """How a series was carried forward to the trading `days`."""
        self.notes += series.notes
        self.warnings += series.warnings
        age = (days - series.days[series.rows_as_of(days)]).astype(int)
        if age.any():
            self.notes.append(
                f"No value in {series.label} on {on_days(days[age > 0])}; the latest earlier one was used."
            )
        if (age > series.usual_gap).any():
            self.warnings.append(
                f"{series.label} is stale on {on_days(days[age > series.usual_gap])}: "
                f"the value used is up to {age.max()} days old."
            )
        if len(series.days) > 2 and (series.days.astype("datetime64[M]") == series.days).all():
            self.warnings.append(
                f"{series.label} has one value a month, dated the 1st. If these are monthly averages, "
                "the replay sees them before they were known."
            )

    def on_calendar(self, series: Series, equity: Series, days: Days) -> None:
        """Of prices that are less frequent than the main index's, or on other days of the week."""
        lacking = series.days[series.rows_as_of(days)] != days
        if lacking.sum() > max(_MOST_HOLIDAYS * len(days), 3):
            self.warnings.append(
                f"{series.label} has no close on {lacking.mean():.0%} of the trading days of {equity.label}. "
                "It stands still on those and then catches up, which overstates the swings in index_basis "
                "and fund_basis. Give files of the same days."
            )

    def on_frozen(self, series: Series, days: Days, least: int = _UNCHANGED_DAYS) -> None:
        """An index or its volatility does not close at one level day after day."""
        used = (series.days >= days[0]) & (series.days <= days[-1])
        starts = np.flatnonzero(np.diff(series.values[used], prepend=np.nan, append=np.nan) != 0)
        runs = np.diff(starts)
        if runs.max(initial=0) >= least:
            since = series.days[used][starts[runs.argmax()]]
            self.warnings.append(f"{series.label} looks stale: {runs.max()} equal values from {since} on.")

    def on_weekends(self, series: Series, days: Days) -> None:
        odd = series.days[weekend_closes(series.days) & (series.days >= days[0]) & (series.days <= days[-1])]
        if len(odd):
            self.warnings.append(
                f"{series.label} has closes on a Saturday or Sunday, on {on_days(odd)}. They are used as "
                "dated. Unless the market traded then, correct the dates or remove those rows."
            )

    def on_index(self, series: Series, days: Days, closes: Floats) -> None:
        gaps = np.diff(days).astype(int)
        if gaps.max() > series.usual_gap:
            self.warnings.append(
                f"{series.label} has gaps before {on_days(days[1:][gaps > series.usual_gap])}, of up to "
                f"{gaps.max()} days. Nothing is traded in a gap."
            )
        self.on_moves(series, days, closes)

    def on_start(self, history: History, equity: Series, others: list[Series], first: int) -> None:
        """Why the history begins on the index's row `first`, if that is not the day that was meant."""
        day, key = equity.days[first], history.key("start")
        asked = np.datetime64(history.start, "D") if history.start else equity.days[0]
        if day == asked:
            return
        latest = max([equity, *others], key=lambda series: series.days[0])
        moved = f"so the history starts on {day} and not on {asked}, and its months count from there."
        if history.start is None and latest.days[0] <= equity.days[first - 1]:
            self.notes.append(f"The fund is estimated from the earlier prices, {moved}")
        elif latest.days[0] > asked and (equity.days[0] <= asked or np.busday_count(asked, latest.days[0])):
            self.warnings.append(
                f"{latest.label} begins on {latest.days[0]}, {moved} Give a longer file, or set {key} to a "
                "day that all files cover."
            )
        elif np.busday_count(asked, day) <= 1 and asked.astype("datetime64[M]") == day.astype(
            "datetime64[M]"
        ):
            self.notes.append(f"{equity.label} has no close on {asked}, {moved}")
        else:
            self.warnings.append(
                f"{equity.label} has no close on {asked}, {moved} Set {key} to a trading day."
            )

    def on_end(self, history: History, equity: Series, others: list[Series], last: int) -> None:
        """As `on_start`, for a history that is used up to its last row."""
        day, key = equity.days[last], history.key("end")
        asked = np.datetime64(history.end, "D") if history.end else equity.days[-1]
        if day == asked:
            return
        shortest = equity if history.end else min(others, key=lambda series: series.days[-1])
        moved = f"so the history stops there, with the close of {day}, and not on {asked}."
        weekdays, ends = np.busday_count(day + 1, asked + 1), shortest.days[-1] < asked
        if ends and (weekdays or not history.end):
            self.warnings.append(
                f"{shortest.label} ends on {shortest.days[-1]}, {moved} Give a longer file, or set {key} to "
                "a day that all files cover."
            )
        else:
            # One weekday without a close is a holiday.
            (self.warnings if weekdays > 1 else self.notes).append(
                f"{equity.label} has no close after {day} and by {asked}, so the history stops on {day}."
            )

    def on_moves(self, series: Series, days: Days, closes: Floats) -> None:
        if (suspect := np.abs(closes[1:] / closes[:-1] - 1) > _SUSPECT_MOVE).any():
            self.warnings.append(
                f"{series.label} moves by more than {_SUSPECT_MOVE:.0%} on {on_days(days[1:][suspect])}. "
                "Check for a split or a typing error."
            )

    def on_yields(self, days: Days, yields: Floats, with_curve: bool) -> None:
        if with_curve:
            if (yields < 0).any():
                self.notes.append(
                    f"The short rate is negative on {on_days(days[yields < 0])}, down to {yields.min():.2%}. "
                    "Cash earns it, and prices follow the curve."
                )
            return
        if (yields == 0).any():
            self.notes.append(
                f"The yield is zero on {on_days(days[yields == 0])}. CIR takes a zero rate as it is."
            )
        if (yields < 0).any():
            self.warnings.append(
                f"The yield is negative on {on_days(days[yields < 0])}, down to {yields.min():.2%}. CIR has "
                "no negative rates, so prices and cash use 0 there. Give a curve to keep them."
            )

    def on_variance(self, days: Days, variance: Floats) -> None:
        if (floored := variance <= LOWEST_VARIANCE).any():
            self.warnings.append(
                f"Variance is held at its floor of {LOWEST_VARIANCE:g} on {on_days(days[floored])}: the "
                "market was calmer than market.variance allows. A lower kappa, theta or sigma may fit better."
            )


def on_days(days: Days) -> str:
    if len(days) == 1:
        return f"1 trading day ({days[0]})"
    return f"{len(days):,} trading days (first {days[0]}, last {days[-1]})"
