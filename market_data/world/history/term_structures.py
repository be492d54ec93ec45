"""The yield curve and the volatilities on each trading day."""

from collections.abc import Mapping

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.files.table import Days
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.fitted import LOWEST_SCALE, FittedModel
from market_data.pricing.models import HestonCIR
from market_data.world.history.quality import DataQuality, on_days
from market_data.world.series import Curves, Series
from market_data.world.variance import LOWEST_VARIANCE, implied_variance
from market_data.world.yields import BILL_YEARS, QUOTED_AS, zero_curve


def curves_on(
    curves: Curves, days: Days, bills: Floats | None, quality: DataQuality
) -> tuple[ZeroCurve, float]:
    """The zero curves, with a day in each path's place, and the longest maturity that every day quotes."""
    series, tenors = curves.series, curves.tenors
    quoted = series.values[series.rows_as_of(days)].T
    missing = np.isnan(quoted)
    longest = np.where(missing, 0.0, tenors[:, None]).max(axis=0)
    quality.pricing.append(
        f"The liability and all instruments are valued on each day's curve, from the "
        f"{QUOTED_AS[curves.quoting]} of {series.label}. Rho is that of a parallel shift."
    )
    if (sometimes := missing.any(axis=1) & ~missing.all(axis=1)).any():
        quality.pricing.append(
            f"Maturities of {', '.join(f'{tenor:.3g}' for tenor in tenors[sometimes])} years are not quoted "
            "on every day. The curve is linear between a day's quotes and flat beyond them."
        )
    if bills is not None and tenors[0] > BILL_YEARS:
        quality.pricing.append(
            f"The curve starts at {tenors[0]:.3g} years, so the bill yield is its short end."
        )
        quote = {
            "par": np.expm1(bills * BILL_YEARS) / BILL_YEARS,
            "annual": np.expm1(bills),
            "continuous": bills,
        }
        tenors, quoted = np.append(BILL_YEARS, tenors), np.vstack([quote[curves.quoting], quoted])
    zeros = zero_curve(tenors, quoted, curves.quoting)
    if (broken := np.isnan(zeros.rates).any(axis=0)).any():
        raise InputError(
            f"{series.name}: no bond prices fit the par yields of {days[broken][0]}. Correct them"
        )
    return zeros, float(longest.min())


def variance_on(
    indices: Mapping[float, Series], days: Days, model: HestonCIR, quality: DataQuality
) -> tuple[Floats, Floats]:
    """v, which the longest of the volatility indices sets, and their quotes: shape (tenors, days)."""
    tenors = list(indices)
    quotes = np.array([series.values[series.rows_as_of(days)] for series in indices.values()])
    implied = implied_variance(quotes[-1], tenors[-1], model.variance, model.jump_variance)
    variance = np.maximum(implied, LOWEST_VARIANCE)
    for series in indices.values():
        quality.on_frozen(series, days)
    quality.pricing.append(
        f"Variance is the level at which the model's {round(365 * tenors[-1])}-day volatility equals the "
        "volatility "
        f"index{'' if len(tenors) == 1 else ' of that term, and a scale on it fits the shorter ones'}. "
        "Implied volatilities of other terms and strikes are the model's."
    )
    if len(tenors) > 1:
        scales = FittedModel(model).on_volatilities(tenors, list(quotes), 0.0, variance).scales
        if (negative := (np.array([1 + span.size for span in scales]) < LOWEST_SCALE).any(axis=0)).any():
            quality.warnings.append(
                f"The volatility indices imply a negative forward variance on {on_days(days[negative])}. It "
                "is taken as nearly 0 there, so the longer ones are overpriced. Check the files and their "
                "tenors."
            )
    return variance, quotes
