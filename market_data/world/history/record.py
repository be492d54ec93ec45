"""The market on each trading day, from what was known at that day's close."""

from dataclasses import dataclass

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats
from market_data.base.errors import InputError
from market_data.files.table import Days
from market_data.pricing.models import Variance
from market_data.world.history import files
from market_data.world.history.clock import trading_times
from market_data.world.history.curve import BILL_YEARS, zero_at, zeros_from_par
from market_data.world.history.files import Series
from market_data.world.history.quality import DataQuality, usual_gap
from market_data.world.history.settings import History
from market_data.world.variance import LOWEST_VARIANCE, filtered_variance, implied_variance

DEFAULT_DIVIDEND_YIELD = 0.02
_WARM_UP = np.timedelta64(730, "D")


@dataclass(frozen=True)
class Record:
    """Arrays with an entry per trading day."""

    days: Days
    times: Floats
    index: Floats
    """Total return, from 1."""
    variance: Floats
    rate: Floats
    zeros: Floats | None
    """Zero yields at the curve's TENORS."""


def read_record(history: History, model: Variance, years: float, quality: DataQuality) -> Record:
    """The history from start to end, or for `years` if that is less."""
    rate: Series | None
    if history.dataset:
        (equity, rate), with_dividends = files.read_arch(), False
    else:
        equity, with_dividends = files.read_equity(history)
        rate = files.read_rate(history) if history.rate else None
    vix = files.read_vix(history) if history.vix else None
    curve, tenors = files.read_curve(history) if history.curve else (None, np.empty(0))
    others = [series for series in (vix, rate, curve) if series]

    first, last = _period(history, equity, others)
    times = trading_times(equity.days[first:], equity.days[last], equity.name)
    times = times[: np.searchsorted(times, years - SAME_TIME) + 1]
    days, closes = equity.days[first : first + len(times)], equity.values[first : first + len(times)]

    quality.pricing.append(
        f"Observed, at each close from {days[0]} to {days[-1]}: "
        f"{', '.join(series.label for series in (equity, *others))}. Modelled with the study's Heston-CIR "
        f"parameters: the liability{'' if curve else ', the hedge bond'} and every option price."
    )
    index = closes / closes[0] * np.exp(_dividend_yield(history, with_dividends, quality) * times)
    variance = _from_vix(vix, days, model, quality) if vix else _from_returns(equity, days, model, quality)
    zeros = _zeros(curve, tenors, days, quality) if curve else None
    yields = rate.values[rate.rows_as_of(days)] if rate else _short_end(history, zeros, tenors)
    for series in (equity, *others):
        quality.on_file(series, days)
    quality.on_index(equity, days, closes)
    quality.on_frozen(equity, days)
    quality.on_variance(days, variance)
    quality.on_yields(days, yields)
    return Record(days, times, index, variance, np.maximum(yields, 0), zeros)


def _period(history: History, equity: Series, others: list[Series]) -> tuple[int, int]:
    """The rows of `equity` on which the replay begins and ends."""
    everything = [equity, *others]
    latest = max(everything, key=lambda series: series.days[0])
    start = np.datetime64(history.start or latest.days[0], "D")
    end = np.datetime64(history.end or min(series.days[-1] for series in everything), "D")
    if start < latest.days[0] - 4:  # a start on a holiday or weekend just before a file begins is fine
        raise InputError(
            f"{latest.name} begins on {latest.days[0]}, after {history.key('start')}, {start}. "
            "Start later, or give a longer file"
        )
    for series in everything:
        if end > series.days[-1] + usual_gap(series):
            raise InputError(
                f"{series.name} ends on {series.days[-1]}, before {history.key('end')}, {end}. "
                "End sooner, or give a longer file"
            )
    first = int(np.searchsorted(equity.days, max(start, latest.days[0])))
    last = int(np.searchsorted(equity.days, end, side="right")) - 1
    if last <= first:
        spans = "; ".join(
            f"{series.name} covers {series.days[0]} to {series.days[-1]}" for series in everything
        )
        raise InputError(
            f"There are fewer than two trading days between {start} and {end} ({spans}). "
            f"Change {history.key('start')} and {history.key('end')}, or the files"
        )
    return first, last


def _dividend_yield(history: History, with_dividends: bool, quality: DataQuality) -> float:
    given = history.dividend_yield
    if given is not None:
        quality.notes.append(f"A dividend yield of {given:.2%} a year is added to the index's return.")
        if given and with_dividends:
            quality.warnings.append("The index includes dividends, so dividend_yield counts them twice.")
        return given
    if with_dividends:
        quality.notes.append("The file shows that the index includes dividends, so none are added.")
        return 0.0
    quality.notes.append(
        "The index is taken to be a price index, and an assumed dividend yield of "
        f"{DEFAULT_DIVIDEND_YIELD:.0%} a year is added. Set {history.key('dividend_yield')} to change "
        "it: 0 for a total-return index."
    )
    return DEFAULT_DIVIDEND_YIELD


def _from_vix(vix: Series, days: Days, model: Variance, quality: DataQuality) -> Floats:
    quality.pricing.append(
        "Variance is the level at which the model's 30-day volatility equals the volatility index. "
        "Implied volatilities of other terms and strikes are the model's."
    )
    quality.on_frozen(vix, days)
    return np.maximum(implied_variance(vix.values[vix.rows_as_of(days)], model), LOWEST_VARIANCE)


def _from_returns(equity: Series, days: Days, model: Variance, quality: DataQuality) -> Floats:
    used = (equity.days >= days[0] - _WARM_UP) & (equity.days <= days[-1])
    known = equity.days[used]
    quality.pricing.append(
        f"No volatility index is given. Variance is filtered from the returns since {known[0]}, each day "
        "from those up to it, so option prices follow realised and not market-implied volatility."
    )
    years = np.maximum(np.busday_count(known[:-1], known[1:]), 1) / 261
    returns = np.diff(np.log(equity.values[used]))[:, None]
    return filtered_variance(returns, years, **dict(model))[-len(days) :, 0]


def _zeros(curve: Series, tenors: Floats, days: Days, quality: DataQuality) -> Floats:
    par = curve.values[curve.rows_as_of(days)]
    zeros = zeros_from_par(tenors, par)
    if (broken := np.isnan(zeros).any(axis=1)).any():
        raise InputError(
            f"{curve.name}: no bond prices fit the par yields of {days[broken][0]}. Correct them"
        )
    shape = (
        "zero yields bootstrapped from the par yields" if len(tenors) > 1 else "a flat curve at the one yield"
    )
    quality.pricing.append(
        f"The hedge bond is marked to {shape} of {curve.label}. The liability still follows the short rate "
        "alone, so the bond's other moves are offset by nothing and show as curve_basis."
    )
    if (missing := np.isnan(par).any(axis=0)).any():
        quality.pricing.append(
            f"Maturities of {', '.join(f'{tenor:.3g}' for tenor in tenors[missing])} years are not quoted on "
            "every day. The curve is linear between a day's quotes and flat beyond them."
        )
    return zeros


def _short_end(history: History, zeros: Floats | None, tenors: Floats) -> Floats:
    if zeros is None or tenors[0] > 1:
        raise InputError(
            f"{history.key('rate')} is missing, and the curve has no yield of a year or less. Give it"
        )
    return zero_at(zeros, BILL_YEARS, np.arange(len(zeros)))
