"""A fund map from prices, by returns-based style analysis, with the indices that it is written in."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import get_args

import numpy as np

from market_data.base.errors import InputError
from market_data.calibration.estimates import Calibration, MappedFund, Parameter
from market_data.calibration.indices import (
    FEW_RETURNS,
    MarketHistory,
    Sample,
    check_dates,
    fit_indices,
    slope_influences,
    standard_error,
    tracking_error,
)
from market_data.files import TableFile, TableSource
from market_data.files.table import name_keys
from market_data.pricing.indices import CASH, MOST_INDICES, IndexName
from market_data.pricing.market import MAIN
from market_data.world.history.prices import Prices
from market_data.world.history.quality import DataQuality
from market_data.world.history.record import read_bills, read_history_curves
from market_data.world.history.settings import History
from market_data.world.history.style import fit_style
from market_data.world.series import Series

_COLUMNS = (MAIN, CASH, "fund", "beta", "tracking_error", "r_squared", "file", "estimated_to")
"""Those that a fund map may have whatever the indices are."""
_LOW_R_SQUARED, _ALIKE_R_SQUARED = 0.8, 0.98
_SMALL_ERROR = 0.005
"""Below this tracking error, a low R-squared only says that a fund hardly moves."""
_VAGUE, _DRIFT, _GEARED = 0.1, 0.15, 1.1


def check_names(names: Sequence[str], what: str) -> None:
    """Of each "fund" or "index". A fund map's reader ignores case, and punctuation in headers."""
    keys = [name_keys(name)[0] if what == "index" else name.casefold() for name in names]
    for name, key in zip(names, keys, strict=True):
        if not name or not name.isprintable():
            raise InputError(f"{name!r} is not a name. Give each {what} one, as NAME=FILE.")
        if keys.count(key) > 1:
            raise InputError(
                f'More than one {what} is called "{name}". Give each its own name, as NAME=FILE.'
            )
        if what == "index" and not re.fullmatch(get_args(IndexName)[1].pattern, name):
            raise InputError(
                f'"{name}" cannot name an index. Start with a letter, and use up to 40 letters, digits, '
                "- and _."
            )
        if what == "index" and key in (name_keys(column)[0] for column in _COLUMNS):
            mend = "Give the main index as --equity" if key == MAIN else "Rename it"
            raise InputError(f'"{name}" cannot name an index, as a fund map has that column already. {mend}.')


def fit_funds(history: History, funds: Mapping[str, TableSource]) -> Calibration:
    """The fund map and `[market.indices]`, from the history's start to its end."""
    check_names(list(history.indices), "index")
    if not (funds or history.indices):
        raise InputError("There is nothing to fit. Give the funds' price files, or --indices.")
    if len(history.indices) > MOST_INDICES:
        raise InputError(
            f"A study can have {MOST_INDICES} other indices, not {len(history.indices)}. Drop some."
        )
    prices, quality = Prices.read(history, funds), DataQuality()
    market = MarketHistory(prices, read_bills(history), read_history_curves(history), quality)
    sample = market.sample()
    quality.on_file(market.short_rates, sample.periods.days)
    _check_indices(market, sample, bool(funds))
    indices = fit_indices(market) if history.indices else Calibration("", {})
    found = Calibration("Funds and indices from history", indices.sections, sources=_files(history, funds))
    for name, source in funds.items():
        _add_fund(found, market, name, source)
    _on_coverage(market, sample, found.funds)
    _on_dividends(prices, quality)
    found.notes.extend(dict.fromkeys([*indices.notes, *_how(market, found.funds), *quality.notes]))
    found.warnings.extend(dict.fromkeys([*indices.warnings, *quality.warnings]))
    found.panels.extend(indices.panels)
    return found


def _add_fund(found: Calibration, market: MarketHistory, name: str, source: TableSource) -> None:
    """On the periods that it shares with the indices, so that a young fund shortens no other's sample."""
    series = market.prices.funds[name][0][1].series
    sample = market.sample(series)
    periods, returns = sample.periods, market.returns(series, sample.periods)
    check_dates(series, returns, market.prices.index_series, sample.indices)
    style = fit_style(periods, returns, sample.indices, sample.cash)
    excesses = periods.surprises(sample.indices - sample.cash)
    mix = style.weights[:-1] @ excesses
    misses = periods.surprises(returns - sample.cash) - mix
    influences = slope_influences(excesses, misses)
    errors = standard_error(np.vstack([influences, influences.sum(axis=0)]))
    # Rounding the running total keeps the sum at 1.
    weights = np.diff(style.weights.cumsum().round(4), prepend=0).round(4)
    names = (*sample.names, CASH)
    fund = MappedFund(
        name,
        dict(zip(names, map(Parameter, weights.tolist(), errors.tolist()), strict=True)),
        tracking_error(series, style.tracking_error, misses),
        style.r_squared,
        len(returns),
        periods.days[0].item(),
        periods.days[-1].item(),
        source if isinstance(source, Path) else None,
    )
    rolling = np.array(
        [
            fit_style(window, returns[rows], sample.indices[:, rows], sample.cash[rows]).weights
            for rows, window in sample.windows()
        ]
    )
    found.funds.append(fund)
    found.panels.append(
        sample.drift(f"The weights of {name}", "%", dict(zip(names, 100 * rolling.T, strict=True)))
    )
    if "weekly" not in sample.span:
        found.notes.append(f'"{name}" is fitted to {sample.span}, as its files have no more in common.')
    gearing = 1 + float(mix @ misses / (mix @ mix)) if weights[-1] == 0 else 1.0
    drifts = [
        warning
        for place in np.argsort(-np.abs(rolling[-1] - weights))
        for warning in sample.drifted(
            f'The weight of "{name}" in {names[place]}',
            fund.weights[names[place]],
            rolling[-1, place],
            _DRIFT,
        )
    ]
    found.warnings.extend(_doubts(fund, gearing) + drifts[:1])


def _doubts(fund: MappedFund, gearing: float) -> list[str]:
    name, error, doubts = fund.name, fund.tracking_error.value, []
    held = [(index, weight) for index, weight in fund.weights.items() if weight.value]
    if fund.r_squared < _LOW_R_SQUARED and error > _SMALL_ERROR:
        doubts.append(
            f'The indices explain little of "{name}": its R-squared is {fund.r_squared:.2f}, and a hedge '
            f"leaves its tracking error of {error:.1%}. Add an index like what it holds, and check its dates."
        )
    if gearing > _GEARED:
        doubts.append(
            f'"{name}" moves {gearing:.2f} times as much as its mix, which weights that add up to 1 cannot '
            "show. Its delta will be too small. Add a more volatile index."
        )
    if fund.returns < FEW_RETURNS:
        doubts.append(
            f'"{name}" has only {fund.returns} returns, so its weights are rough. Give more prices.'
        )
    elif vague := [
        f"{index} ({each.value:.0%} +/- {each.error:.0%})"
        for index, each in held
        if (each.error or 0) > _VAGUE
    ]:
        doubts.append(
            f'The returns of "{name}" hardly settle its weight in {", ".join(vague)}. Give more prices, or '
            "fewer indices."
        )
    return doubts


def _check_indices(market: MarketHistory, sample: Sample, with_funds: bool) -> None:
    """Whether the indices move, and each in a way of its own."""
    names, files = sample.names, market.prices.index_series
    if np.ptp(sample.indices[0]) < 1e-6:
        raise InputError(f"{files[0].name} does not move. Give the closes of the main index as --equity")
    if not with_funds:
        return
    alike = []
    for place, name in enumerate(names):
        others, rest = np.delete(sample.indices, place, axis=0), [*names[:place], *names[place + 1 :], CASH]
        copy = fit_style(sample.periods, sample.indices[place], others, sample.cash)
        mix = " and ".join(
            f'"{other}"' for other, weight in zip(rest, copy.weights, strict=True) if weight > 0.05
        )
        if copy.tracking_error < 1e-5:
            raise InputError(
                f'The index "{name}" has the same returns as {mix}, so no fund can be split between them. '
                "Remove one, or correct its file."
            )
        if copy.r_squared > _ALIKE_R_SQUARED or copy.tracking_error < _SMALL_ERROR:
            alike.append(f'"{name}" is within {copy.tracking_error:.1%} a year of {mix}')
    if alike:
        market.quality.warnings.append(
            f"Some indices are too alike to tell apart: {'; '.join(alike)}. How a fund is split between them "
            "is largely chance, although their total is sound. Leave one out."
        )


def _on_coverage(market: MarketHistory, sample: Sample, funds: list[MappedFund]) -> None:
    """Names the files that cut short the period that was asked for."""
    history, warnings = market.prices.history, market.quality.warnings
    shared: list[Series] = [*market.prices.index_series, market.short_rates]
    shared += [market.curves.series] if market.curves and history.indices else []
    for series in shared:
        if history.start and series.days[0] - series.usual_gap > np.datetime64(history.start):
            warnings.append(
                f"{series.label} begins on {series.days[0]}, so the fit does not start on {history.start}."
            )
        if history.end and series.days[-1] + series.usual_gap < np.datetime64(history.end):
            warnings.append(
                f"{series.label} ends on {series.days[-1]}, so the fit does not reach {history.end}."
            )
    last = sample.periods.days[-1]
    if old := [f'"{fund.name}" on {fund.last}' for fund in funds if np.datetime64(fund.last) < last - 100]:
        warnings.append(f"The indices run to {last}, but some funds' prices stop earlier: {', '.join(old)}.")


def _on_dividends(prices: Prices, quality: DataQuality) -> None:
    history = prices.history
    unsaid = [file for name, file in prices.indices.items() if history.indices[name].dividend_yield is None]
    unsaid = [prices.equity] * (history.dividend_yield is None) + unsaid + prices.fund_files
    if bare := dict.fromkeys(file.series.label for file in unsaid if not file.dividends):
        quality.warnings.append(
            f"Nothing shows that dividends are included in {', '.join(bare)}. A steady yield changes no "
            "estimate, but a price that drops as it pays out adds to the tracking error. Unless these are "
            "total returns, give adjusted closes."
        )


def _how(market: MarketHistory, funds: list[MappedFund]) -> list[str]:
    others = (f', "{name}" is {file.series.label}' for name, file in market.prices.indices.items())
    listed = f"The main index is {market.prices.equity.series.label}{''.join(others)}"
    notes = [
        f"{listed}. Cash earns the short rate of {market.short_rates.label}. Returns run between days on "
        "which every file of a fit has a price, and no price is carried forward."
    ]
    if unnamed := ", ".join(f'"{fund.name}"' for fund in funds if fund.file is None):
        notes.append(
            f"The map can name only a plain file, so it has none for {unnamed}. On history such a fund "
            "follows its indices."
        )
    return notes


def _files(history: History, funds: Mapping[str, TableSource]) -> tuple[Path, ...]:
    indices = (index.file for index in history.indices.values())
    sources = (history.equity, history.rate, history.curve, *indices, *funds.values())
    files = (source.file if isinstance(source, TableFile) else source for source in sources)
    return tuple(file for file in files if isinstance(file, Path))
