"""Quoted yields as continuously compounded zero yields."""

import re

import numpy as np

from market_data.base.arrays import Floats, Ints

BILL_YEARS = 0.25

TENORS = np.concatenate([[1 / 12, BILL_YEARS], np.arange(1, 61) / 2])
"""The maturities, in years, at which zero yields are kept."""

_TENOR = re.compile(r"(?:dgs|gs|dtb|tb|bc)?[ _]*(\d+(?:\.\d+)?)[ _-]*(w|m|y|$)[a-z]{0,5}(?: *\(.*\))?")
_PER_YEAR = {"w": 52, "m": 12, "y": 1}


def tenor_of(header: str) -> float | None:
    """Years to maturity from a Treasury or FRED header.

    >>> [tenor_of(header) for header in ("3 Mo", "DGS3MO", "DGS10", "30 Yr", "DTB3", "yield")]
    [0.25, 0.25, 10.0, 30.0, 0.25, None]
    """
    header = header.casefold()
    match = _TENOR.fullmatch(header)
    if match is None:
        return None
    return float(match[1]) / _PER_YEAR[match[2] or ("m" if is_discount_rate(header) else "y")]


def is_discount_rate(header: str) -> bool:
    """FRED's DTB and TB series quote a bill's discount from par, not its yield."""
    return re.match(r"d?tb\d", header.casefold()) is not None


def bill_zero(quoted: Floats, years: float, discount: bool = False) -> Floats:
    """From a bill's simple yield, or from its discount rate on a 360-day year."""
    return (-np.log1p(-quoted * years * 365 / 360) if discount else np.log1p(quoted * years)) / years


def zeros_from_par(tenors: Floats, par: Floats) -> Floats:
    """Zero yields at TENORS, (days, 62), from half-yearly par yields at rising `tenors`, (days, tenors).

    Each day's curve is linear between its own quotes and flat beyond them; NaN is no quote.
    """
    quoted = ~np.isnan(par)
    filled = np.array(
        [np.interp(TENORS, tenors[has], day[has]) for day, has in zip(par, quoted, strict=True)]
    )
    zeros = np.empty_like(filled)
    annuity = np.zeros(len(filled))
    for place, years in enumerate(TENORS):
        if years < 0.5:
            zeros[:, place] = bill_zero(filled[:, place], years)
            continue
        coupon = filled[:, place] / 2
        discount = (1 - coupon * annuity) / (1 + coupon)
        annuity += discount
        zeros[:, place] = -np.log(np.where(discount > 0, discount, np.nan)) / years
    return zeros


def zero_at(zeros: Floats, years: float, rows: Ints) -> Floats:
    """The zero yield for `years` on each of `rows`, linear between TENORS."""
    place = np.interp(years, TENORS, np.arange(len(TENORS)))
    left = min(int(place), len(TENORS) - 2)
    return zeros[rows, left] + (place - left) * (zeros[rows, left + 1] - zeros[rows, left])
