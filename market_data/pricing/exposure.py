"""A value with its first and second derivatives in the market's three factors."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from market_data.base.arrays import Floats, Ints

VALUE, DELTA, VEGA, RHO, GAMMA, VANNA, VOMMA, RATE_CONVEXITY, DELTA_RHO, VEGA_RHO = range(10)
ROWS = 10


@lru_cache(maxsize=8)
def _zeros(paths: int) -> Floats:
    zeros = np.zeros(paths)
    zeros.flags.writeable = False
    return zeros


class _Row:
    def __init__(self, row: int) -> None:
        self._row = row

    def __get__(self, exposure: "Exposure", owner: type) -> Floats:
        if self._row in exposure.layout:
            return exposure.rows[exposure.layout.index(self._row)]
        return _zeros(exposure.rows.shape[1])


class Exposure:
    """Arrays over paths. S is the index in points, v the variance and r the short rate."""

    __slots__ = ("_own", "layout", "rows")

    value = _Row(VALUE)
    delta = _Row(DELTA)
    """d/dS"""
    vega = _Row(VEGA)
    """d/dv"""
    rho = _Row(RHO)
    """d/dr"""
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
        self._own = rows
        # Strategies share these arrays, so none may write to them.
        self.rows = rows.view()
        self.rows.flags.writeable = False

    @classmethod
    def of(cls, value: Floats, greeks: Mapping[int, Floats | float]) -> "Exposure":
        rows = np.empty((1 + len(greeks), len(value)))
        for place, row in enumerate((value, *greeks.values())):
            rows[place] = row
        return cls(rows, (VALUE, *greeks))

    def overwrite(self, paths: Ints, other: "Exposure") -> None:
        """For the instrument that owns it: takes these paths from `other`."""
        self._own[:, paths] = other.rows
