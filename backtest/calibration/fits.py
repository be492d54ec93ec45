"""From a user's sources and options, which are checked here, to a calibration."""

from collections.abc import Mapping
from typing import Any, Literal, TypeVar

from pydantic import ValidationError

from backtest.calibration.experience import ExperienceTerms, read_experience
from backtest.calibration.lapse import fit_lapse
from backtest.study.messages import explain
from market_data.base.errors import InputError
from market_data.base.settings import Settings
from market_data.calibration.columns import HistoryTerms, flag
from market_data.calibration.curve import fit_curve
from market_data.calibration.estimates import Calibration
from market_data.calibration.history import fit_history
from market_data.calibration.quotes import QuoteTerms, read_quotes
from market_data.calibration.smile import fit_smile
from market_data.calibration.yields import CurveTerms, read_yields

Hold = Mapping[str, float] | None
Terms = TypeVar("Terms", bound=Settings)


def calibrate_history(**keys: Any) -> Calibration:
    """Heston, CIR and the equity premium. The keys are those of `[market.history]`."""
    return fit_history(_checked(HistoryTerms, keys))


def calibrate_options(source: Any, *, hold: Hold = None, **terms: Any) -> Calibration:
    """Risk-neutral Heston from option quotes. `terms` are the command's options, such as `spot`."""
    return fit_smile(read_quotes(source, _checked(QuoteTerms, terms)), hold)


def calibrate_curve(source: Any, *, hold: Hold = None, **terms: Any) -> Calibration:
    """Risk-neutral CIR from a yield curve. `terms` are the command's options, such as `date`."""
    return fit_curve(read_yields(source, _checked(CurveTerms, terms)), hold)


def calibrate_lapse(
    source: Any, model: Literal["logistic", "aaa"] = "logistic", *, hold: Hold = None, **terms: Any
) -> Calibration:
    """The lapse function and the non-market factor. `terms` are the command's options, such as `exposure`."""
    if model not in ("logistic", "aaa"):
        raise InputError(f'The lapse model "{model}" cannot be fitted. Use "logistic" or "aaa".')
    return fit_lapse(read_experience(source, _checked(ExperienceTerms, terms)), model, hold)


def _checked(schema: type[Terms], keys: dict[str, Any]) -> Terms:
    known = schema.model_fields
    given = {flag(key) if key in known else key: value for key, value in keys.items() if value is not None}
    try:
        return schema.model_validate(given)
    except ValidationError as error:
        raise InputError(" ".join(explain(error, schema, given))) from None
