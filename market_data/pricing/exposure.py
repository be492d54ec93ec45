"""A value with its first and second derivatives in the market's three factors."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.pricing.curves import Tenors

VALUE, DELTA, VEGA, RHO, GAMMA, VANNA, VOMMA, RATE_CONVEXITY, DELTA_RHO, VEGA_RHO = range(10)
ROWS = 10


@lru_cache(maxsize=8)
def _zeros(paths: int) -> Floats:
    zeros = np.zeros(paths)
    zeros.flags.writeable = False
    return zeros


class TermGreeks(NamedTuple):
    """Exposures to the yield curve and to quoted volatilities, with r and v held."""

    parallel_rho: Floats
    key_rate_rho: Floats
    partial_vega: Floats

    @classmethod
    def split(cls, rows: Floats, key_rates: int) -> "TermGreeks":
        return cls(rows[0], rows[1 : 1 + key_rates], rows[1 + key_rates :])


class _Row:
    def __init__(self, row: int) -> None:
        self._row = row

    def __get__(self, exposure: "Exposure", owner: type) -> Floats:
        if self._row in exposure.layout:
            return exposure.rows[exposure.layout.index(self._row)]
        return _zeros(exposure.rows.shape[1])


class Exposure:
    """Arrays over paths. S is the index in points, v the variance and r the short rate."""

    __slots__ = ("_own", "_term_greeks", "layout", "rows")

    value = _Row(VALUE)
    delta = _Row(DELTA)
    """d/dS"""
    vega = _Row(VEGA)
    """d/dv"""
    rho = _Row(RHO)
    """d/dr; where the curve is observed, r stands for a parallel shift in this and the Greeks below."""
    gamma = _Row(GAMMA)
    """d2/dS2"""
    vanna = _Row(VANNA)
    """d2/dS dv"""
    vomma = _Row(VOMMA)
    """d2/dv2"""
    rate_convexity = _Row(RATE_CONVEXITY)
    """d2/dr2"""
    delta_rho = _Row(DELTA_RHO)
    """d2/dS dr"""
    vega_rho = _Row(VEGA_RHO)
    """d2/dv dr"""

    def __init__(self, rows: Floats, layout: tuple[int, ...] = tuple(range(ROWS))) -> None:
        """`layout` says what each row holds, from `VALUE` on; whatever it leaves out is zero."""
        self.layout = layout
        self._term_greeks: Callable[[], TermGreeks] | TermGreeks | None = None
        self._own = rows
        # Strategies share these arrays, so none may write to them.
        self.rows = rows.view()
        self.rows.flags.writeable = False

    @property
    def parallel_rho(self) -> Floats:
        """Per unit of all zero rates together."""
        return self._worked_out().parallel_rho

    @property
    def key_rate_rho(self) -> Floats:
        """Per unit of the zero rate at each key rate: shape (key rates, paths)."""
        return self._worked_out().key_rate_rho

    @property
    def partial_vega(self) -> Floats:
        """Per unit of the variance-swap volatility at each tenor: shape (tenors, paths)."""
        return self._worked_out().partial_vega

    def with_term_greeks(self, work_out: Callable[[], TermGreeks]) -> "Exposure":
        """Itself, with a way to the three Greeks above. They take time, so they wait until they are read."""
        self._term_greeks = work_out
        return self

    def _worked_out(self) -> TermGreeks:
        if self._term_greeks is None:
            raise AttributeError("this exposure has no Greeks in the term structures")
        if callable(self._term_greeks):
            self._term_greeks = self._term_greeks()
            for array in self._term_greeks:
                array.flags.writeable = False
        return self._term_greeks

    @classmethod
    def of(cls, value: Floats, greeks: Mapping[int, Floats | float]) -> "Exposure":
        rows = np.empty((1 + len(greeks), len(value)))
        for place, row in enumerate((value, *greeks.values())):
            rows[place] = row
        return cls(rows, (VALUE, *greeks))

    @classmethod
    def total(cls, holdings: Sequence[tuple[Floats, "Exposure"]], paths: int, tenors: Tenors) -> "Exposure":
        """Of so many units of each."""
        rows = np.zeros((ROWS, paths))
        for units, exposure in holdings:
            for row, greek in zip(exposure.layout, exposure.rows, strict=True):
                rows[row] += units * greek

        def work_out() -> TermGreeks:
            total = np.zeros((1 + len(tenors.key_rates) + len(tenors.volatilities), paths))
            for units, exposure in holdings:
                total += units * np.vstack(exposure._worked_out())
            return TermGreeks.split(total, len(tenors.key_rates))

        return cls(rows).with_term_greeks(work_out)

    def overwrite(self, paths: Ints, other: "Exposure") -> None:
        """For the instrument that owns it: takes these paths from `other`."""
        self._own[:, paths] = other.rows
