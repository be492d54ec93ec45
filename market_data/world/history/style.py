"""Returns-based style analysis: the mix of indices and cash that follows a fund most closely.

The weights w are not negative, add up to 1, and minimise the variance of the fund's return less w . (the
indices' returns, cash's). A steady gap, such as the fund's fee, thus moves no weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.files.table import Days
from market_data.world.series import Series

DAYS_A_YEAR = 365.25
FEWEST_RETURNS = 12
_A_MONDAY = np.datetime64("1970-01-05")


@dataclass(frozen=True)
class Periods:
    """The periods between days on which several series all have a price."""

    days: Days

    @property
    def years(self) -> Floats:
        return np.diff(self.days).astype(float) / DAYS_A_YEAR

    def rows(self, series: Series) -> Ints:
        """Where one of the series that the periods were made from has their days."""
        return np.searchsorted(_closing_days(series), self.days)

    def returns(self, series: Series) -> Floats:
        prices = series.values[self.rows(series)]
        return prices[1:] / prices[:-1] - 1

    def cash(self, yields: Floats) -> Floats:
        """The return of cash, from the continuously compounded short rate on each of `days`."""
        return np.expm1(yields[:-1] * self.years)

    def surprises(self, returns: Floats) -> Floats:
        """Returns (..., periods) less their steady part, scaled so that their variance is a year's."""
        years = self.years
        return np.asarray((returns - returns.sum(-1, keepdims=True) * years / years.sum()) / np.sqrt(years))


def common_periods(
    prices: Sequence[Series], since: np.datetime64 | None, until: np.datetime64 | None, advice: str
) -> Periods:
    """Weeks from `since` to `until`, or the coarsest series' own periods. No price is carried forward.

    Returns over a week are little hurt by markets that close at different hours. `advice` ends the message
    if there are too few.
    """
    days = _closing_days(prices[0])
    for series in prices:
        known = np.ones(len(series.days), bool) if until is None else series.days <= until
        days = np.intersect1d(days, _closing_days(series)[known])
    days = days if since is None else days[days >= since]
    weeks = (days - _A_MONDAY).astype(int) // 7
    days = days[np.diff(weeks, append=np.inf) > 0]
    if len(days) <= FEWEST_RETURNS:
        spans = "; ".join(f"{series.name} covers {series.days[0]} to {series.days[-1]}" for series in prices)
        period = f" from {since}" * (since is not None) + f" up to {until}" * (until is not None)
        raise InputError(
            f"The days on which all files have a price give {max(len(days) - 1, 0)} returns of a week or "
            f"more{period}, and a fit needs {FEWEST_RETURNS} ({spans}). {advice}"
        )
    return Periods(days)


def _closing_days(series: Series) -> Days:
    """A week or a month that ends on a Saturday or a Sunday has closed on the Friday."""
    if len(series.days) < 2 or np.median(np.diff(series.days).astype(int)) < 5:
        return series.days
    return np.asarray(np.busday_offset(series.days, 0, roll="backward"))


@dataclass(frozen=True)
class Style:
    """A fund as a mix of indices and cash."""

    weights: Floats
    """Of each index, and last of cash."""
    r_squared: float
    """The share of the variance of the fund's returns that the mix explains, or 0."""
    tracking_error: float
    """The yearly volatility of the fund's return less the mix's."""


def fit_style(periods: Periods, fund: Floats, indices: Floats, cash: Floats) -> Style:
    """From returns over the `periods`. Those of the indices have shape (indices, periods)."""
    from scipy.optimize import nnls

    gaps = periods.surprises(np.vstack([indices, cash]) - fund).T
    # Least |gaps u|^2 + (sum u - 1)^2 over u >= 0 is, exactly, a multiple of the best weights.
    system = np.vstack([gaps / (np.linalg.norm(gaps) or 1), np.ones(gaps.shape[1])])
    found = nnls(system, np.append(np.zeros(len(gaps)), 1), maxiter=100 * gaps.shape[1])[0]
    weights = found / found.sum()
    missed, total = np.sum((gaps @ weights) ** 2), np.sum(periods.surprises(fund) ** 2)
    # The mean and all but one of the weights in use were fitted.
    spare = max(len(fund) - np.count_nonzero(weights), 1)
    return Style(
        weights, float(1 - missed / total) if missed < total else 0.0, float(np.sqrt(missed / spare))
    )
