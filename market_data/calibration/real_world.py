"""`[market.real_world]`'s curve, implied volatilities and jumps, from how they moved in history.

Volatilities and correlations are those of weekly changes, from every starting day. Standard errors come from
leaving out one year at a time.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from market_data.base.arrays import Floats, Mask
from market_data.calibration.estimates import Calibration, Panel, Parameter, Trace
from market_data.pricing.models import Rate
from market_data.pricing.pricer import LEVEL_TENOR
from market_data.world.history.record import Record
from market_data.world.real_world import loadings, memory

CURVE_SPEEDS = np.array([0.015, 0.25, 1.2])
"""Of level, slope and curvature. They shape how maturities move together, which history shows well; how fast
rates revert, it hardly shows."""
_MATURITIES = np.array([0.25, 1, 2, 3, 5, 7, 10, 20, 30])
_HORIZONS = np.array([1 / 52, 1 / 12, 1 / 4, 1 / 2, 1])
"""Changes in implied volatility over these years show how fast it reverts."""
_CRASH = 3.0
"""A weekly rise in implied volatility of more standard deviations than this is a jump."""
_FEWEST_CRASHES = 2

Figures = dict[str, Floats]


class _Changes:
    """A record's changes over about so many years, one from each day that has an end."""

    def __init__(self, record: Record, years: float) -> None:
        step = float(record.times[-1]) / (len(record.times) - 1)
        self.stride = max(round(years / step), 1)
        self.years = self.stride * step

    def of(self, levels: Floats, days: Mask) -> Floats:
        return (levels[..., self.stride :] - levels[..., : -self.stride])[..., days[: -self.stride]]


def shows_curve_moves(record: Record, maturities: int) -> bool:
    if record.curves is None or maturities < 3 or (record.curve_reach or 0) < LEVEL_TENOR - 0.01:
        return False
    return bool(np.linalg.matrix_rank(np.diff(record.curves.at(np.array([0.25, 5.0, 10.0]))), tol=1e-7) == 3)


def fit_moving_curve(record: Record) -> Calibration:
    assert record.curves is not None and record.curve_reach is not None
    maturities = _MATURITIES[record.curve_reach + 0.01 > _MATURITIES]
    tenors, week = np.array([0.25, 5.0, maturities[-1]]), _Changes(record, 1 / 52)
    zeros, ten_years = record.curves.at(maturities), record.curves.at(np.array([LEVEL_TENOR]))[0]
    factors = np.asarray(np.linalg.lstsq(loadings(CURVE_SPEEDS, maturities), zeros)[0], np.float64)

    def covariance(days: Mask) -> Floats:
        return np.cov(week.of(factors, days)) / memory(CURVE_SPEEDS + CURVE_SPEEDS[:, None], week.years)

    def figures(days: Mask) -> Figures:
        with_index = _correlations(np.cov(week.of(np.array([ten_years, np.log(record.index)]), days)))[0, 1]
        return _at_tenors(covariance(days), CURVE_SPEEDS, tenors) | {"equity_correlation": with_index}

    every_day = np.ones(len(record.days), np.bool_)
    section = {"tenors": Parameter(tenors.tolist()), "speeds": Parameter(CURVE_SPEEDS.tolist(), None, "held")}
    section |= _with_errors(record, figures)
    observed = np.cov(week.of(zeros, every_day)) / week.years
    weights = loadings(CURVE_SPEEDS, maturities)
    fitted = weights @ covariance(every_day) @ weights.T
    miss = np.abs(np.sqrt(np.diag(fitted)) - np.sqrt(np.diag(observed))).max()
    notes = [
        f"Three factors meet the volatilities of zero rates from {maturities[0]:g} to {maturities[-1]:g} "
        f"years within {1e4 * miss:.0f} basis points. No term_premium is fitted, as a fall in yields that "
        "happened is no guide to the next."
    ]
    panels = [
        Panel(title, "Years to maturity", unit, _against(maturities, read(observed), read(fitted)))
        for title, unit, read in (
            ("Volatility of zero rates", "Basis points a year", lambda c: 1e4 * np.sqrt(np.diag(c))),
            ("Correlation with the longest zero rate", "", lambda c: _correlations(c)[-1]),
        )
    ]
    return Calibration("", {"market.real_world.curve": section}, notes, [], panels)


def fit_rate_volatility(record: Record, level: float) -> tuple[dict[str, Parameter], str]:
    """The CIR kappa and sigma whose yields move most nearly as history's did, with r at `level`."""
    assert record.curves is not None and record.curve_reach is not None
    maturities = _MATURITIES[(_MATURITIES >= 2) & (record.curve_reach + 0.01 > _MATURITIES)]
    week, every_day = _Changes(record, 1 / 52), np.ones(len(record.days), np.bool_)
    observed = week.of(record.curves.at(maturities), every_day).std(axis=1) / np.sqrt(week.years)

    def volatilities(values: Floats) -> Floats:
        rate = Rate.model_construct(initial=level, kappa=values[0], theta=level, sigma=values[1])
        return np.array([rate.yield_volatility(years) for years in maturities.tolist()])

    bounds = ([CURVE_SPEEDS[0], 0.0], [20.0, 0.5])
    found = least_squares(
        lambda values: 1e4 * (volatilities(values) - observed), [0.05, 0.05], bounds=bounds
    ).x
    remark = "risk-neutral: fitted to the volatility of yields"
    note = (
        f"The valuation model's {maturities[-1]:g}-year yield moves {1e4 * volatilities(found)[-1]:.0f} "
        f"basis points a year, against {1e4 * observed[-1]:.0f} in history. One CIR factor cannot come "
        "closer without overstating the shorter yields."
    )
    return {
        key: Parameter(float(x), None, remark) for key, x in zip(("kappa", "sigma"), found, strict=True)
    }, note


def fit_moving_volatility(record: Record, returns: Floats) -> Calibration:
    """With two factors, at the shortest and the longest index. `returns` are daily log returns above cash."""
    history = _VolatilityHistory(record, returns)
    section = {"tenors": Parameter(history.tenors.tolist()), "floor": Parameter(float(history.floors[-1]))}
    section |= _with_errors(record, history.figures)
    sections, notes = {"market.real_world.volatility": section}, []
    if history.crashes.any():
        sections["market.real_world.jumps"] = _with_errors(record, history.jumps)
        notes.append(
            f"In {history.crashes.mean():.1%} of weeks the longest volatility index rose by over {_CRASH:g} "
            "standard deviations. Those weeks are taken as jumps, in the index and in volatility together."
        )
    return Calibration("", sections, notes, [], [history.panel(np.array(section["speeds"].value))])


class _VolatilityHistory:
    """Each method takes the days whose changes count."""

    def __init__(self, record: Record, returns: Floats) -> None:
        assert record.volatilities is not None
        self.tenors, self._quotes = np.array(record.volatility_tenors)[[0, -1]], record.volatilities[[0, -1]]
        self._changes = [_Changes(record, years) for years in _HORIZONS]
        self._week, self._every_day = self._changes[0], np.ones(len(record.days), np.bool_)
        self.floors = _floors(self._quotes, self._week)
        self._logs = np.log(self._quotes**2 - self.floors[:, None] ** 2) / 2
        self._returns, self._years = returns, float(record.times[-1])
        # A factor's correlation is with the index's noise, and so with returns over their volatility.
        self._index, self._noise = (
            np.append(0.0, x.cumsum()) for x in (returns, returns / self._quotes[0, :-1])
        )
        rises = self._week.of(self._logs[-1], self._every_day)
        self.crashes = np.append(rises > _CRASH * rises.std(), np.zeros(self._week.stride, np.bool_))
        """The days on which a week with a jump starts."""
        self.crashes &= self.crashes.sum() >= _FEWEST_CRASHES * self._week.stride

    def jumps(self, days: Mask) -> Figures:
        sizes = (
            self._week.of(self._index, days & self.crashes) if (days & self.crashes).any() else np.zeros(1)
        )
        rate = np.mean(self.crashes[days]) / self._week.years
        return {
            "rate": np.asarray(rate),
            "mean": np.asarray(sizes.mean()),
            "volatility": np.asarray(sizes.std()),
        }

    def figures(self, days: Mask) -> Figures:
        wanted, calm, jumps = np.log(self._observed(days)), days & ~self.crashes, self.jumps(days)

        def misses(speeds: Floats) -> Floats:
            return np.ravel(np.log(self._fitted(speeds, days)) - wanted)

        speeds = least_squares(misses, [1.5, 20.0], bounds=([0.1, 5], [4, 50])).x
        found = {"speeds": speeds, **_at_tenors(self._covariance(speeds, calm), speeds, self.tenors)}
        moves = self._week.of(np.vstack([self._noise, self._logs]), calm)
        found["equity_correlations"] = self._with_noise(_correlations(np.cov(moves)), speeds, days)
        if self.crashes.any():
            crashes = days & self.crashes if (days & self.crashes).any() else self.crashes
            # A jump has partly died out by the end of its week.
            left = loadings(speeds, np.array([self._week.years]))[0]
            rise = self._week.of(self._factors(speeds), crashes).mean(axis=1) / left
            found["after_jump"] = np.exp(loadings(speeds, self.tenors) @ rise)
        realised = np.mean(self._returns[days[:-1]] ** 2) * len(self._returns) / self._years
        realised -= jumps["rate"] * (jumps["mean"] ** 2 + jumps["volatility"] ** 2)
        implied = np.mean(self._quotes[:, days] ** 2, axis=1)
        return found | {"premiums": implied / realised - 1, "long_run": np.sqrt(implied[-1])}

    def panel(self, speeds: Floats) -> Panel:
        months, traces = np.array([12 * change.years for change in self._changes]), []
        observed, fitted = (
            100 * np.sqrt(v) for v in (self._observed(self._every_day), self._fitted(speeds, self._every_day))
        )
        for place, tenor in enumerate(self.tenors):
            traces += _against(
                months, observed[:, place], fitted[:, place], f"{12 * tenor:.0f}-month index, ", place
            )
        return Panel(
            "How far implied volatility moves above its floor",
            "Over this many months",
            "Standard deviation, %",
            traces,
        )

    def _with_noise(self, correlations: Floats, speeds: Floats, days: Mask) -> Floats:
        """Correlations with the index's noise, from those with its returns over the shortest quote.

        Realised volatility swings round that quote with the fast factor, which weakens the latter.
        """
        apart = 1 - loadings(speeds, self.tenors)[0]
        moving = 1 - self.floors[0] ** 2 / np.mean(self._quotes[0] ** 2)
        swings = moving**2 * apart @ (self._covariance(speeds, days) / (speeds + speeds[:, None])) @ apart
        with_index, between = correlations[0, 1:], correlations[1:, 1:]
        most = 0.99 / np.sqrt(with_index @ np.linalg.solve(between, with_index))
        return np.asarray(with_index * min(np.exp(swings / 2), most))

    def _factors(self, speeds: Floats) -> Floats:
        return np.asarray(np.linalg.solve(loadings(speeds, self.tenors), self._logs), np.float64)

    def _covariance(self, speeds: Floats, days: Mask) -> Floats:
        return np.cov(self._week.of(self._factors(speeds), days)) / _stationary(speeds, self._week.years)

    def _observed(self, days: Mask) -> Floats:
        """The variance of the change in each log volatility over each horizon: (horizons, tenors)."""
        return np.array([change.of(self._logs, days).var(axis=1) for change in self._changes])

    def _fitted(self, speeds: Floats, days: Mask) -> Floats:
        weights, yearly = loadings(speeds, self.tenors), self._covariance(speeds, days)
        spreads = (yearly * _stationary(speeds, change.years) for change in self._changes)
        return np.array([np.diag(weights @ spread @ weights.T) for spread in spreads])


def _floors(quotes: Floats, week: _Changes) -> Floats:
    """The most likely, if the log of the variance above them has normal weekly changes."""
    levels, every_day = np.sqrt(np.mean(quotes**2, axis=1)), np.ones(quotes.shape[1], np.bool_)

    def unlikeliness(share: float) -> float:
        logs = np.log(quotes**2 - (share * levels[:, None]) ** 2)
        return float(np.log(week.of(logs, every_day).std(axis=1)).sum() + logs.mean(axis=1).sum())

    highest = 0.95 * (quotes.min(axis=1) / levels).min()
    return np.asarray(min(np.linspace(0, highest, 96), key=unlikeliness) * levels)


def _stationary(speeds: Floats, years: float) -> Floats:
    """The covariance of settled factors' changes over so many years, per unit of their yearly covariance."""
    lost = -np.expm1(-speeds * years)
    return np.asarray((lost + lost[:, None]) / (speeds + speeds[:, None]))


def _correlations(covariance: Floats) -> Floats:
    sizes = np.sqrt(np.diag(covariance))
    return np.asarray(covariance / np.outer(sizes, sizes))


def _at_tenors(covariance: Floats, speeds: Floats, tenors: Floats) -> Figures:
    moves = loadings(speeds, tenors) @ covariance @ loadings(speeds, tenors).T
    pairs = np.triu_indices(len(tenors), 1)
    return {"volatilities": np.sqrt(np.diag(moves)), "correlations": _correlations(moves)[pairs]}


def _with_errors(record: Record, figures: Callable[[Mask], Figures]) -> dict[str, Parameter]:
    parts = max(round(float(record.times[-1])), 4)
    part = np.arange(len(record.days)) * parts // len(record.days)
    without = [figures(part != left_out) for left_out in range(parts)]
    found = {}
    for key, value in figures(part >= 0).items():
        error = np.std([each[key] for each in without], axis=0) * np.sqrt(parts - 1)
        if np.ndim(value):
            found[key] = Parameter(value.tolist(), None, f"+/- {', '.join(f'{size:.2g}' for size in error)}")
        else:
            found[key] = Parameter(float(value), float(error))
    return found


def _against(x: Floats, observed: Floats, fitted: Floats, prefix: str = "", group: int = 0) -> list[Trace]:
    return [
        Trace(f"{prefix}observed", x, observed, True, group),
        Trace(f"{prefix}fitted", x, fitted, group=group),
    ]
