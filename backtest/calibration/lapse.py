"""The lapse function and the non-market factor from an experience table, by maximum likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from backtest.calibration.experience import LapseTable
from backtest.calibration.forms import Form, ModelName, form
from backtest.calibration.lapse_panels import lapse_panels
from backtest.calibration.likelihood import Factor
from backtest.calibration.shock import INTERVAL, LEAST_PERIODS, USUAL_HALF_LIFE, ShockProfile
from backtest.liability.lapse import Academy
from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.calibration.estimates import Calibration, Parameter
from market_data.calibration.least_squares import Fit, Residuals, Values, fit, refit

_ROUNDS = 8
_REDUNDANT = "held: other keys make up for any value"
_AT_THE_MONEY = np.ones(1)


def fit_lapse(
    table: LapseTable, model: ModelName = "logistic", hold: Mapping[str, float] | None = None
) -> Calibration:
    """`[lapse]`, and `[experience.shock]` where the table has periods enough."""
    shape, hold = form(model, table, hold or ()), dict(hold or {})
    if len(np.unique(table.moneyness)) < 3 or len(table.lapses) < len(shape.unknowns) - len(hold) + 1:
        raise InputError(
            f"{table.name} has too few rows to fit. Give more rows than parameters, at three or more "
            "levels of moneyness."
        )
    fitted, factor, shock = _fit(shape, hold)
    warnings = []
    if (excess := _excess_variance(fitted, table)) > 1:
        warnings.append(
            f"Within a period, rows vary {excess:.3g} times as much as binomial lapses would: the function "
            "may not suit them, or exposure is not a count of policies. The errors are widened to match, "
            "and this scatter is no part of the factor."
        )
        shape = replace(
            shape, table=replace(table, policies=table.policies / excess, lapses=table.lapses / excess)
        )
        fitted, factor, shock = _fit(shape, hold)

    sections = {"lapse": _section(shape, fitted, model)} | ({"experience.shock": shock} if shock else {})
    low, high = table.moneyness.min(), table.moneyness.max()
    notes = [
        f"Fitted to {table.lapses.sum():,.0f} lapses in {len(table.lapses):,} rows of {table.name}, at "
        f"account over base from {low:.3g} to {high:.3g}. Beyond that the function is extrapolated.",
        *table.notes,
    ]
    warnings += fitted.warnings() + _warnings(shape, fitted, shock)
    return Calibration(
        "Lapse from experience", sections, notes, warnings, lapse_panels(shape, fitted.values, factor)
    )


def _fit(shape: Form, hold: dict[str, float]) -> tuple[Fit, Factor, dict[str, Parameter]]:
    """Fits the function and the factor in turn, until the factor settles."""
    table = shape.table
    reasons = dict.fromkeys(shape.redundant, _REDUNDANT)

    def residuals(factor: Factor) -> Residuals:
        return lambda values: factor.residuals(shape.rates(values))

    def function(factor: Factor, starts: list[Values]) -> Fit:
        return fit(residuals(factor), shape.unknowns, hold, starts=starts, reasons=reasons)

    factor = Factor(table, 0.0, USUAL_HALF_LIFE)
    fitted = function(factor, shape.starts)
    if table.period.max() + 1 < LEAST_PERIODS:
        return fitted, factor, {}
    for _ in range(_ROUNDS):
        rates = np.maximum(shape.rates(fitted.values), 1e-9)
        profile = ShockProfile(factor, rates, _slopes(shape.rates, fitted) / rates[:, None])
        before, factor = factor, profile.best()
        fitted = function(factor, [fitted.values])
        if np.allclose(
            [factor.volatility, factor.half_life], [before.volatility, before.half_life], 0.01, 1e-3
        ):
            break
    wider = refit(residuals(profile.slower(factor)), fitted)
    return replace(fitted, covariance=wider.covariance), factor, profile.estimates(factor)


def _slopes(function: Callable[[Values], Floats], fitted: Fit) -> Floats:
    """(entries, free parameters)."""
    values, here = fitted.values, function(fitted.values)
    return (
        np.column_stack([function(values | {name: values[name] + 1e-7}) - here for name in fitted.free])
        / 1e-7
    )


def _excess_variance(fitted: Fit, table: LapseTable) -> float:
    """The rows' scatter about their period over the binomial one, or 1 where chance explains it."""
    large = (table.lapses >= 5) & (table.policies - table.lapses >= 5)
    periods = len(np.unique(table.period[large]))
    spare = large.sum() - len(fitted.free) - (periods if table.period.max() + 1 >= LEAST_PERIODS else 0)
    if spare < 1:
        return 1.0
    deviance = np.sum(fitted.residuals[: len(large)][large] ** 2)
    return float(deviance / spare) if deviance > chdtri(large.sum(), 0.001) else 1.0


def _section(shape: Form, fitted: Fit, model: ModelName) -> dict[str, Parameter]:
    keys = {name: fitted.estimate(name) for name in shape.unknowns}
    if "base" not in keys:
        slopes = _slopes(lambda values: shape.rates(values, _AT_THE_MONEY), fitted)[0]
        error = float(np.sqrt(max(slopes @ fitted.covariance @ slopes, 0)))
        keys["base"] = Parameter(
            shape.rates(fitted.values, _AT_THE_MONEY).item(), error, "the rate at the money"
        )
    if fitted.values.get("floor", 0) > fitted.values.get("cap", 1):  # the same curve, named the other way up
        keys |= {"floor": keys["cap"], "cap": keys["floor"]}
        keys |= {
            k: replace(one, value=0.0 - float(one.value)) for k, one in keys.items() if k.endswith("slope")
        }
    if fitted.values.get("l", 0) > fitted.values.get("u", 1):
        raise InputError("--hold u is below the fitted l. Hold u at 1 or more.")
    return {"model": Parameter(model)} | {
        name: keys[name] for name in shape.model.model_fields if name in keys
    }


def _warnings(shape: Form, fitted: Fit, shock: dict[str, Parameter]) -> list[str]:
    table, warnings = shape.table, []
    deep, far = shape.rates(fitted.values, np.array([table.moneyness.min(), table.moneyness.max()]))
    if far < 1.05 * deep:
        warnings.append(
            "Lapses do not rise with account over base. If the table's moneyness is base over account, "
            "set --moneyness base/account."
        )
    if not shock:
        warnings.append(
            f"With fewer than {LEAST_PERIODS} periods the non-market factor cannot be measured. It is left "
            "out, and the errors of the rates' level are too small without it."
        )
    elif table.times is None:
        warnings.append(
            "Without a period column each row is taken to have a factor of its own, and its half-life is "
            "assumed. If rows share or span periods, the factor's size and the errors are too small."
        )
    if table.times is not None:
        warnings += [
            f"The factor's {key} = {one.written} is {reason}."
            for key, one in shock.items()
            if (reason := one.remark.partition(INTERVAL)[0].rstrip("; "))
        ]
    if shape.model is Academy and not (table.rate is None and table.variance is None):
        warnings.append(
            "The aaa model has no use for the table's rate or variance. Their effect counts as the factor's."
        )
    return warnings
