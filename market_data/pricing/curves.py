"""Zero curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from market_data.base.arrays import Floats, Ints


class AnyCurve(Protocol):
    """What a fit reads of a curve. `ZeroCurve` says what each method gives."""

    def at(self, years: Floats) -> Floats: ...

    def on(self, paths: Ints | int) -> "AnyCurve": ...

    def kinks(self, least: float) -> list[float]: ...


@dataclass(frozen=True)
class ZeroCurve:
    """Continuously compounded zero rates, linear between the tenors and flat outside them."""

    tenors: tuple[float, ...]
    rates: tuple[float, ...] | Floats
    """One curve, or one for each path: shape (tenors, paths)."""

    @classmethod
    def flat(cls, rate: Floats | float) -> "ZeroCurve":
        """At one rate, or at one for each path."""
        return cls((1.0,), rate[None] if isinstance(rate, np.ndarray) else (rate,))

    def at(self, years: Floats) -> Floats:
        """The zero rates for these maturities: shape (maturities, paths), with one path if all share it."""
        rates = np.asarray(self.rates).reshape(len(self.tenors), -1)
        if len(rates) == 1:
            return rates.repeat(len(years), axis=0)
        left, right, shares = _between(self.tenors, np.asarray(years, np.float64).tobytes())
        low, found = rates.take(left, 0), rates.take(right, 0)
        return np.asarray(low + shares * (found - low))

    def times(self, size: float) -> "ZeroCurve":
        return ZeroCurve(self.tenors, tuple(size * rate for rate in self.rates))

    def on(self, paths: Ints | int) -> "ZeroCurve":
        """The curves of these paths, or the one curve of one path."""
        if isinstance(self.rates, tuple):
            return self
        rates = self.rates[:, paths]
        return ZeroCurve(self.tenors, rates if rates.ndim == 2 else tuple(rates.tolist()))

    def kinks(self, least: float) -> list[float]:
        """The tenors of one curve at which the forward rate jumps by more than `least`."""
        slopes = np.r_[0.0, np.diff(self.rates) / np.diff(self.tenors), 0.0]
        jumps = np.abs(np.diff(slopes)) * self.tenors
        return [tenor for tenor, jump in zip(self.tenors, jumps, strict=True) if jump > least]


@lru_cache(maxsize=256)
def _between(tenors: tuple[float, ...], years: bytes) -> tuple[Ints, Ints, Floats]:
    """The tenors on each side of these maturities, and the share of the later one."""
    place = np.interp(np.frombuffer(years), tenors, np.arange(len(tenors)))
    left = place.astype(np.int64)
    return left, np.minimum(left + 1, len(tenors) - 1), (place - left)[:, None]


def hats(knots: Sequence[float] | Floats, points: Floats) -> Floats:
    """The weight of each knot in linear interpolation at each point: shape (points, knots)."""
    return np.stack([np.interp(points, knots, unit) for unit in np.eye(len(knots))], axis=1)
