"""The risk-neutral CIR rate from a yield curve."""

from collections.abc import Mapping

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats
from market_data.base.errors import InputError
from market_data.calibration.estimates import Calibration, Panel, Parameter, Trace
from market_data.calibration.least_squares import UNDERSTATED, UNIDENTIFIED, Fit, Unknown, Values, fit
from market_data.pricing.models import Rate
from market_data.world.one_curve import YieldCurve
from market_data.world.yields import Quoting

USUAL_KAPPA = 0.3
BASIS_POINT = 1e-4
_ROUNDING = 0.3 * BASIS_POINT
_POOR_FIT = 15 * BASIS_POINT
_QUIET = 30 * BASIS_POINT
_QUOTED_AS = {"par": "Par yield", "continuous": "Zero yield, continuous", "annual": "Zero yield, annual"}


def fit_curve(curve: YieldCurve, hold: Mapping[str, float] | None = None) -> Calibration:
    """`[market.rate]`, by least squares on the yields as they are quoted.

    sigma has little effect on yields, so a free sigma would absorb whatever else CIR cannot match. It is
    fitted only if CIR matches the curve to within a basis point.
    """
    hold, (short, long) = dict(hold or {}), np.clip(curve.yields[[0, -1]], 1e-4, 0.19)
    unknowns = {
        "sigma": Unknown(0.05, 0, 0.5, vague=0.02),
        "kappa": Unknown(USUAL_KAPPA, 0.02, 20, vague=0.3),
        "theta": Unknown(long, 0, 0.3, vague=0.03),
        "initial": Unknown(short, 0, 0.3),
    }
    needed = len(unknowns.keys() - hold.keys() - {"sigma"})
    if len(curve.yields) < needed + (needed > 1):
        raise InputError(
            f"{curve.name}: {len(curve.yields)} maturities are too few to fit {needed} parameters. "
            "Give more, or fix some with --hold NAME=VALUE."
        )

    def misses(values: Values) -> Floats:
        return model_yields(values, curve.maturities, curve.quoting) - curve.yields

    def solve(*given_up: str) -> Fit:
        starts, reasons = ({"kappa": 0.1}, {"kappa": 1.0}), dict.fromkeys(given_up, UNIDENTIFIED)
        return fit(misses, unknowns, hold, least_noise=_ROUNDING, starts=starts, reasons=reasons)

    fitted = solve()
    if fitted.noise > BASIS_POINT or len(curve.yields) < 6:
        fitted = solve("sigma")
    # A kink in bill yields could otherwise give so high a kappa that long bonds have no rate risk.
    if "kappa" in fitted.vague and needed > 1:
        fitted = solve("sigma", "kappa")

    typical, worst = np.sqrt(np.mean(fitted.residuals**2)), np.abs(fitted.residuals).max()
    notes = [
        f"The rate is risk-neutral, fitted to {len(curve.yields)} yields of {curve.name}. It misses by "
        f"{typical / BASIS_POINT:.1f} basis points (root mean square), and by at most "
        f"{worst / BASIS_POINT:.1f}. {UNDERSTATED}"
    ]
    warnings = [*curve.warnings, *fitted.warnings()]
    if typical > _POOR_FIT:
        warnings.append("CIR cannot take this curve's shape. Check the fit at the maturities that matter.")
    if fitted.values["kappa"] > 1:
        warnings.append(
            "With kappa above 1, long yields barely move, and a guarantee shows little rate risk."
        )
    moves = Rate.model_construct(None, **fitted.values).yield_volatility(30)
    if moves < _QUIET and "sigma" not in hold:
        warnings.append(
            f"With these parameters the thirty-year yield moves {moves / BASIS_POINT:.0f} basis points a "
            "year, against about 85 in US history, so a long guarantee is undervalued. One day's curve "
            "cannot show how yields move. `gimmel calibrate history --curve` fits kappa and sigma to that."
        )
    if (curve.yields < 0).any():
        warnings.append("The curve has negative yields, which CIR cannot give.")
    section = {name: fitted.estimate(name) for name in Rate.model_fields}
    if len(curve.yields) == len(fitted.free):
        section |= {
            name: Parameter(fitted.values[name], None, "set to match the yield") for name in fitted.free
        }
    panels = [_panel(curve, fitted.values)]
    return Calibration(
        "CIR from a yield curve", {"market.rate": section}, [*notes, *curve.notes], warnings, panels
    )


def model_yields(values: Values, maturities: Floats, quoting: Quoting) -> Floats:
    """CIR's yields. A par yield pays every half year back from maturity, so a bill's is a simple yield."""
    rate = Rate.model_construct(None, **values)

    def log_price(years: float) -> float:
        level, slope = rate.bond_terms(years)
        return level - slope * rate.initial

    def par(years: float) -> float:
        dates = np.arange(years, SAME_TIME, -0.5)
        prices = np.exp([log_price(date) for date in dates.tolist()])
        return float((1 - prices[0]) / (np.minimum(dates, 0.5) @ prices))

    if quoting == "par":
        return np.array([par(years) for years in maturities])
    zeros = -np.array([log_price(years) for years in maturities]) / maturities
    return np.expm1(zeros) if quoting == "annual" else zeros


def _panel(curve: YieldCurve, values: Values) -> Panel:
    maturities = np.linspace(0.1, np.sqrt(curve.maturities[-1]), 80) ** 2
    traces = [
        Trace("quoted", curve.maturities, 100 * curve.yields, points=True),
        Trace("CIR", maturities, 100 * model_yields(values, maturities, curve.quoting), group=1),
    ]
    return Panel(
        "The yield curve and its fit", "Years to maturity", f"{_QUOTED_AS[curve.quoting]}, %", traces
    )
