"""A study's history, read from its files and put on one calendar."""

from dataclasses import dataclass

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.errors import InputError
from market_data.files.table import Days
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.market import TermStructures
from market_data.pricing.models import HestonCIR, Variance
from market_data.world.history.funds import estimate_fund, estimation_period, mix_prices
from market_data.world.history.quality import DataQuality
from market_data.world.history.settings import VIX_YEARS, History
from market_data.world.history.term_structures import curves_on, variance_on
from market_data.world.series import (
    Curves,
    Dividends,
    Named,
    Series,
    read_arch,
    read_curves,
    read_prices,
    read_rate,
    read_volatility,
)
from market_data.world.variance import filtered_variance
from market_data.world.yields import BILL_YEARS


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
    short_rate: Floats
    """Negative only where there is a curve."""
    curves: ZeroCurve | None = None
    """With a day in each path's place."""
    curve_reach: float | None = None
    volatility_tenors: tuple[float, ...] = ()
    volatilities: Floats | None = None
    """Shape (tenors, days), where there are several."""
    fund: Floats | None = None
    fund_estimate: tuple[float, float] | None = None

    @property
    def rate(self) -> Floats:
        return np.maximum(self.short_rate, 0)

    def terms(self, rows: Ints) -> TermStructures:
        """The term structures on these days."""
        volatilities = None if self.volatilities is None else self.volatilities[:, rows]
        return TermStructures.observed(
            self.curves and self.curves.on(rows), self.volatility_tenors, volatilities
        )


def read_record(history: History, model: HestonCIR, years: float, quality: DataQuality) -> Record:
    """The history from start to end, or for `years` if that is less."""
    rate: Series | None
    dividends: Dividends = None
    if history.dataset:
        equity, rate = read_arch()
    else:
        equity, dividends = read_prices(_named(history, "equity"), history)
        rate = read_rate(_named(history, "rate"), history) if history.rate else None
    indices, curves, funds = (
        _volatility_indices(history),
        read_history_curves(history),
        _funds(history, quality),
    )
    others = [series for series in (*indices.values(), rate, curves and curves.series, *funds) if series]

    first, last = _period(history, equity, others, funds)
    times = trading_times(equity.days[first:], equity.days[last], equity.name)
    quality.on_start(history, equity, others, first)
    if times[-1] < years - SAME_TIME:
        quality.on_end(history, equity, others, last)
    times = times[: np.searchsorted(times, years - SAME_TIME) + 1]
    days, closes = equity.days[first : first + len(times)], equity.values[first : first + len(times)]

    quality.pricing.append(
        f"Observed, at each close from {days[0]} to {days[-1]}: "
        f"{', '.join(series.label for series in (equity, *others))}. Modelled with the study's Heston-CIR "
        f"parameters: the liability{'' if curves else ', the hedge bond'} and every option price."
    )
    index = closes / closes[0] * np.exp(_dividend_yield(history, equity, dividends, quality) * times)
    variance, quotes = variance_on(indices, days, model, quality) if indices else (None, None)
    if variance is None:
        variance = _from_returns(equity, days, model.variance, quality)
    bills = rate.values[rate.rows_as_of(days)] if rate else None
    zeros, reach = curves_on(curves, days, bills, quality) if curves else (None, None)
    yields = _short_end(history, curves, zeros) if bills is None else bills
    for series in (equity, *others):
        quality.on_file(series, days)
    for series in (equity, *indices.values(), *funds):
        quality.on_weekends(series, days)
    quality.on_index(equity, days, closes)
    for series in funds:
        quality.on_moves(series, days, series.values[series.rows_as_of(days)])
    quality.on_frozen(equity, days)
    quality.on_variance(days, variance)
    quality.on_yields(days, yields, with_curve=curves is not None)
    several = len(indices) > 1
    estimate = estimate_fund(history, equity, funds, days[0], quality) if estimation_period(history) else None
    return Record(
        days,
        times,
        index,
        variance,
        yields if curves else np.maximum(yields, 0),
        zeros,
        reach,
        tuple(indices) if several else (),
        quotes if several else None,
        mix_prices(history, funds, days) if funds else None,
        estimate,
    )


def read_history_curves(history: History) -> Curves | None:
    named = Named(history.curve, "curve")
    return read_curves(named, history, history.curve_quoting, history.curve_tenor) if history.curve else None


def _named(history: History, key: str) -> Named:
    return Named(getattr(history, key), key, getattr(history, f"{key}_column"), f"{key}_column")


def _volatility_indices(history: History) -> dict[float, Series]:
    """By rising tenor."""
    named = {VIX_YEARS: _named(history, "vix")} if history.vix else {}
    named |= {
        index.tenor: Named(index.file, "volatility", index.column, "volatility.column")
        for index in history.volatility
    }
    return {tenor: read_volatility(named[tenor], history) for tenor in sorted(named)}


def _funds(history: History, quality: DataQuality) -> list[Series]:
    found = [
        read_prices(Named(fund.file, "fund", fund.column, "funds.column"), history) for fund in history.funds
    ]
    if found:
        mix = ", ".join(
            f"{fund.weight:.0%} {series.label}"
            for fund, (series, _) in zip(history.funds, found, strict=True)
        )
        quality.pricing.append(f"The account follows {mix}. The funds' own fees are inside their prices.")
    quality.warnings += [
        f"{series.label} does not show that it includes distributions, and none are added. Without them the "
        "fund lags the index, which shows as fund_basis."
        for series, with_dividends in found
        if not with_dividends
    ]
    return [series for series, _ in found]


def _period(history: History, equity: Series, others: list[Series], funds: list[Series]) -> tuple[int, int]:
    """The rows of `equity` on which the replay begins and ends."""
    everything = [equity, *others]
    latest = max(everything, key=lambda series: series.days[0])
    estimated = max(series.days[0] for series in (equity, *funds)) + estimation_period(history)
    start = np.datetime64(history.start or max(latest.days[0], estimated), "D")
    end = np.datetime64(history.end or min(series.days[-1] for series in everything), "D")
    if start < latest.days[0] - 4:  # a start on a holiday or weekend just before a file begins is fine
        raise InputError(
            f"{latest.name} begins on {latest.days[0]}, after {history.key('start')}, {start}. "
            "Start later, or give a longer file"
        )
    for series in everything:
        if end > series.days[-1] + series.usual_gap:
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


def _dividend_yield(history: History, equity: Series, dividends: Dividends, quality: DataQuality) -> float:
    given, key = history.dividend_yield, history.key("dividend_yield")
    if given is not None:
        quality.notes.append(f"A dividend yield of {given:.2%} a year is added to the index's return.")
        if given and dividends:
            quality.warnings.append("The index includes dividends, so dividend_yield counts them twice.")
        return given
    if dividends == "adjusted":
        quality.notes.append("The file shows that the index includes dividends, so none are added.")
    elif dividends == "named":
        quality.warnings.append(
            f"{equity.label} is taken by its name to be a total-return index, so no dividends are added. "
            f"Set {key} to 0 to confirm that, or to the yield of a price index."
        )
    else:
        quality.warnings.append(
            f"The index is taken to be a price index, and an assumed dividend yield of "
            f"{DEFAULT_DIVIDEND_YIELD:.0%} a year is added. Set {key} to confirm or change it: 0 for a "
            "total-return index."
        )
    return 0.0 if dividends else DEFAULT_DIVIDEND_YIELD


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


def _short_end(history: History, curves: Curves | None, zeros: ZeroCurve | None) -> Floats:
    if curves is None or zeros is None or curves.tenors[0] > 1:
        raise InputError(
            f"{history.key('rate')} is missing, and the curve has no yield of a year or less. Give it"
        )
    return zeros.at(np.array([BILL_YEARS]))[0]
