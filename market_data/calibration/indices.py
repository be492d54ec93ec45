"""`[market.indices]` from history: each index's beta, duration and tracking error, and their correlations.

An index's return above cash is regressed on the main index's, and on that of a zero-coupon bond whose term is
fitted too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.calibration.estimates import Calibration, Panel, Parameter, Trace
from market_data.calibration.least_squares import AT_LIMIT
from market_data.files.table import Days
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.indices import CASH
from market_data.pricing.market import MAIN
from market_data.world.history.prices import Prices
from market_data.world.history.quality import DataQuality
from market_data.world.history.record import short_end
from market_data.world.history.style import FEWEST_RETURNS, Periods, common_periods
from market_data.world.history.term_structures import curves_on
from market_data.world.series import Curves, Series

FEW_RETURNS = 52
_HIGHEST_BETA, _HIGHEST_ERROR = 2.0, 0.5
_DURATIONS = np.arange(601) / 20
"""All are tried, as the curve has a kink at each maturity and a search could stop at one."""
_DRIFT = {"beta": 0.2, "duration": 1.0}
_CLEAR = 3.0
"""Standard errors."""
_LIKE_SHARES = 0.5
"""With this beta or more, an index gets a duration only if that explains much of what the beta leaves."""
_MUCH = 1 / 3
_NO_ERROR = 1e-6
_LIKE_CASH, _UNCHANGED_CLOSES = 0.01, 10
"""A price with less volatility than this may well stand still for so long."""
_LENGTHS = {"weekly": 7, "monthly": 30, "quarterly": 91}
_WINDOW_YEARS, _MOST_WINDOWS = 3, 80


@dataclass(frozen=True)
class Sample:
    """Returns over periods that all of some files share."""

    periods: Periods
    names: tuple[str, ...]
    """Of the indices, with the main one first."""
    indices: Floats
    """Shape (indices, periods)."""
    cash: Floats

    @property
    def span(self) -> str:
        days = self.periods.days
        usual = np.median(np.diff(days).astype(int))
        named = (word for word, gap in _LENGTHS.items() if abs(usual - gap) < 3)
        length = next(named, f"{usual:.0f}-day")
        return f"{len(self.cash):,} {length} returns from {days[0]} to {days[-1]}"

    @property
    def window(self) -> int:
        """The returns in a rolling window: three years', or a third of all if that is less."""
        in_years = round(_WINDOW_YEARS / float(np.median(self.periods.years)))
        return max(min(in_years, len(self.cash) // 3), FEWEST_RETURNS)

    def windows(self) -> Iterator[tuple[slice, Periods]]:
        """Rolling windows, of which the last ends with the sample."""
        count, length = len(self.cash), self.window
        for end in np.unique(np.linspace(count, length, _MOST_WINDOWS).round().astype(int)).tolist():
            yield slice(end - length, end), Periods(self.periods.days[end - length : end + 1])

    def drift(self, title: str, label: str, lines: dict[str, Floats]) -> Panel:
        """A plot of figures, by the name of an index or cash, that have an entry for each window."""
        ends, colours = np.array([periods.days[-1] for _, periods in self.windows()]), [*self.names, CASH]
        traces = [
            Trace(name, ends, line, len(ends) == 1, colours.index(name)) for name, line in lines.items()
        ]
        return Panel(title, f"The end of a window of {self.window} returns", label, traces)

    def drifted(self, what: str, overall: Parameter, latest: float, least: float) -> list[str]:
        """A warning if the last window's figure differs by `least`, and by more than chance explains."""
        error = (overall.error or 0) * np.sqrt(len(self.cash) / self.window)
        if abs(latest - overall.value) < max(least, _CLEAR * error):
            return []
        return [
            f"{what} has drifted: it is {overall.value:.2f} overall, and {latest:.2f} since "
            f"{self.periods.days[-self.window - 1]}. For a recent figure, set a later --start."
        ]


@dataclass(frozen=True)
class MarketHistory:
    """The indices, and the yields that give the returns of cash and bonds."""

    prices: Prices
    bills: Series | None
    curves: Curves | None
    quality: DataQuality

    @property
    def short_rates(self) -> Series:
        series = self.bills or (self.curves and self.curves.series)
        assert series
        return series

    def sample(self, *others: Series) -> Sample:
        """From the start to the end, on the days that the indices share with `others`."""
        history, rates = self.prices.history, self.short_rates
        first, last = rates.days[0], rates.days[-1]
        since = max(first, np.datetime64(history.start or first, "D"))
        until = min(last + rates.usual_gap, np.datetime64(history.end or last, "D"))
        advice = (
            f"The yields of {rates.name} cover {first} to {last}. Give files that overlap for "
            f"longer and close on the same days, or change {history.key('start')} and {history.key('end')}"
        )
        periods = common_periods([*self.prices.index_series, *others], since, until, advice)
        yields = self._bills(periods.days)
        if yields is None:
            yields = short_end(history, self.curves, self._zeros(periods.days))
        indices = np.array([self.returns(series, periods) for series in self.prices.index_series])
        return Sample(periods, (MAIN, *self.prices.indices), indices, periods.cash(yields))

    def returns(self, series: Series, periods: Periods) -> Floats:
        """With remarks on the prices that they come from."""
        rows = periods.rows(series)
        used = slice(rows[0], rows[-1] + 1)
        self.quality.notes += series.notes
        self.quality.on_moves(series, series.days[used], series.values[used])
        self.quality.on_weekends(series, periods.days)
        returns = periods.returns(series)
        if periods.surprises(returns).std() > _LIKE_CASH:
            self.quality.on_frozen(series, periods.days, _UNCHANGED_CLOSES)
        return returns

    def bonds(self, periods: Periods) -> Floats:
        """The excess return of a zero-coupon bond of each duration, over periods made with the curve."""
        assert self.curves
        series = self.curves.series
        days = series.days[periods.rows(series)]
        self.quality.on_file(series, days)
        zeros, years = self._zeros(days), periods.years
        growth = np.empty((len(_DURATIONS), len(years)))
        for length in np.unique(years):
            rows, term = np.flatnonzero(years == length), np.maximum(_DURATIONS, length)
            bought, sold = zeros.on(rows).at(term), zeros.on(rows + 1).at(term - length)
            growth[:, rows] = np.exp(bought * term[:, None] - sold * (term - length)[:, None])
        return np.asarray(growth - growth[0])

    def _bills(self, days: Days) -> Floats | None:
        return self.bills.values[self.bills.rows_as_of(days)] if self.bills else None

    def _zeros(self, days: Days) -> ZeroCurve:
        assert self.curves
        return curves_on(self.curves, days, self._bills(days), DataQuality())[0]


def standard_error(influences: Floats) -> Floats:
    """Of estimates whose misses are sums of these terms (..., periods), by Newey and West.

    It allows for volatility that changes, and for prices that lag.
    """
    count = influences.shape[-1]
    variance, lags = np.sum(influences**2, axis=-1), round(count ** (1 / 3))
    for lag in range(1, lags + 1):
        variance += (
            2 * (1 - lag / (lags + 1)) * np.sum(influences[..., lag:] * influences[..., :-lag], axis=-1)
        )
    return np.asarray(np.sqrt(np.maximum(variance, 0)))


def slope_influences(regressors: Floats, misses: Floats) -> Floats:
    """Each period's part in the error of each slope of a regression: shape (regressors, periods)."""
    inverse = np.linalg.pinv(regressors.T)
    # A period that pulls the fit towards itself shows too small a miss.
    leverage = np.sum(regressors * inverse, axis=0) + 1 / len(misses)
    return np.asarray(inverse * misses / np.maximum(1 - leverage, 0.01))


def tracking_error(series: Series, value: float, misses: Floats) -> Parameter:
    if value > _HIGHEST_ERROR:
        raise InputError(
            f"{series.name} has a tracking error of {value:.0%}, and the limit is {_HIGHEST_ERROR:.0%}. "
            "Check that it holds prices, without splits or typing errors"
        )
    if value < _NO_ERROR:
        return Parameter(0.0, 0.0)
    squares = misses**2
    return Parameter(value, float(standard_error(squares - squares.mean()) / (2 * value * len(misses))))


def check_dates(series: Series, returns: Floats, others: list[Series], theirs: Floats) -> None:
    """Refuses returns that go far better with the `others`' of a period earlier or later."""

    def correlations(shift: int) -> Floats:
        inner = np.vstack([returns, np.roll(theirs, shift, axis=1)])[:, 1:-1]
        inner = inner - inner.mean(axis=1, keepdims=True)
        sizes = np.maximum(np.linalg.norm(inner, axis=1), 1e-12)
        return np.asarray(np.abs(inner[1:] @ inner[0]) / (sizes[1:] * sizes[0]))

    least = max(0.5, correlations(0).max() + 0.2, 3.5 / np.sqrt(len(returns)))
    for shift, word in ((-1, "next"), (1, "last")):
        if (found := correlations(shift)).max() > least:
            raise InputError(
                f"The returns of {series.name} go with the {word} period's of {others[found.argmax()].name}, "
                "not the same period's. A weekly or monthly file may date a close by its period's first day, "
                "as Yahoo's do. Give daily files, or date each close by its own day"
            )


@dataclass(frozen=True)
class _Regression:
    beta: float
    duration: float
    regressors: Floats
    """The slopes of the fitted return in the beta and, if there is one, in the duration."""
    misses: Floats

    @property
    def errors(self) -> Floats:
        return standard_error(slope_influences(self.regressors, self.misses))

    @property
    def variance(self) -> float:
        return float(self.misses @ self.misses) / (len(self.misses) - len(self.regressors) - 1)

    @property
    def free_beta(self) -> float:
        """What it would be without limits."""
        return self.beta + float(self.regressors[0] @ self.misses / np.sum(self.regressors[0] ** 2))


def _regress(periods: Periods, excess: Floats, main: Floats, bonds: Floats | None) -> _Regression:
    """Within the limits of a study's beta and duration."""
    main, left = periods.surprises(main), periods.surprises(excess[None] if bonds is None else excess - bonds)
    along, size = left @ main, max(float(main @ main), 1e-30)
    betas = np.clip(along / size, 0, _HIGHEST_BETA)
    best = int(np.argmin(np.sum(left**2, axis=1) - 2 * betas * along + betas**2 * size))
    regressors = [main]
    if bonds is not None:
        shorter, longer = max(best - 5, 0), min(best + 5, len(left) - 1)
        regressors.append((left[shorter] - left[longer]) / (_DURATIONS[longer] - _DURATIONS[shorter]))
    return _Regression(
        float(betas[best]), float(_DURATIONS[best]), np.array(regressors), left[best] - betas[best] * main
    )


def fit_indices(market: MarketHistory) -> Calibration:
    """All on the same periods, so that the correlations can hold at once."""
    prices, curves = market.prices, [market.curves.series] if market.curves else []
    sample = market.sample(*curves)
    main, *excesses = sample.indices - sample.cash
    bonds = market.bonds(sample.periods) if curves else None
    drivers = np.array([main] if bonds is None else [main, bonds[np.searchsorted(_DURATIONS, 5)]])
    found = Calibration("", {}, [f"The indices are fitted to {sample.span}."])
    if len(main) < FEW_RETURNS:
        found.warnings.append(f"The indices have only {len(main)} returns, so their estimates are rough.")
    fits = {}
    for (name, file), excess in zip(prices.indices.items(), excesses, strict=True):
        check_dates(file.series, excess, [prices.equity.series, *curves], drivers)
        fit, duration = _with_duration(name, sample.periods, excess, main, bonds, found)
        fits[name] = fit
        limited = fit.beta in (0, _HIGHEST_BETA)
        found.sections[f"market.indices.{name}"] = {
            "beta": Parameter(round(fit.beta, 6), float(fit.errors[0]), AT_LIMIT * limited),
            "duration": duration,
            "tracking_error": tracking_error(file.series, fit.variance**0.5, fit.misses),
        }
        if limited and abs(fit.free_beta - fit.beta) > max(_CLEAR * fit.errors[0], 0.01):
            found.warnings.append(
                f'The index "{name}" has a beta of {fit.free_beta:.2f}, and is written with {fit.beta:g}, '
                f"as a study allows 0 to {_HIGHEST_BETA:g}. The rest counts as tracking error."
            )
    for (first, second), correlation in _correlations(fits).items():
        found.sections[f"market.indices.{first}"][f"correlation.{second}"] = correlation
    _add_drift(found, sample, bonds)
    return found


def _with_duration(
    name: str, periods: Periods, excess: Floats, main: Floats, bonds: Floats | None, found: Calibration
) -> tuple[_Regression, Parameter]:
    """Shares lean on yields one way in one decade and the other way in the next, which is no duration."""
    plain = _regress(periods, excess, main, None)
    if bonds is None:
        if plain.beta < _LIKE_SHARES:
            found.warnings.append(
                f'The index "{name}" may hold bonds, but without a curve it gets no duration, and rho will '
                "leave it out. Give --curve."
            )
        return plain, Parameter(0.0, None, "held: there is no curve")
    full = _regress(periods, excess, main, bonds)
    error = float(full.errors[1])
    clear = full.duration > max(_CLEAR * error, 0.1)
    if clear and (plain.beta < _LIKE_SHARES or full.variance < (1 - _MUCH) * plain.variance):
        if limited := full.duration == float(_DURATIONS[-1]):
            found.warnings.append(f'The duration of "{name}" is {AT_LIMIT}, so do not rely on it.')
        return full, Parameter(full.duration, error, AT_LIMIT * limited)
    if clear or (plain.beta < _LIKE_SHARES and full.duration > 1):
        why = "explains little of its returns" if clear else "is too uncertain"
        (found.notes if clear else found.warnings).append(
            f'A duration of {full.duration:.1f} +/- {error:.1f} fits "{name}" best, but {why}. It gets none.'
        )
    return plain, Parameter(0.0, None, "held: yields explain little")


def _correlations(fits: dict[str, _Regression]) -> dict[tuple[str, str], Parameter]:
    units = {
        name: fit.misses / fit.misses.std() for name, fit in fits.items() if fit.variance**0.5 >= _NO_ERROR
    }
    found = {}
    for first, second in combinations(units, 2):
        x, y = units[first], units[second]
        correlation = float(x @ y / (np.linalg.norm(x) * np.linalg.norm(y)))
        error = standard_error(x * y - correlation * (x**2 + y**2) / 2) / len(x)
        # Drawn in a little, so that rounding cannot make the matrix impossible.
        found[first, second] = Parameter(round(0.9998 * correlation, 5), float(error))
    return found


def _add_drift(found: Calibration, sample: Sample, bonds: Floats | None) -> None:
    main, *excesses = sample.indices - sample.cash
    lines: dict[str, dict[str, Floats]] = {key: {} for key in _DRIFT}
    for name, excess in zip(sample.names[1:], excesses, strict=True):
        section = found.sections[f"market.indices.{name}"]
        held = bonds if section["duration"].value else None
        fits = [
            _regress(periods, excess[rows], main[rows], None if held is None else held[:, rows])
            for rows, periods in sample.windows()
        ]
        for key in ("beta",) if held is None else _DRIFT:
            lines[key][name] = line = np.array([getattr(fit, key) for fit in fits])
            found.warnings.extend(
                sample.drifted(f'The {key} of "{name}"', section[key], line[-1], _DRIFT[key])
            )
    for key, by_name in lines.items():
        if by_name:
            subject = "each index" if len(by_name) > 1 else next(iter(by_name))
            found.panels.append(sample.drift(f"The {key} of {subject}", key, by_name))
