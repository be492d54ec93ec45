"""Heston and CIR from market history. Each parameter is marked as real-world or risk-neutral."""

from dataclasses import replace

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.calibration.curve import USUAL_KAPPA, fit_curve
from market_data.calibration.estimates import Calibration, Panel, Parameter, Trace
from market_data.calibration.estimators import TOO_SLOW, fit_returns, fit_reversion, mean_variance
from market_data.calibration.least_squares import AT_LIMIT, UNIDENTIFIED
from market_data.calibration.real_world import (
    fit_moving_curve,
    fit_moving_volatility,
    fit_rate_volatility,
    shows_curve_moves,
)
from market_data.pricing.models import HestonCIR, Rate, Variance
from market_data.world.history.quality import DataQuality
from market_data.world.history.record import Record, read_history_curves, read_record
from market_data.world.history.settings import VIX_YEARS, History
from market_data.world.one_curve import curve_on
from market_data.world.variance import LOWEST_VARIANCE, implied_variance

Section = dict[str, Parameter]

_LEAST_YEARS = 2
_SHORT_YEARS = 10
_NEAR_ZERO = 0.0025
_LOWEST_LEVEL = 0.02
"""Of r. CIR's volatility falls with it, and near 0 no sigma makes yields move as they do."""
_AS_QUOTED = HestonCIR(
    variance=Variance(initial=0.04, kappa=0, theta=0, sigma=0),
    rate=Rate(initial=0, kappa=0, theta=0, sigma=0),
)
"""Under this model a record's variance is the VIX squared."""


def fit_history(history: History) -> Calibration:
    """`[market]` as of the history's last day."""
    quality = DataQuality()
    if history.funds or history.indices:
        raise InputError("This fit uses no funds or other indices. Remove them, and see calibrate_funds.")
    if history.volatility and not history.vix:
        raise InputError(f"{history.key('volatility')} adds to the VIX. Give {history.key('vix')} too.")
    record = read_record(history, _AS_QUOTED, np.inf, quality)
    step = _step(record)
    period = f"Fitted to {len(record.days):,} closes from {record.days[0]} to {record.days[-1]}."

    growth = record.index[1:] / record.index[:-1] * np.exp(-record.rate[:-1] * step)
    parts = [
        _premium(growth, step),
        _with_vix(_on_vix(record), growth, step) if history.vix else _without_vix(record, growth, step),
        _rate(record, step, history),
    ]
    if history.volatility:
        parts.append(fit_moving_volatility(record, np.log(growth)))
    sections = {name: keys for part in parts for name, keys in part.sections.items()}
    replaced = {
        f"market.real_world.{old}": _under_measure(sections.pop(f"market.real_world.{old}"), "not written")
        for old, new in (("rate", "curve"), ("variance", "volatility"))
        if f"market.real_world.{new}" in sections
    }
    calibration = Calibration(
        "Heston and CIR from history",
        dict(sorted(sections.items(), key=lambda entry: entry[0].count("."))),
        [period, *quality.notes, *(note for part in parts for note in part.notes)],
        quality.warnings + [warning for part in parts for warning in part.warnings],
        [panel for part in parts for panel in part.panels],
        {name: keys for part in parts for name, keys in part.term_structures.items()},
        replaced,
    )
    for key, estimate in replace(calibration, replaced={}).estimates.items():
        if (remark := estimate.remark.rpartition("; ")[2]) in (TOO_SLOW, AT_LIMIT):
            calibration.warnings.append(f"{key} = {estimate.written} is {remark}.")
    if record.times[-1] < _SHORT_YEARS:
        calibration.warnings.append(
            f"{record.times[-1]:.1f} years say little of kappa and theta, and understate their errors."
        )
    return calibration


def _step(record: Record) -> float:
    """Years between closes, which the estimators take to be even."""
    years, steps = float(record.times[-1]), np.diff(record.times)
    span = f"The history from {record.days[0]} to {record.days[-1]}"
    if years < _LEAST_YEARS - 0.05:
        raise InputError(f"{span} is too short to fit. Give at least {_LEAST_YEARS} years, and better 20.")
    if steps[steps > 3 * np.median(steps)].sum() > 0.05 * years:
        raise InputError(f"{span} has closes at mixed frequencies. Set start and end to a part that has one.")
    if not LOWEST_VARIANCE < np.var(np.diff(np.log(record.index))) * len(steps) / years < 1:
        raise InputError(f"{span} has a volatility outside 1% to 100%. Check that equity holds index levels.")
    return years / len(steps)


def _premium(growth: Floats, step: float) -> Calibration:
    premium, error = np.log(growth.mean()) / step, growth.std(ddof=1) / np.sqrt(len(growth)) / step
    allowed = float(np.clip(premium, -0.2, 0.3))
    estimate = Parameter(allowed, float(error), "real-world" if allowed == premium else AT_LIMIT)
    note = (
        f"The equity premium is known only roughly: {premium - 2 * error:.1%} to {premium + 2 * error:.1%} "
        "a year. It changes no price, but it drives the mean of an unhedged result."
    )
    return Calibration("", {"market": {"equity_premium": estimate}}, [note])


def _with_vix(record: Record, growth: Floats, step: float) -> Calibration:
    log_index = np.append(0, np.log(growth).cumsum())
    fitted = fit_reversion(record.variance, log_index, step, (50, 1, 3), VIX_YEARS)
    model = Variance.model_validate(
        {"initial": 0.0} | {key: estimate.value for key, estimate in fitted.items()}
    )
    today = float(
        np.clip(implied_variance(np.sqrt(record.variance[-1:]), VIX_YEARS, model)[0], LOWEST_VARIANCE, 1)
    )
    realised = mean_variance((growth - growth.mean()) ** 2 / step, (fitted["theta"].error or 0) / model.theta)
    pricing = {
        "initial": Parameter(today, None, f"from the VIX of {record.days[-1]}"),
        **_under_measure({"kappa": fitted["kappa"]}, "real-world, taken for pricing too"),
        **_under_measure({"theta": fitted["theta"]}, "risk-neutral: the mean of the VIX squared"),
        **_under_measure({key: fitted[key] for key in ("sigma", "rho")}, "the same under both measures"),
    }
    world = _under_measure({"theta": realised}, "real-world: the variance of returns")
    note = (
        f"Long-run volatility is {model.theta**0.5:.1%} in the VIX and {float(realised.value) ** 0.5:.1%} in "
        "returns. The first prices options, the second drives simulated paths, and the gap is the variance "
        "premium. This assumes that options of every term carry the premium of 30-day ones: the VIX cannot "
        "show the risk-neutral kappa or the price of long-dated volatility, and option quotes can."
    )
    panel = _volatility_panel(record, growth, step, "VIX", record.variance, model.theta)
    return Calibration(
        "", {"market.variance": pricing, "market.real_world.variance": world}, [note], [], [panel]
    )


def _without_vix(record: Record, growth: Floats, step: float) -> Calibration:
    fitted, variance = fit_returns(growth, step)
    section = {"initial": Parameter(min(float(variance[-1]), 1), None, f"filtered, on {record.days[-1]}")}
    section |= _under_measure({key: fitted[key] for key in list(Variance.model_fields)[1:]}, "real-world")
    warnings = [
        "Without a VIX the variance's parameters are real-world, yet they price too. Options usually cost "
        "more than realised volatility implies, so the guarantee and the puts will look cheap."
    ]
    if fitted["sigma"].remark == UNIDENTIFIED:
        warnings.append("The returns show no clear changes in volatility, so the variance is held constant.")
    panel = _volatility_panel(record, growth, step, "filtered", variance, float(fitted["theta"].value))
    return Calibration("", {"market.variance": section}, [], warnings, [panel])


def _rate(record: Record, step: float, history: History) -> Calibration:
    fitted = fit_reversion(record.rate, np.zeros(len(record.rate)), step, (20, 0.3, 0.5))
    today = Parameter(min(float(record.rate[-1]), 0.3), None, f"the bill yield of {record.days[-1]}")
    world = _under_measure({key: fitted[key] for key in ("kappa", "theta")}, "real-world")
    sigma = _under_measure({"sigma": fitted["sigma"]}, "the same under both measures")
    traces = [
        Trace("bill yield", record.days, 100 * record.rate),
        _level(record, 100 * float(fitted["theta"].value)),
    ]
    panels, warnings = [Panel("The short rate", "", "% a year", traces)], []
    if (stuck := np.mean(record.rate < _NEAR_ZERO)) > 0.1:
        warnings.append(
            f"The bill yield is under {_NEAR_ZERO:.2%} on {stuck:.0%} of the days. CIR does not linger at "
            "zero, so those years pull the rate's kappa and theta down."
        )
    if (curves := read_history_curves(history)) is None:
        warnings.append(
            "Without a curve the rate's parameters are real-world, yet they price too. Bond prices will "
            "not match the market's. Add a curve for the risk-neutral kappa and theta."
        )
        return Calibration("", {"market.rate": {"initial": today, **world, **sigma}}, [], warnings, panels)

    curve = curve_on(curves, record.days[-1].item())
    if shows_curve_moves(record, len(curves.tenors)):
        return _on_moving_curve(record, curve.maturities, world)
    warnings.append(
        "The curve has too few maturities, or moves too little, to show how yields move. Simulated long "
        "yields will be far quieter than real ones. Give three maturities or more, out to ten years."
    )
    known = sigma
    if len(curve.yields) < 4:
        known = sigma | {"initial": today, "kappa": Parameter(USUAL_KAPPA, None, UNIDENTIFIED)}
        warnings.append(
            f"The curve has too few yields to show the pricing kappa, which is held at {USUAL_KAPPA}."
        )
    priced = fit_curve(curve, {key: float(estimate.value) for key, estimate in known.items()})
    pricing = _under_measure(priced.sections["market.rate"], "risk-neutral") | known
    sections = {
        "market.rate": {key: pricing[key] for key in Rate.model_fields},
        "market.real_world.rate": world,
    }
    from_curve = [warning for warning in priced.warnings if AT_LIMIT not in warning]
    return Calibration("", sections, priced.notes, warnings + from_curve, panels + priced.panels)


def _on_moving_curve(record: Record, tenors: Floats, world: Section) -> Calibration:
    """The last day's curve sets the level of rates, which leaves CIR's parameters to set their volatility."""
    assert record.curves is not None
    zeros = record.curves.on(len(record.days) - 1)
    level = float(np.clip(zeros.at(np.array([10.0]))[0, 0], _LOWEST_LEVEL, 0.3))
    found, note = fit_rate_volatility(record, level)
    usual = Parameter(level, None, f"the ten-year yield, or {_LOWEST_LEVEL:.0%} if that is more")
    rate = {"initial": usual, "kappa": found["kappa"], "theta": usual, "sigma": found["sigma"]}
    moving = fit_moving_curve(record)
    today = {"tenors": tenors.round(6).tolist(), "zero_rates": zeros.at(tenors)[:, 0].round(6).tolist()}
    sections = {"market.rate": rate, "market.real_world.rate": world, **moving.sections}
    return replace(
        moving, sections=sections, notes=[*moving.notes, note], term_structures={"market.curve": today}
    )


def _on_vix(record: Record) -> Record:
    """With the VIX squared as its variance, where a longer index has set that."""
    if record.volatilities is None:
        return record
    return replace(record, variance=record.volatilities[record.volatility_tenors.index(VIX_YEARS)] ** 2)


def _under_measure(section: Section, measure: str) -> Section:
    """The estimates, with the measure that they are under put first in their remarks."""
    return {
        key: replace(estimate, remark="; ".join(filter(None, (measure, estimate.remark))))
        for key, estimate in section.items()
    }


def _level(record: Record, level: float) -> Trace:
    return Trace("long-run level", record.days[[0, -1]], np.full(2, level), group=2)


def _volatility_panel(
    record: Record, growth: Floats, step: float, label: str, variance: Floats, theta: float
) -> Panel:
    window = max(round(1 / 12 / step), 3)
    realised = np.convolve(np.log(growth) ** 2 / step, np.ones(window) / window, "valid")
    traces = [
        Trace("realised", record.days[window:], 100 * np.sqrt(realised), group=1),
        Trace(label, record.days, 100 * np.sqrt(variance)),
        _level(record, 100 * theta**0.5),
    ]
    return Panel("Volatility", "", "% a year", traces)
