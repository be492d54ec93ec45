"""The market model, fitted to a yield curve and to a term structure of volatility.

The short rate is r + phi(t), and the index's variance is scale(t) v. Both phi and the scale are
deterministic. Times are years from the study's start.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise
from operator import mul
from typing import NamedTuple

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.pricing.curves import AnyCurve, ZeroCurve
from market_data.pricing.models import HestonCIR, Rate

Each = Floats | float
"""One number for all paths, or one for each."""

LOWEST_SCALE = 0.01
_INSTANT = 1e-6
_KINK = 0.002
"""A smaller jump in the forward rate bends a value's course in time too little to matter."""


class Span(NamedTuple):
    """A number that holds from `start` to `end`."""

    start: float
    end: float
    size: Each


ALWAYS = (Span(-math.inf, math.inf, 1.0),)


@dataclass(frozen=True)
class FittedModel:
    """With only a `model`, phi is 0 and the scale is 1. On observed paths each path has a fit of its own."""

    model: HestonCIR
    curves: tuple[tuple[float, AnyCurve], ...] = ()
    """Curves that add up, each with its date. Before that date a curve's short end holds."""
    anchor: tuple[float, Each] | None = None
    """A date and its r. The model's own curve from there is taken off, which leaves phi."""
    scales: tuple[Span, ...] = ()
    """What is added to a scale of 1."""
    _known: dict[Hashable, Floats] | None = field(default=None, init=False, repr=False, compare=False)

    def remembering(self, known: dict[Hashable, Floats]) -> "FittedModel":
        """The same fit, with its `shifts` kept here for others on its curves and its model of the rate."""
        fitted = FittedModel(self.model, self.curves, self.anchor, self.scales)
        object.__setattr__(fitted, "_known", known)
        return fitted

    def on_curve(self, curve: ZeroCurve, time: float, rate: Each) -> "FittedModel":
        """With the phi that makes the model's bonds at `time`, when r is `rate`, equal the curve's."""
        return replace(self, curves=((time, curve),), anchor=(time, rate))

    def on_volatilities(
        self, tenors: Sequence[float], volatilities: Sequence[Each], time: float, variance: Each
    ) -> "FittedModel":
        """With the scale that gives these variance-swap volatilities at `time`, when v is `variance`.

        Where they imply a negative forward variance the scale is negative too: see `lowest_scale`.
        """
        jumps = self.model.jump_variance
        totals = [(quote**2 - jumps) * tenor for tenor, quote in zip(tenors, volatilities, strict=True)]
        spans = self._spans_adding(tenors, totals, time, variance)
        return replace(self, scales=tuple(span._replace(size=span.size - 1) for span in spans))

    def shifted(self, time: float, change: ZeroCurve) -> "FittedModel":
        """With `change` added to the zero rates as they stand at `time`."""
        return replace(self, curves=(*self.curves, (time, change)))

    def scaled(self, spans: Sequence[Span], size: float = 1.0) -> "FittedModel":
        """With `size` times `spans` added to the scale."""
        return replace(self, scales=(*self.scales, *(span._replace(size=size * span.size) for span in spans)))

    def times(self, factor: float) -> "FittedModel":
        """With the whole scale multiplied by this."""
        return replace(self, scales=()).scaled(self.scales, factor).scaled(ALWAYS, factor - 1)

    def with_volatilities_raised(
        self, tenors: Sequence[float], changes: Sequence[float], time: float, variance: float
    ) -> "FittedModel":
        """With the variance-swap volatilities for `tenors` higher by `changes`, when v is `variance`."""
        quotes = self.volatilities(tenors, time, variance)
        totals = [((q + c) ** 2 - q**2) * tenor for q, c, tenor in zip(quotes, changes, tenors, strict=True)]
        return self.scaled(self._spans_adding(tenors, totals, time, variance))

    def meeting(
        self, tenors: Sequence[float], volatilities: Sequence[Each], time: float, variance: Each
    ) -> "FittedModel":
        """With as much added to the scale as gives these volatilities, short of taking it below its floor."""
        given = self.volatilities(tenors, time, variance)
        totals = [(new**2 - old**2) * u for new, old, u in zip(volatilities, given, tenors, strict=True)]
        spans = self._spans_adding(tenors, totals, time, variance)
        floors = (LOWEST_SCALE - self.least_scale(start, end) for start, end, _ in spans)
        return self.scaled(
            [s._replace(size=np.maximum(s.size, low)) for s, low in zip(spans, floors, strict=True)]
        )

    def on(self, paths: Ints | int) -> "FittedModel":
        """The fits of these paths, or the one fit of one path."""

        def picked(each: Each) -> Each:
            if not isinstance(each, np.ndarray):
                return each
            return float(each[paths]) if isinstance(paths, int) else each[paths]

        return FittedModel(
            self.model,
            tuple((date, curve.on(paths)) for date, curve in self.curves),
            self.anchor and (self.anchor[0], picked(self.anchor[1])),
            tuple(span._replace(size=picked(span.size)) for span in self.scales),
        )

    def shifts(self, start: float, ends: Floats) -> Floats:
        """The integrals of phi from `start` to each of `ends`: shape (ends, paths), or one path for all."""
        if self._known is None:
            return self._shifts(start, ends)
        if (key := (start, ends.tobytes())) not in self._known:
            self._known[key] = self._shifts(start, ends)
        return self._known[key]

    def _shifts(self, start: float, ends: Floats) -> Floats:
        times = np.concatenate([ends, [start]])
        total = np.zeros((len(times), 1))
        for date, curve in self.curves:
            years = times - date
            total = _added(total, years[:, None] * curve.at(years))
        if self.anchor is not None:
            date, rate = self.anchor
            level, duration = _bond_terms(self.model.rate, (times - date).tobytes())
            total = _added(_added(total, level[:, None]), -duration[:, None] * rate)
        return np.asarray(total[:-1] - total[-1])

    def shift(self, start: float, end: float) -> Each:
        """The integral of phi from `start` to `end`."""
        if not self.curves:
            return 0.0
        found = self.shifts(start, np.array([end]))[0]
        return float(found[0]) if len(found) == 1 else found

    def shift_at(self, time: float) -> Each:
        """phi just after `time`."""
        return self.shift(time, time + _INSTANT) / _INSTANT

    def discount(self, time: float, maturity: float, rate: Each) -> tuple[Floats, float]:
        """The price at `time` of 1 at `maturity`, and its duration in r."""
        maturity = max(maturity, time)
        level, duration = self.model.rate.bond_terms(maturity - time)
        return np.exp(level - duration * rate - self.shift(time, maturity)), duration

    def discounts(self, time: float, maturities: Floats, rate: Floats) -> tuple[Floats, Floats]:
        """As `discount`, for several maturities: shapes (maturities, paths) and (maturities,)."""
        maturities = np.maximum(maturities, time)
        level, duration = _bond_terms(self.model.rate, (maturities - time).tobytes())
        exponent = np.multiply.outer(-duration, rate)
        exponent += level[:, None] - self.shifts(time, maturities)
        return np.exp(exponent, out=exponent), duration

    def scale_spans(self, start: float, end: float) -> list[Span]:
        """The scale from `start` to `end`, in order."""
        edges = [start, *_inside([edge for span in self.scales for edge in span[:2]], start, end), end]
        return [
            Span(a, b, sum((span.size for span in self.scales if span.start < (a + b) / 2 < span.end), 1.0))
            for a, b in pairwise(edges)
        ]

    def mean_scale(self, start: float, end: float) -> Each:
        spans = self.scale_spans(start, end)
        if len(spans) == 1:
            return spans[0].size
        return sum(((b - a) * size for a, b, size in spans), 0.0) / (end - start)

    def least_scale(self, start: float, end: float) -> float:
        """Of one fit."""
        return min(float(span.size) for span in self.scale_spans(start, end))

    def lowest_scale(self) -> tuple[float, Span]:
        """The lowest scale on any path, and where it holds."""
        spans = self.scale_spans(min(s.start for s in self.scales), max(s.end for s in self.scales))
        return min(((float(np.min(span.size)), span) for span in spans), key=lambda pair: pair[0])

    def scale_between(self, start: float, end: float) -> "FittedModel":
        """One fit's scale alone, with time counted from `start`. Equal for stretches that are alike."""
        spans = [
            (round(a - start, 9), round(b - start, 9), s - 1) for a, b, s in self.scale_spans(start, end)
        ]
        return FittedModel(self.model, scales=tuple(Span(*span) for span in spans if span[2]))

    def scale_from(self, origin: float) -> "FittedModel":
        """The scale alone, with time counted from `origin`."""
        return FittedModel(
            self.model, scales=tuple(Span(a - origin, b - origin, s) for a, b, s in self.scales)
        )

    def breaks(self, start: float, end: float) -> list[float]:
        """The times between these two at which one fit's scale or forward rate jumps."""
        kinks = [date + tenor for date, curve in self.curves for tenor in curve.kinks(_KINK)]
        return _inside([*kinks, *(edge for span in self.scales for edge in span[:2])], start, end)

    def diffusion_to_come(self, time: float, end: float, variance: Each) -> Each:
        """The mean of the index's integrated variance from `time` to `end`, without jumps."""
        return self.variance_in(self.scale_spans(time, end), time, end, variance)

    def variance_in(self, spans: Sequence[Span], time: float, end: float, variance: Each) -> Each:
        """The mean integral from `time` to `end` of v times `spans`."""
        mean = self.model.variance.integral
        parts = [size * mean(variance, a - time, min(b, end) - time) for a, b, size in spans if a < end]
        return sum(parts, 0.0)

    def volatilities(self, tenors: Sequence[float], time: float, variance: Each) -> list[Each]:
        """The variance-swap volatility for each tenor."""
        jumps = self.model.jump_variance
        return [(self.diffusion_to_come(time, time + u, variance) / u + jumps) ** 0.5 for u in tenors]

    def volatility_rises(
        self, knots: Sequence[float], rises: Floats, time: float, variance: Each
    ) -> list[list[Span]]:
        """The change in the scale for each row of `rises`, which are those of the volatilities at `knots`."""
        per_unit = [
            2 * quote * u for quote, u in zip(self.volatilities(knots, time, variance), knots, strict=True)
        ]
        found = []
        for row in rises.tolist():
            spans = self._spans_adding(knots, list(map(mul, row, per_unit)), time, variance)
            found.append([span for span, ends in zip(spans, pairwise([0.0, *row]), strict=True) if any(ends)])
        return found

    def _spans_adding(
        self, tenors: Sequence[float], totals: Sequence[Each], time: float, variance: Each
    ) -> list[Span]:
        """The scale between tenors whose variance adds up to `totals` at each."""
        mean = self.model.variance.integral
        return [
            Span(time + a, time + b, (total - before) / (mean(variance, a, b) + 1e-30))
            for (a, before), (b, total) in pairwise([(0.0, 0.0), *zip(tenors, totals, strict=True)])
        ]


@lru_cache(maxsize=1024)
def _bond_terms(rate: Rate, years: bytes) -> Floats:
    """Two rows, for the maturities with these bytes. Before its date a curve's short end holds."""
    terms = [rate.bond_terms(u) if u > 0 else (0.0, u) for u in np.frombuffer(years).tolist()]
    return np.array(terms).reshape(-1, 2).T.copy()


def _added(total: Floats, more: Floats) -> Floats:
    """In the place of whichever has all the paths."""
    return np.add(total, more, out=total if total.shape[1] >= more.shape[1] else more)


def _inside(times: list[float], start: float, end: float) -> list[float]:
    found: list[float] = []
    for time in sorted(times):
        if (found[-1] if found else start) + 100 * SAME_TIME < time < end - 100 * SAME_TIME:
            found.append(time)
    return found
