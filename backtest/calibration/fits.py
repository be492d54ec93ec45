"""From a user's sources and options, which are checked here, to a calibration."""

from collections.abc import Mapping
from typing import Any, Literal, TypeVar

from pydantic import ValidationError

from backtest.calibration.experience import ExperienceTerms, read_experience
from backtest.calibration.lapse import fit_lapse
from backtest.study.messages import explain
from market_data.base.arrays import plain
from market_data.base.errors import InputError
from market_data.base.settings import Settings
from market_data.calibration.curve import fit_curve
from market_data.calibration.estimates import Calibration
from market_data.calibration.flags import CurveTerms, HistoryTerms, flag
from market_data.calibration.history import fit_history
from market_data.calibration.quotes import QuoteTerms, read_quotes
from market_data.calibration.smile import fit_smile
from market_data.world.one_curve import read_one_curve

Hold = Mapping[str, float] | None
Terms = TypeVar("Terms", bound=Settings)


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


def _checked(schema: type[Terms], keys: dict[str, Any]) -> Terms:
    known = schema.model_fields
    given = {flag(key) if key in known else key: value for key, value in keys.items() if value is not None}
    try:
        return schema.model_validate(plain(given))
    except ValidationError as error:
        raise InputError(" ".join(explain(error, schema, given))) from None
