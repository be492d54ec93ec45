"""From a user's sources and options, which are checked here, to a calibration."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import TypeAdapter, ValidationError

from backtest.calibration.experience import ExperienceTerms, read_experience
from backtest.calibration.lapse import fit_lapse
from backtest.study.loading import StudySource, read_keys
from backtest.study.messages import explain
from market_data.base.arrays import plain
from market_data.base.errors import InputError
from market_data.base.settings import Settings
from market_data.calibration.curve import fit_curve
from market_data.calibration.estimates import Calibration
from market_data.calibration.flags import CurveTerms, HistoryTerms, flag
from market_data.calibration.funds import check_names, fit_funds
from market_data.calibration.history import fit_history
from market_data.calibration.quotes import QuoteTerms, read_quotes
from market_data.calibration.smile import fit_smile
from market_data.files import TableSource
from market_data.world.history.settings import History
from market_data.world.one_curve import read_one_curve

Hold = Mapping[str, float] | None
Terms = TypeVar("Terms", bound=Settings)

_OF_FILES = {
    "equity": ("dataset", "equity_column", "dividend_yield"),
    "rate": ("dataset", "rate_column"),
    "curve": ("curve_tenor", "curve_quoting"),
}
"""A study's keys that hold only for its own file."""
_OF_FUNDS = {*_OF_FILES, "indices", "rate_unit", "day_first"}.union(*_OF_FILES.values())


def calibrate_history(**keys: Any) -> Calibration:
    """Fits the valuation model and the real-world market to daily history.

    Args:
        **keys: Those of `[market.history]`, such as `equity`, `vix`, `rate` and `curve` (files or frames),
            `volatility` (longer indices), `start` and `end` (dates) and `dividend_yield` (0.02 is 2% a year).

    Returns:
        Study keys with their standard errors. Its `overrides` go to `load_study`.

    Example:
        >>> from backtest.calibration import calibrate_history
        >>> fit = calibrate_history(dataset="arch", start="2015-01-02", end="2017-12-29")
        >>> fit.estimates["market.variance.rho"].value < 0
        True
    """
    return fit_history(_checked(HistoryTerms, keys))


def calibrate_options(source: Any, *, hold: Hold = None, **terms: Any) -> Calibration:
    """Fits risk-neutral Heston to one day's quotes of European options.

    Args:
        source: A file or frame with a strike, a term, and an implied volatility or a price in each row.
        hold: Parameters to fix, by name: `{"kappa": 1.5}`.
        **terms: `spot` (index points), `rate` and `dividend_yield` (decimals, continuously compounded), and
            `date` where expiries are dates. `rate_unit` and `day_first` settle what the table leaves open.

    Returns:
        Study keys with their standard errors. Its `overrides` go to `load_study`.

    Example:
        >>> import pandas as pd
        >>> from backtest.calibration import calibrate_options
        >>> quotes = pd.DataFrame({"years": [0.5] * 3 + [2] * 3, "strike": [80, 100, 120] * 2})
        >>> quotes["implied volatility"] = [25.9, 17.9, 13.4, 22.6, 19.0, 15.9]
        >>> fit = calibrate_options(quotes, hold={"kappa": 1.5}, spot=100, rate=0.03, dividend_yield=0.015)
        >>> round(fit.estimates["market.variance.rho"].value, 1)
        -0.7
    """
    return fit_smile(read_quotes(source, _checked(QuoteTerms, terms)), hold)


def calibrate_curve(source: Any, *, hold: Hold = None, **terms: Any) -> Calibration:
    """Fits risk-neutral CIR to a yield curve.

    Args:
        source: A file or frame of maturities (years, unless labelled) and yields, or the Treasury's file.
        hold: Parameters to fix, by name: `{"sigma": 0.06}`.
        **terms: `date` picks a day from a file of many. `quoting` is "par", or "continuous" or "annual" for
            zero yields. `rate_unit` and `day_first` settle what the table leaves open.

    Returns:
        Study keys with their standard errors. Its `overrides` go to `load_study`.

    Example:
        >>> import pandas as pd
        >>> from backtest.calibration import calibrate_curve
        >>> curve = pd.DataFrame({"maturity": [1, 2, 5, 10, 30], "par yield": [1.5, 1.9, 2.8, 3.4, 3.9]})
        >>> fit = calibrate_curve(curve, hold={"sigma": 0.06}, rate_unit="percent")
        >>> round(fit.estimates["market.rate.theta"].value, 2)
        0.04
    """
    return fit_curve(read_one_curve(source, _checked(CurveTerms, terms)), hold)


def calibrate_lapse(
    source: Any, model: Literal["logistic", "aaa"] = "logistic", *, hold: Hold = None, **terms: Any
) -> Calibration:
    """Fits the lapse function and the non-market factor to lapse experience.

    Args:
        source: A file or frame of exposure, lapses and moneyness, and optionally the calendar period.
        model: "logistic" or "aaa".
        hold: Parameters to fix, by name: `{"floor": 0.01}`.
        **terms: `exposure` counts "policies" or "policy-years". `periods_per_year` is 4 if a row covers a
            quarter. `moneyness` is "account/base" or "base/account". `rate_unit` and `day_first` settle what
            the table leaves open.

    Returns:
        Study keys with their standard errors. Its `overrides` go to `load_study`. Lapse rates are annual.

    Example:
        >>> import pandas as pd
        >>> from backtest.calibration import calibrate_lapse
        >>> experience = pd.DataFrame({"moneyness": [0.6, 0.8, 0.9, 1.0, 1.1, 1.3, 1.6], "exposure": 10_000})
        >>> experience["lapses"] = [145, 308, 447, 600, 739, 928, 1044]
        >>> round(calibrate_lapse(experience).estimates["lapse.slope"].value)
        6
    """
    if model not in ("logistic", "aaa"):
        raise InputError(f'The lapse model "{model}" cannot be fitted. Use "logistic" or "aaa".')
    return fit_lapse(read_experience(source, _checked(ExperienceTerms, terms)), model, hold)


def calibrate_funds(
    funds: Mapping[str, Any] | Iterable[str | PathLike[str]] = (),
    *,
    study: StudySource | None = None,
    **keys: Any,
) -> Calibration:
    """Maps funds to indices by returns-based style analysis, and fits `[market.indices]`.

    Args:
        funds: Each fund's prices by its name, or files that are named after their funds.
        study: A study whose `[market.history]` gives the files. Its `start` is then the default `end`, so
            that the replay uses only earlier data.
        **keys: Those of `[market.history]`: `equity` (the main index), `indices` (the others, by name),
            `rate` and `curve` (files or frames), and `start` and `end` (dates). They override the study's.

    Returns:
        Study keys with their standard errors. Its `overrides` go to `load_study`, and its `fund_map` is a
        frame for `book.fund_map`.

    Example:
        >>> import numpy as np, pandas as pd
        >>> from backtest.calibration import calibrate_funds
        >>> days = pd.date_range("2020-01-03", periods=200, freq="W-FRI")
        >>> moves = np.random.default_rng(1).normal(0, 0.02, 200)
        >>> index, fund = (pd.DataFrame({"date": days, "close": np.cumprod(1 + w * moves)}) for w in (1, 0.6))
        >>> bills = pd.DataFrame({"date": days, "3 Mo": 2.0})
        >>> calibrate_funds({"balanced": fund}, equity=index, rate=bills).fund_map.row(0)[:3]
        ('balanced', 0.6, 0.4)
    """
    given = {key: value for key, value in keys.items() if value is not None}
    replay = None if study is None else _history_of(study)
    if replay:
        if not (replay.start or "end" in given):
            raise InputError(
                "The study's replay has no market.history.start, so no data are earlier than it. Set that, "
                "or give --end."
            )
        replaced = {key for file in given.keys() & _OF_FILES.keys() for key in _OF_FILES[file]}
        given = {key: getattr(replay, key) for key in _OF_FUNDS - replaced} | {"end": replay.start} | given
    if idle := sorted((given.keys() & History.model_fields) - _OF_FUNDS - {"start", "end"}):
        raise InputError(f"A fit of funds does not use {', '.join(idle)}. Remove it.")
    fitted = fit_funds(_checked(HistoryTerms, given), _fund_sources(funds))
    if replay and replay.start and str(given["end"])[:10] > str(replay.start):
        fitted.warnings.append(
            f"--end is after the study's start, {replay.start}. Its replay would know the future."
        )
    return fitted


def _history_of(study: StudySource) -> History:
    """Only this table is checked, as the study may yet lack the map and the indices that are to be fitted."""
    keys, folder, name = read_keys(study)
    market = keys.get("market")
    if not isinstance(market, dict) or not market.get("history"):
        raise InputError(f"{name} has no [market.history]. Add it, or give --equity and the other files.")
    try:
        return History.model_validate(market["history"], context={"folder": folder})
    except ValidationError as error:
        raise InputError(
            f"{name}, [market.history]: {' '.join(explain(error, History, market['history']))}"
        ) from None


def _fund_sources(funds: Any) -> dict[str, TableSource]:
    if isinstance(funds, Mapping):
        named = [(str(name).strip(), source) for name, source in funds.items()]
    else:
        files = [funds] if isinstance(funds, str | PathLike) else funds
        if not isinstance(files, list | tuple) or not all(isinstance(file, str | PathLike) for file in files):
            raise InputError('funds is not a list of files. Give each fund by its name: {"growth": prices}.')
        named = [(Path(file).stem, file) for file in files]
    check_names([name for name, _ in named], "fund")
    sources, adapter = {}, TypeAdapter[TableSource](TableSource)
    for name, source in named:
        try:
            sources[name] = adapter.validate_python(source)
        except ValidationError as error:
            raise InputError(f'The fund "{name}": {" ".join(explain(error, Settings, {}))}') from None
    return sources


def _checked(schema: type[Terms], keys: dict[str, Any]) -> Terms:
    known = schema.model_fields
    given = {flag(key) if key in known else key: value for key, value in keys.items() if value is not None}
    try:
        return schema.model_validate(plain(given))
    except ValidationError as error:
        raise InputError(" ".join(explain(error, schema, given))) from None
