"""The variance-swap volatilities that option quotes imply, for `market.volatility`."""

from collections.abc import Callable

import numpy as np
from scipy.special import exprel

from market_data.base.arrays import Floats
from market_data.calibration.least_squares import Values
from market_data.calibration.quotes import Quotes
from market_data.pricing.black import black_time_value

_USUAL_TENORS = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30])
"""Each tenor costs a run a partial vega, so only the expiries nearest to these are kept."""
_FEWEST_STRIKES = 3
_DEVIATIONS = np.linspace(-8, 5, 66)


def swap_volatilities(
    quotes: Quotes, values: Values, misses: Floats, smile: Callable[[Values, Floats, Floats], Floats]
) -> dict[str, list[float]]:
    """Heston's own, plus the log contract's value of the quotes' distance from Heston's `smile`.

    So strikes beyond the quotes follow Heston, moved by the outermost miss. Empty if no expiry has a smile.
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
        heston = smile(values, strikes, terms)
        quoted = np.maximum(heston - np.interp(strikes, quotes.strikes[rows], misses[rows]), 1e-3)
        gaps = black_time_value(strikes, terms, quoted) - black_time_value(strikes, terms, heston)
        total += 2 * np.trapezoid(gaps / strikes, logs)
        if total > 1.01 * before:  # a study refuses a negative forward variance
            tenors.append(float(f"{years:.4g}"))
            vols.append(round(float(np.sqrt(total / years)), 4))
            before = total
    return {"tenors": tenors, "vols": vols}
