"""Trading time, on which every month is a twelfth of a year."""

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.files.table import Days


def trading_times(days: Days, last: np.datetime64, name: str) -> Floats:
    """Years from `days[0]` to each of the trading `days` up to `last`.

    The last trading day on or before each monthly anniversary is exactly month / 12, and the days
    between are evenly spaced. Days after `last` serve only to space its month.
    """
    anniversaries = _anniversaries(days, last)
    closes = np.searchsorted(days, anniversaries, side="right") - 1
    if (empty := np.diff(closes) == 0).any():
        month = int(empty.argmax())
        raise InputError(
            f"{name}: there is no close after {anniversaries[month]} and by {anniversaries[month + 1]}. "
            "Fill the gap, or set start and end to one side of it"
        )
    months = np.arange(len(closes), dtype=float)
    if days[-1] < anniversaries[-1]:  # the file stops within a month, so count the weekdays that it lacks
        opened, stopped, due = days[closes[-2]] + 1, days[-1] + 1, anniversaries[-1] + 1
        months[-1] -= np.busday_count(stopped, due) / max(int(np.busday_count(opened, due)), 1)
    return np.interp(np.flatnonzero(days <= last), closes, months) / 12


def _anniversaries(days: Days, last: np.datetime64) -> Days:
    """From the first day to the first on or after `last`. A month's last trading day keeps to month ends."""
    months = np.arange(days[0].astype("datetime64[M]"), last.astype("datetime64[M]") + 2)
    firsts, ends = months.astype("datetime64[D]"), (months + 1).astype("datetime64[D]") - 1
    at_month_end = days[1] > ends[0] and days[0] > ends[0] - 5
    dates = ends if at_month_end else np.minimum(firsts + (days[0] - firsts[0]), ends)
    return dates[: np.searchsorted(dates, last) + 1]
