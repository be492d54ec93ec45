"""How a fund with prices of its own follows the indices."""

from collections.abc import Mapping, Sequence

import numpy as np

from market_data.base.errors import InputError
from market_data.files import TableSource
from market_data.files.table import Days
from market_data.pricing.market import MAIN
from market_data.world.history.prices import CONTRACT_FUND, Mix, Prices, mix_prices
from market_data.world.history.settings import History
from market_data.world.history.style import (
    DAYS_A_YEAR,
    FEWEST_RETURNS,
    Periods,
    Style,
    common_periods,
    fit_style,
)
from market_data.world.paths import FundEstimate
from market_data.world.series import Series

_HIGHEST_ERROR = 0.5
_ONCE = "They are not estimated again later."


def estimation_period(history: History) -> np.timedelta64:
    return np.timedelta64(round(DAYS_A_YEAR * history.fund_estimation_years), "D")


def estimate_contract_fund(prices: Prices, start: np.datetime64) -> FundEstimate:
    """From the prices up to `start`: a mix if other indices have files, and else a beta."""
    estimate = _estimate_mix if prices.indices else _estimate_beta
    return estimate(prices, CONTRACT_FUND, start)


def estimate_funds(history: History, files: Mapping[str, TableSource]) -> dict[str, FundEstimate]:
    """The mixes of a book's funds, from their prices up to the history's start."""
    if not files:
        return {}
    key = "start" if history.start is None else "fund_estimation_years"
    if history.start is None or not history.fund_estimation_years:
        raise InputError(
            f'The fund "{next(iter(files))}" has prices and no weights, so its mix is estimated from the '
            f"years before the replay. Set {history.key(key)}{' above 0' * bool(history.start)}, or give its "
            "weights"
        )
    prices = Prices.read(history, files)
    return {name: _estimate_mix(prices, name, np.datetime64(history.start, "D")) for name in files}


def weights_throughout(prices: Prices, days: Days) -> dict[str, dict[str, float]]:
    """Each fund's weight in each index over all these days. It builds a world, and no hedger sees it."""
    advice = "Give files of the same days"
    return {
        name: _by_index(prices, _style(prices, mix, days[0], days[-1], advice)[1])
        for name, mix in prices.funds.items()
    }


def _style(
    prices: Prices, mix: Mix, since: np.datetime64, until: np.datetime64, advice: str
) -> tuple[Periods, Style]:
    indices = prices.index_series
    periods = common_periods([*indices, *(file.series for _, file in mix)], since, until, advice)
    fund = np.sum([weight * periods.returns(file.series) for weight, file in mix], axis=0)
    # The fit ignores steady returns, so it needs neither dividend yields nor bill yields from those years.
    returns = np.array([periods.returns(series) for series in indices])
    return periods, fit_style(periods, fund, returns, np.zeros(len(fund)))


def _by_index(prices: Prices, style: Style) -> dict[str, float]:
    return dict(zip((MAIN, *prices.indices), style.weights[:-1].tolist(), strict=True))


def _estimate_mix(prices: Prices, name: str, start: np.datetime64) -> FundEstimate:
    mix, key = prices.funds[name], prices.history.key("fund_estimation_years")
    subject = f'fund "{name}"' if name else "fund"
    since = _since(prices, [*prices.index_series, *(file.series for _, file in mix)], start, name, "mix")
    periods, style = _style(prices, mix, since, start, f"Raise {key}, or give files of the same days")
    # Rounding the running total keeps the sum from passing 1.
    rounded = np.diff(style.weights.cumsum().round(4), prepend=0).round(4).tolist()
    shares = dict(zip((MAIN, *prices.indices, "cash"), rounded, strict=True))
    listed = ", ".join(f"{weight:.1%} {index}" for index, weight in shares.items() if weight >= 0.0005)
    error = min(style.tracking_error, _HIGHEST_ERROR)
    note = (
        f"The {subject} is estimated to hold {listed}, with an R-squared of {style.r_squared:.3f} and a "
        f"tracking error of {error:.2%}, from {len(periods.years)} returns between {periods.days[0]} and "
        f"{periods.days[-1]}. {_ONCE}"
    )
    weights = {index: shares[index] for index in (MAIN, *prices.indices) if shares[index] or index == MAIN}
    return FundEstimate(weights, round(error, 4), style.r_squared, note)


def _since(
    prices: Prices, used: Sequence[Series], start: np.datetime64, name: str, what: str
) -> np.datetime64:
    """The first day of the estimation, which all files must cover."""
    history = prices.history
    since = start - estimation_period(history)
    subject, otherwise = (
        (f'fund "{name}"', ", or give its weights") if name else ("fund", ": 0 books contract.fund")
    )
    for series in used:
        if series.days[0] > since + series.usual_gap:
            raise InputError(
                f"{series.name} begins on {series.days[0]}, and the {what} of the {subject} is estimated "
                f"from {since} on. Start later, or lower {history.key('fund_estimation_years')}{otherwise}"
            )
    return since


def _estimate_beta(prices: Prices, name: str, start: np.datetime64) -> FundEstimate:
    """By a regression of the mix's returns on the main index's."""
    history, equity, mix = prices.history, prices.equity.series, prices.funds[name]
    used = [equity, *(file.series for _, file in mix)]
    since = _since(prices, used, start, name, "beta")
    known = (equity.days >= max(since, *(series.days[0] for series in used))) & (equity.days <= start)
    days = equity.days[known]
    # Returns over a week, or over the coarsest file's step, are little hurt by prices that lag a day.
    gap = max(float(np.median(np.diff(series.days).astype(int))) for series in used)
    stride = max(round(5 * len(days) * max(gap / 7, 1) / (261 * history.fund_estimation_years)), 1)
    fund, index = (
        np.diff(np.log(closes[::-stride][::-1])) for closes in (mix_prices(mix, days), equity.values[known])
    )
    if len(index) < FEWEST_RETURNS or not index.std():
        raise InputError(
            f"{equity.name}: {len(index)} returns before {start} are too few to estimate the fund's beta. "
            f"Raise {history.key('fund_estimation_years')}, or set it to 0 to book contract.fund"
        )
    beta = float(np.clip(np.cov(fund, index)[0, 1] / index.var(ddof=1), 0, 2))
    a_year = (len(days) - 1) / stride * DAYS_A_YEAR / float((days[-1] - days[0]).astype(int))
    error = min(float((fund - beta * index).std(ddof=2) * np.sqrt(a_year)), _HIGHEST_ERROR)
    note = (
        f"The fund is estimated to have a beta of {beta:.3f} and a tracking error of {error:.2%}, from "
        f"{len(index)} returns between {days[0]} and {days[-1]}. {_ONCE}"
    )
    explained = float(1 - (fund - beta * index).var() / fund.var()) if fund.var() else 0.0
    return FundEstimate({MAIN: round(beta, 3)}, round(error, 4), explained, note)
