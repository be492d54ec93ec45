"""A study's history, read from its files and put on one calendar."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.errors import InputError
from market_data.files import TableSource
from market_data.files.table import Days
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.implied import ImpliedSurface
from market_data.pricing.market import TermStructures
from market_data.pricing.models import HestonCIR, Variance
from market_data.world.history.funds import estimate_contract_fund, estimation_period, weights_throughout
from market_data.world.history.prices import Prices
from market_data.world.history.quality import DataQuality
from market_data.world.history.settings import VIX_YEARS, History
from market_data.world.history.surface import compare_indices, surface_on
from market_data.world.history.term_structures import curves_on, variance_on
from market_data.world.paths import FundEstimate
from market_data.world.series import (
    Curves,
    Named,
    Series,
    read_arch,
    read_curves,
    read_rate,
    read_volatility,
)
from market_data.world.surface_file import SurfaceQuotes, read_surface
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
    indices: Mapping[str, Floats] = field(default_factory=dict)
    """The other indices' total returns, from 1."""
    funds: Mapping[str, Floats] = field(default_factory=dict)
    fund_estimate: FundEstimate | None = None
    """Of the mix of `history.funds`."""
    fund_weights: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """For a bootstrap with other indices: each fund's weights over the whole record."""
    surface: ImpliedSurface | None = None
    """With a day in each path's place."""

    @property
    def rate(self) -> Floats:
        return np.maximum(self.short_rate, 0)

    def terms(self, rows: Ints) -> TermStructures:
        """The term structures on these days."""
        volatilities = None if self.volatilities is None else self.volatilities[:, rows]
        return TermStructures.observed(
            self.curves and self.curves.on(rows), self.volatility_tenors, volatilities
        )


def read_record(
    history: History,
    model: HestonCIR,
    years: float,
    quality: DataQuality,
    funds: Mapping[str, TableSource] | None = None,
) -> Record:
    """The history from start to end, or for `years` if that is less. `funds` are a book's price files."""
    prices = Prices.read(history, funds or {})
    equity, rate = prices.equity.series, read_bills(history)
    volatilities, curves = _volatility_indices(history), read_history_curves(history)
    quoted = _surface(history)
    others = [
        series
        for series in (
            *volatilities.values(),
            quoted and quoted.series,
            rate,
            curves and curves.series,
            *prices.others,
        )
        if series
    ]

    first, last = _period(history, prices, others)
    times = trading_times(equity.days[first:], equity.days[last], equity.name)
    quality.on_start(history, equity, others, first)
    if times[-1] < years - SAME_TIME:
        quality.on_end(history, equity, others, last)
    times = times[: np.searchsorted(times, years - SAME_TIME) + 1]
    days = equity.days[first : first + len(times)]
    fund_prices = prices.fund_prices(days, quality)

    quality.pricing.append(
        f"Observed, at each close from {days[0]} to {days[-1]}: "
        f"{', '.join(series.label for series in (equity, *others))}. Modelled with the study's Heston-CIR "
        f"parameters: the liability{'' if curves else ', the hedge bond'} and "
        f"{'the Greeks' if quoted else 'every option price'}."
    )
    index, indices = prices.main_index(days, times, quality), prices.other_indices(days, times, quality)
    bills = rate.values[rate.rows_as_of(days)] if rate else None
    zeros, reach = curves_on(curves, days, bills, quality) if curves else (None, None)
    yields = short_end(history, curves, zeros) if bills is None else bills
    surface, tenors, quotes = None, tuple(volatilities) if len(volatilities) > 1 else (), None
    if quoted:
        rates = np.maximum(yields, 0), zeros
        surface, variance, tenors, quotes = surface_on(quoted, prices, days, rates, model, quality)
        compare_indices(surface, volatilities, days, quality)
    elif volatilities:
        variance, quotes = variance_on(volatilities, days, model, quality)
    else:
        variance = _from_returns(equity, days, model.variance, quality)
    for series in (equity, *others):
        quality.on_file(series, days)
    prices.check(days, quality)
    for series in volatilities.values():
        quality.on_weekends(series, days)
    quality.on_variance(days, variance)
    quality.on_yields(days, yields, with_curve=curves is not None)
    estimate = estimate_contract_fund(prices, days[0]) if history.estimates_fund else None
    quality.pricing += [estimate.note] if estimate else []
    return Record(
        days,
        times,
        index,
        variance,
        yields if curves else np.maximum(yields, 0),
        zeros,
        reach,
        tenors,
        quotes if tenors else None,
        indices,
        fund_prices,
        estimate,
        weights_throughout(prices, days) if indices and history.mode == "bootstrap" else {},
        surface,
    )


def read_history_curves(history: History) -> Curves | None:
    named = Named(history.curve, "curve")
    return read_curves(named, history, history.curve_quoting, history.curve_tenor) if history.curve else None


def _surface(history: History) -> SurfaceQuotes | None:
    if not history.surface:
        return None
    return read_surface(history.surface, history, history.surface_time_unit, history.surface_moneyness)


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


def read_bills(history: History) -> Series | None:
    if history.dataset:
        return read_arch()[1]
    return read_rate(_named(history, "rate"), history) if history.rate else None


def _period(history: History, prices: Prices, others: list[Series]) -> tuple[int, int]:
    """The rows of the main index on which the replay begins and ends."""
    equity = prices.equity.series
    everything = [equity, *others]
    latest = max(everything, key=lambda series: series.days[0])
    estimated = max(series.days[0] for series in (equity, *prices.others))
    estimated += estimation_period(history) * history.estimates_fund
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


def short_end(history: History, curves: Curves | None, zeros: ZeroCurve | None) -> Floats:
    if curves is None or zeros is None or curves.tenors[0] > 1:
        raise InputError(
            f"{history.key('rate')} is missing, and the curve has no yield of a year or less. Give it"
        )
    return zeros.at(np.array([BILL_YEARS]))[0]
