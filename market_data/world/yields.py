"""Quoted yields as continuously compounded zero yields."""

import math
import re
import unicodedata
from collections.abc import Iterable
from itertools import pairwise
from typing import Literal

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.pricing.curves import ZeroCurve

BILL_YEARS = 0.25

Quoting = Literal["par", "continuous", "annual"]
"""Par yields with half-yearly coupons, or zero yields with that compounding."""

QUOTED_AS: dict[Quoting, str] = {
    "par": "par yields",
    "continuous": "continuously compounded zero yields",
    "annual": "annually compounded zero yields",
}

_ZERO = "sveny|zero|spot"
_TENOR = re.compile(
    rf"(?:dgs|gs|dtb|tb|bc|ust|svenpy|par|{_ZERO})?[ _]*(?:yield|rate|y)?[ _]*"
    r"(\d+(?:\.\d+)?)[ _-]*(d|w|m|y|$)[a-z]{0,5}(?: *\(.*\))?"
)
_H15 = re.compile(r"riflgfc([my])(\d+)_n\.\w+")
_PER_YEAR = {"d": 365, "w": 52, "m": 12, "y": 1}


def tenor_of(header: str) -> float | None:
    """Years to maturity from a header of the Treasury, FRED or the Federal Reserve, or one like them.

    >>> [tenor_of(name) for name in ("3 Mo", "DGS3MO", "DGS10", "DTB3", "SVENY07", "zero 20y", "yield")]
    [0.25, 0.25, 10.0, 0.25, 7.0, 20.0, None]
    """
    header = unicodedata.normalize("NFKC", header).casefold()
    if match := _H15.fullmatch(header):
        return float(match[2]) / _PER_YEAR[match[1]]
    match = _TENOR.fullmatch(header)
    if match is None:
        return None
    return float(match[1]) / _PER_YEAR[match[2] or ("m" if is_discount_rate(header) else "y")]


def yield_columns(headers: Iterable[str], quoting: Quoting | None) -> tuple[dict[float, str], Quoting]:
    """The columns by rising maturity, and how they are quoted: as given, or else as they are named.

    Of a table with both, the zero yields are taken unless `quoting` is "par".
    """
    found = [(tenor, header) for header in headers if (tenor := tenor_of(header))]
    zeros = [(tenor, header) for tenor, header in found if is_zero_yield(header)]
    others = [pair for pair in found if pair not in zeros]
    quoting = quoting or ("continuous" if zeros else "par")
    chosen = (others or zeros) if quoting == "par" else (zeros or others)
    for (tenor, first), (same, second) in pairwise(sorted(chosen)):
        if tenor == same:
            raise InputError(f'Columns "{first}" and "{second}" are both for {tenor:g} years. Keep one')
    return dict(sorted(chosen)), quoting


def is_zero_yield(header: str) -> bool:
    return re.match(_ZERO, header.casefold()) is not None


def unit_warnings(name: str, rates: Floats, key: str) -> tuple[str, ...]:
    """On yearly rates so high, or so low throughout, that a slip in their unit is the likelier cause."""
    sizes = np.abs(rates[~np.isnan(rates)])
    if np.quantile(sizes, 0.99) > 0.18:
        return (
            f'{name} is read as rates of up to {sizes.max():.1%}. If that is wrong, set {key} to "percent".',
        )
    if 0 < sizes.max() < 0.005:
        return (
            f"{name} is read as rates that never pass {sizes.max():.3%} a year. If that is wrong, check "
            f"{key}, and that these are not returns over a day or a month.",
        )
    return ()


def is_discount_rate(header: str) -> bool:
    """FRED's DTB and TB series quote a bill's discount from par, not its yield."""
    return re.match(r"d?tb\d", header.casefold()) is not None


def bill_zero(quoted: Floats, years: float, discount: bool = False) -> Floats:
    """From a bill's simple yield, or from its discount rate on a 360-day year."""
    return (-np.log1p(-quoted * years * 365 / 360) if discount else np.log1p(quoted * years)) / years


def zero_curve(tenors: Floats, quoted: Floats, quoting: Quoting) -> ZeroCurve:
    """The curves with these quotes, of shape (tenors, curves), in which NaN is no quote.

    Each is linear between its own quotes and flat beyond them. Par yields give zero rates for a month, a
    quarter and every half year; these are NaN where no bond prices fit.
    """
    if np.isnan(quoted).any():
        quoted = np.array(
            [np.interp(tenors, tenors[~np.isnan(day)], day[~np.isnan(day)]) for day in quoted.T]
        ).T
    given = ZeroCurve(tuple(tenors.tolist()), np.log1p(quoted) if quoting == "annual" else quoted)
    if quoting != "par":
        return given
    maturities = np.concatenate(
        [[1 / 12, BILL_YEARS], np.arange(1, math.ceil(2 * max(tenors[-1], 30)) + 1) / 2]
    )
    par = given.at(maturities)
    zeros, annuity = np.empty_like(par), np.zeros(par.shape[1])
    for place, years in enumerate(maturities):
        if years < 0.5:
            zeros[place] = bill_zero(par[place], years)
            continue
        coupon = par[place] / 2
        discount = (1 - coupon * annuity) / (1 + coupon)
        annuity += discount
        zeros[place] = -np.log(np.where(discount > 0, discount, np.nan)) / years
    return ZeroCurve(tuple(maturities.tolist()), zeros)
