"""The risk-neutral Heston variance, and the variance-swap volatilities, from option quotes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import exprel

from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.calibration.estimates import Calibration, Panel, Trace
from market_data.calibration.estimators import heston
from market_data.calibration.least_squares import UNDERSTATED, UNIDENTIFIED, Unknown, Values, fit
from market_data.calibration.quotes import POINT, Quotes
from market_data.pricing.black import black_time_value, implied_volatility
from market_data.pricing.models import Variance
from market_data.pricing.options import european

_LEAST_QUOTES = 6
_ROUNDING = 0.03 * POINT
_POOR_FIT = 1.5 * POINT
_PLOTTED_EXPIRIES = 6
_STRIKES_FITTED = 7
_TIED = "held equal to initial, as there is one expiry"

_USUAL_TENORS = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30])
"""Each tenor costs a run a partial vega, so only the expiries nearest to these are kept."""
_FEWEST_STRIKES = 3
_DEVIATIONS = np.linspace(-8, 5, 66)


def fit_smile(quotes: Quotes, hold: Mapping[str, float] | None = None) -> Calibration:
    """`[market.variance]`, by least squares on implied volatilities, and `[market.volatility]`."""
    if len(quotes.years) < _LEAST_QUOTES:
        raise InputError(
            f"{quotes.name}: {len(quotes.years)} usable quotes are too few. Give at least {_LEAST_QUOTES}, "
            f"at several strikes and expiries. {' '.join(quotes.warnings)}".strip()
        )
    expiries = np.unique(quotes.years)
    short, long = (min(_at_the_money(quotes, years) ** 2, 0.9) for years in expiries[[0, -1]])
    unknowns = {
        "kappa": Unknown(1.5, 0, 50, vague=0.75),
        "theta": Unknown(long, 0, 1, vague=long / 2),
        "rho": Unknown(-0.7, -0.999, 0.999, vague=0.2),
        "sigma": Unknown(0.4, 0, 3, vague=0.2),
        "initial": Unknown(short, 1e-4, 1),
    }

    # One expiry shows the total variance up to it, but not how the variance reverts.
    reasons = {"kappa": UNIDENTIFIED, "theta": _TIED} if len(expiries) == 1 else {}
    tied = bool(reasons) and "theta" not in (hold or {})

    def complete(values: Values) -> Values:
        return values | {"theta": values["initial"]} if tied else values

    rows = _sample_of_strikes(quotes) if quotes.whole_chain else slice(None)

    def misses(values: Values, rows: Ints | slice = rows) -> Floats:
        model = model_volatility(complete(values), quotes.strikes[rows], quotes.years[rows])
        return model - quotes.volatility[rows]

    starts: list[Values] = [{}, {"kappa": 4, "sigma": 1}]
    fitted = fit(misses, unknowns, hold or {}, least_noise=_ROUNDING, starts=starts, reasons=reasons)
    fitted = replace(fitted, values=complete(fitted.values), residuals=misses(fitted.values, slice(None)))
    typical = np.sqrt(np.mean(fitted.residuals**2))
    notes = [
        f"The variance is risk-neutral, fitted to {len(quotes.years):,} quotes of {quotes.name}, with "
        f"expiries from {expiries[0]:.3g} to {expiries[-1]:.3g} years. It misses by {typical / POINT:.2f} "
        f"volatility points (root mean square), and by at most {np.abs(fitted.residuals).max() / POINT:.2f}. "
        f"{UNDERSTATED}",
        "Options are taken as European, and interest rates as known. A study's random rate adds a little "
        "volatility at long expiries.",
    ]
    warnings = [*quotes.warnings, *fitted.warnings()]
    if typical > _POOR_FIT:
        warnings.append(
            "Heston fits these quotes poorly. Leave out the shortest expiries and farthest strikes."
        )
    if expiries[-1] < 1:
        warnings.append(
            "No quote runs for a year, so the volatility of a long guarantee is extrapolated, towards "
            f"{fitted.values['theta'] ** 0.5:.0%}. Give longer quotes, or fix theta with --hold."
        )
    section = {name: fitted.estimate(name) for name in Variance.model_fields}
    sections, panels = {"market.variance": section}, _panels(quotes, fitted.values, fitted.residuals)
    structures = {}
    if swaps := _swap_volatilities(quotes, fitted.values, fitted.residuals):
        structures["market.volatility"] = swaps
        notes.append(
            "market.volatility holds the variance-swap volatilities of the quotes, with Heston's smile "
            "beyond their strikes. Leave it out of a study that runs on history or scenario files."
        )
    return Calibration(
        "Heston from option quotes", sections, [*notes, *quotes.notes], warnings, panels, structures
    )


def model_volatility(values: Values, strikes: Floats, years: Floats) -> Floats:
    """Heston's implied volatility at each strike, given over the forward, and expiry."""
    model = heston(values)
    puts = np.empty(len(years))
    for expiry in np.unique(years).tolist():
        puts[years == expiry] = european(model, 1.0, strikes[years == expiry], expiry).value
    # The floor hides the rounding in prices far from the money, which would make the misses ragged.
    return implied_volatility(strikes, years, np.maximum(puts - np.maximum(strikes - 1, 0), 0) + 1e-11)


def _sample_of_strikes(quotes: Quotes) -> Ints:
    """A few strikes across each expiry. Using all is slow, and favours the expiries that list most."""
    found = []
    for years in np.unique(quotes.years):
        rows = np.flatnonzero(quotes.years == years)
        wanted = np.linspace(quotes.strikes[rows].min(), quotes.strikes[rows].max(), _STRIKES_FITTED)
        found.append(rows[np.abs(quotes.strikes[rows, None] - wanted).argmin(axis=0)])
    return np.unique(found)


def _at_the_money(quotes: Quotes, years: float) -> float:
    distance = np.where(quotes.years == years, np.abs(np.log(quotes.strikes)), np.inf)
    return float(quotes.volatility[distance.argmin()])


def _panels(quotes: Quotes, values: Values, misses: Floats) -> list[Panel]:
    expiries = np.unique(quotes.years)
    shown = expiries[np.unique(np.linspace(0, len(expiries) - 1, _PLOTTED_EXPIRIES).round().astype(int))]
    smiles = []
    for group, years in enumerate(shown):
        strikes, quoted = quotes.strikes[quotes.years == years], quotes.volatility[quotes.years == years]
        dense = np.linspace(0.99 * strikes.min(), 1.01 * strikes.max(), 40)
        line = model_volatility(values, dense, np.full(len(dense), years))
        smiles.append(Trace("", strikes, quoted / POINT, points=True, group=group))
        smiles.append(Trace(f"{years:.3g} yr", dense, line / POINT, group=group))
    every_miss = [Trace("each quote", quotes.years, misses / POINT, points=True)]
    return [
        Panel(
            "Quotes (points) and Heston (lines)", "Strike / forward price", "Implied volatility, %", smiles
        ),
        Panel("Heston less the quote", "Years to expiry", "Volatility points", every_miss),
    ]


def _swap_volatilities(quotes: Quotes, values: Values, misses: Floats) -> dict[str, list[float]]:
    """Heston's variance-swap volatilities, corrected by the log contract for its misses of the quotes.

    Beyond the quoted strikes, the outermost miss applies. Empty if no expiry has enough strikes.
    """
    expiries, counts = np.unique(quotes.years, return_counts=True)
    expiries = expiries[counts >= _FEWEST_STRIKES]
    if not len(expiries):
        return {}
    nearest = np.abs(np.log(expiries[:, None] / _USUAL_TENORS)).argmin(axis=0)
    tenors, vols, before = [], [], 0.0
    for years in expiries[np.unique(nearest)].tolist():
        total = years * (
            values["theta"] + (values["initial"] - values["theta"]) * exprel(-values["kappa"] * years)
        )
        rows = np.flatnonzero(quotes.years == years)
        rows = rows[np.argsort(quotes.strikes[rows])]
        logs, terms = np.sqrt(total) * _DEVIATIONS, np.full(len(_DEVIATIONS), years)
        strikes = np.exp(logs)
        modelled = model_volatility(values, strikes, terms)
        quoted = np.maximum(modelled - np.interp(strikes, quotes.strikes[rows], misses[rows]), 1e-3)
        gaps = black_time_value(strikes, terms, quoted) - black_time_value(strikes, terms, modelled)
        total += 2 * np.trapezoid(gaps / strikes, logs)
        if total > 1.01 * before:  # a study refuses a negative forward variance
            tenors.append(float(f"{years:.4g}"))
            vols.append(round(float(np.sqrt(total / years)), 4))
            before = total
    return {"tenors": tenors, "vols": vols}
