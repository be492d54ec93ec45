"""The funds that policyholders hold, from their own prices."""

from collections.abc import Sequence

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.files.table import Days
from market_data.world.history.quality import DataQuality
from market_data.world.history.settings import History
from market_data.world.series import Series

_DAYS_A_YEAR = 365.25
_FEWEST_RETURNS = 12


def mix_prices(history: History, funds: Sequence[Series], days: Days) -> Floats:
    """The value of the mix, from 1, with its weights restored on each of `days`."""
    prices = np.array([series.values[series.rows_as_of(days)] for series in funds])
    growth = np.array([fund.weight for fund in history.funds]) @ (prices[:, 1:] / prices[:, :-1])
    return np.cumprod(np.append(1.0, growth))


def estimation_period(history: History) -> np.timedelta64:
    return np.timedelta64(round(_DAYS_A_YEAR * history.fund_estimation_years * bool(history.funds)), "D")


def estimate_fund(
    history: History, equity: Series, funds: Sequence[Series], start: np.datetime64, quality: DataQuality
) -> tuple[float, float]:
    """Beta and tracking error, by a regression of the mix's returns on the index's, up to `start`."""
    since = start - estimation_period(history)
    for series in (equity, *funds):
        if series.days[0] > since + series.usual_gap:
            raise InputError(
                f"{series.name} begins on {series.days[0]}, and the fund's beta is estimated from {since} "
                f"on. Start later, or lower {history.key('fund_estimation_years')}: 0 books contract.fund"
            )
    known = (equity.days >= max(since, *(series.days[0] for series in funds))) & (equity.days <= start)
    days = equity.days[known]
    # Returns over a week, or over the coarsest file's step, are little hurt by prices that lag a day.
    gap = max(float(np.median(np.diff(series.days).astype(int))) for series in (equity, *funds))
    stride = max(round(5 * len(days) * max(gap / 7, 1) / (261 * history.fund_estimation_years)), 1)
    fund, index = (
        np.diff(np.log(prices[::-stride][::-1]))
        for prices in (mix_prices(history, funds, days), equity.values[known])
    )
    if len(index) < _FEWEST_RETURNS or not index.std():
        raise InputError(
            f"{equity.name}: {len(index)} returns before {start} are too few to estimate the fund's beta. "
            f"Raise {history.key('fund_estimation_years')}, or set it to 0 to book contract.fund"
        )
    beta = float(np.clip(np.cov(fund, index)[0, 1] / index.var(ddof=1), 0, 2))
    a_year = (len(days) - 1) / stride * _DAYS_A_YEAR / float((days[-1] - days[0]).astype(int))
    error = min(float((fund - beta * index).std(ddof=2) * np.sqrt(a_year)), 0.5)
    quality.pricing.append(
        f"The fund is estimated to have a beta of {beta:.3f} and a tracking error of {error:.2%}, from "
        f"{len(index)} returns between {days[0]} and {days[-1]}. They are not estimated again later."
    )
    return round(beta, 3), round(error, 4)
