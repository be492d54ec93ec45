"""The lapse function and the non-market factor from an experience table, by maximum likelihood."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.special import chdtri

from backtest.calibration.experience import LapseTable
from backtest.calibration.shock import (
    INTERVAL,
    LEAST_PERIODS,
    USUAL_HALF_LIFE,
    Factor,
    ShockProfile,
    ordinary_date,
)
from backtest.liability.lapse import Academy, Lapse, LapseState, Logistic
from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.calibration.estimates import Calibration, Panel, Parameter, Trace
from market_data.calibration.least_squares import Fit, Residuals, Unknown, Values, fit, refit

ModelName = Literal["logistic", "aaa"]

_ROUNDS = 8
_REDUNDANT = "held: other keys make up for any value"
_AT_THE_MONEY = np.ones(1)

_BANDS = 15


@dataclass(frozen=True)
class Form:
    """A lapse model to be fitted to one table."""

    model: type[Lapse]
    table: LapseTable
    unknowns: dict[str, Unknown]
    starts: list[Values]
    redundant: tuple[str, ...] = ()
    """Parameters that the data cannot tell from others. They are held at their usual values."""

    def rates(self, values: Values, moneyness: Floats | None = None) -> Floats:
        """Annual rates on the table's rows; or at `moneyness`, with the table's mean rate and variance."""
        table = self.table
        variance, rate = (
            np.zeros(1) if column is None else column if moneyness is None else np.array([table.mean(column)])
            for column in (table.variance, table.rate)
        )
        state = LapseState(
            ordinary_date(table), 0, table.moneyness if moneyness is None else moneyness, variance, rate
        )
        keys: dict[str, Any] = {**values, "base": (values.get("base", 0.0),)}
        # Unchecked, as the search passes through values that a study would refuse.
        return self.model.model_construct(**keys).annual_rate(state)


def _form(name: ModelName, table: LapseTable, held: Collection[str] = ()) -> Form:
    crude = min(float(table.lapses.sum() / table.policies.sum() / table.length), 0.6)
    return _logistic(table, crude, held) if name == "logistic" else _academy(table, crude)


def _logistic(table: LapseTable, crude: float, held: Collection[str]) -> Form:
    market: dict[str, Unknown] = {}
    for name, column, steepest, highest in (
        ("rate", table.rate, 200, 0.3),
        ("variance", table.variance, 100, 1),
    ):
        if column is not None and np.ptp(column) > 0:
            spread = float(np.sqrt(table.mean((column - table.mean(column)) ** 2)))
            market[f"{name}_pivot"] = Unknown(max(table.mean(column), 0), 0, highest, vague=2 * spread)
            market[f"{name}_slope"] = Unknown(0, -steepest, steepest, vague=1 / spread)
    unknowns = market | {
        "midpoint": Unknown(1, 0.05, 20, vague=0.5),
        "slope": Unknown(5, -100, 100, vague=5),
        "floor": Unknown(crude / 4, 0, 1, vague=crude),
        "cap": Unknown(1.5 * crude, 0, 1),
    }
    starts: list[Values] = [{"rate_slope": 5, "variance_slope": -1}, {"slope": -5}]
    starts = [{key: value for key, value in start.items() if key in unknowns} for start in starts]
    starts += [
        {"midpoint": level} for level in np.quantile(table.moneyness, [0.2, 0.8]).clip(0.1, 10).tolist()
    ]
    # The midpoint and the pivots all shift z, so the data can place only one of them.
    shifts = [
        key for key in ("midpoint", "rate_pivot", "variance_pivot") if key in unknowns and key not in held
    ]
    return Form(Logistic, table, unknowns, starts, tuple(shifts[1:]))


def _academy(table: LapseTable, crude: float) -> Form:
    usual = Academy(base=(0.0,))
    unknowns = {
        "u": Unknown(usual.u, 0, 10),
        "l": Unknown(usual.l, 0, 1, vague=0.25),
        "d": Unknown(usual.d, 0, 5, vague=0.25),
        "m": Unknown(usual.m, 0, 20, vague=1.0),
        "base": Unknown(crude, 0, 1),
    }
    # The kinks make local optima, and a floor that no row reaches would never move.
    starts = [
        {"d": d, "l": low} for d in np.quantile(1 / table.moneyness, [0.1, 0.4, 0.7]) for low in (0.2, 0.8)
    ]
    return Form(Academy, table, unknowns, starts, ("u",))


def fit_lapse(
    table: LapseTable, model: ModelName = "logistic", hold: Mapping[str, float] | None = None
) -> Calibration:
    """`[lapse]`, and `[experience.shock]` where the table has periods enough."""
    form, hold = _form(model, table, hold or ()), dict(hold or {})
    if len(np.unique(table.moneyness)) < 3 or len(table.lapses) < len(form.unknowns) - len(hold) + 1:
        raise InputError(
            f"{table.name} has too few rows to fit. Give more rows than parameters, at three or more "
            "levels of moneyness."
        )
    fitted, factor, shock = _fit(form, hold)
    warnings = []
    if (excess := _excess_variance(fitted, table)) > 1:
        warnings.append(
            f"Within a period, rows vary {excess:.3g} times as much as binomial lapses would: the function "
            "may not suit them, or exposure is not a count of policies. The errors are widened to match, "
            "and this scatter is no part of the factor."
        )
        form = replace(
            form, table=replace(table, policies=table.policies / excess, lapses=table.lapses / excess)
        )
        fitted, factor, shock = _fit(form, hold)

    sections = {"lapse": _section(form, fitted, model)} | ({"experience.shock": shock} if shock else {})
    low, high = table.moneyness.min(), table.moneyness.max()
    notes = [
        f"Fitted to {table.lapses.sum():,.0f} lapses in {len(table.lapses):,} rows of {table.name}, at "
        f"account over base from {low:.3g} to {high:.3g}. Beyond that the function is extrapolated.",
        *table.notes,
    ]
    warnings += fitted.warnings() + _warnings(form, fitted, shock)
    return Calibration(
        "Lapse from experience", sections, notes, warnings, _panels(form, fitted.values, factor)
    )


def _fit(form: Form, hold: dict[str, float]) -> tuple[Fit, Factor, dict[str, Parameter]]:
    """Fits the function and the factor in turn, until the factor settles."""
    table = form.table
    reasons = dict.fromkeys(form.redundant, _REDUNDANT)

    def residuals(factor: Factor) -> Residuals:
        return lambda values: factor.residuals(form.rates(values))

    def function(factor: Factor, starts: list[Values]) -> Fit:
        return fit(residuals(factor), form.unknowns, hold, starts=starts, reasons=reasons)

    factor = Factor(table, 0.0, USUAL_HALF_LIFE)
    fitted = function(factor, form.starts)
    if table.period.max() + 1 < LEAST_PERIODS:
        return fitted, factor, {}
    for _ in range(_ROUNDS):
        rates = np.maximum(form.rates(fitted.values), 1e-9)
        profile = ShockProfile(factor, rates, _slopes(form.rates, fitted) / rates[:, None])
        before, factor = factor, profile.best()
        fitted = function(factor, [fitted.values])
        if np.allclose(
            [factor.volatility, factor.half_life], [before.volatility, before.half_life], 0.01, 1e-3
        ):
            break
    wider = refit(residuals(profile.slower(factor)), fitted)
    return replace(fitted, covariance=wider.covariance), factor, profile.estimates(factor)


def _slopes(function: Callable[[Values], Floats], fitted: Fit) -> Floats:
    """The function's slopes in the free parameters: (entries, parameters)."""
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


def _section(form: Form, fitted: Fit, model: ModelName) -> dict[str, Parameter]:
    keys = {name: fitted.estimate(name) for name in form.unknowns}
    if "base" not in keys:
        slopes = _slopes(lambda values: form.rates(values, _AT_THE_MONEY), fitted)[0]
        error = float(np.sqrt(max(slopes @ fitted.covariance @ slopes, 0)))
        keys["base"] = Parameter(
            form.rates(fitted.values, _AT_THE_MONEY).item(), error, "the rate at the money"
        )
    if fitted.values.get("floor", 0) > fitted.values.get("cap", 1):  # the same curve as with both swapped
        keys |= {"floor": keys["cap"], "cap": keys["floor"]}
        keys |= {
            key: replace(slope, value=0.0 - float(slope.value))
            for key, slope in keys.items()
            if key.endswith("slope")
        }
    if fitted.values.get("l", 0) > fitted.values.get("u", 1):
        raise InputError("--hold u is below the fitted l. Hold u at 1 or more.")
    return {"model": Parameter(model)} | {
        name: keys[name] for name in form.model.model_fields if name in keys
    }


def _warnings(form: Form, fitted: Fit, shock: dict[str, Parameter]) -> list[str]:
    table, warnings = form.table, []
    deep, far = form.rates(fitted.values, np.array([table.moneyness.min(), table.moneyness.max()]))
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
            f"The factor's {key} = {estimate.written} is {reason}."
            for key, estimate in shock.items()
            if (reason := estimate.remark.partition(INTERVAL)[0].rstrip("; "))
        ]
    if form.model is Academy and not (table.rate is None and table.variance is None):
        warnings.append(
            "The aaa model has no use for the table's rate or variance. Their effect counts as the factor's."
        )
    return warnings


def _panels(form: Form, values: Values, factor: Factor) -> list[Panel]:
    """Lapse against moneyness, and the factor over time. Bars are two binomial standard errors."""
    table, rates = form.table, form.rates(values)
    z = factor.likeliest(rates)
    edges = np.quantile(table.moneyness, np.linspace(0, 1, _BANDS + 1)[1:-1])
    band = np.unique(np.searchsorted(edges, table.moneyness), return_inverse=True)[1]
    centres = np.bincount(band, table.policies * table.moneyness) / np.bincount(band, table.policies)
    share = factor.binomial(rates, z)[0]
    ratio, margin = _actual_over_expected(table.lapses, table.policies * share, band)
    level = 100 * form.rates(values, centres)
    dense = np.linspace(table.moneyness.min(), table.moneyness.max(), 120)
    traces = [
        Trace("observed, in average conditions", centres, level * ratio, points=True, margin=level * margin),
        Trace("fitted", dense, 100 * form.rates(values, dense), group=1),
    ]
    panels = [Panel("Lapse against moneyness", "Account / benefit base", "Annual lapse rate, %", traces)]
    if table.times is None or len(table.times) < 2:
        return panels

    without = Factor(table, 0.0, factor.half_life).binomial(rates, z)[0]
    ratio, margin = _actual_over_expected(table.lapses, table.policies * without, table.period)
    years, first_rows = table.times - table.times[0], np.unique(table.period, return_index=True)[1]
    traces = [
        Trace("observed", years, ratio, points=True, margin=margin),
        Trace("the non-market factor", years, factor.multiplier(z)[first_rows], group=1),
    ]
    return [
        *panels,
        Panel("Lapses over time", "Years from the first period", "Actual / expected lapses", traces),
    ]


def _actual_over_expected(lapses: Floats, expected: Floats, group: Ints) -> tuple[Floats, Floats]:
    actual, due = np.bincount(group, lapses), np.bincount(group, expected)
    return actual / due, 2 * np.sqrt(np.maximum(actual, 1)) / due
