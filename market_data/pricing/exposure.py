"""Risks by name, and an exposure: a value with its sensitivity to each of them.

The Greeks in the index, v and r come with every value. The risks in the term structures are each defined
here once, by the move that they measure, and are worked out only when they are read.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.pricing.curves import ZeroCurve, hats
from market_data.pricing.fitted import Each, FittedModel, Span
from market_data.pricing.market import MarketState

GREEKS = (
    "value", "delta", "vega", "rho", "gamma", "vanna", "vomma", "rate_convexity", "delta_rho", "vega_rho",
)  # fmt: skip
VALUE, DELTA, VEGA, RHO, GAMMA, VANNA, VOMMA, RATE_CONVEXITY, DELTA_RHO, VEGA_RHO = range(len(GREEKS))
"""Their rows in what the grid and the option formula give."""
ROWS = len(GREEKS)

BUMP = 1e-6
"""Prices are smooth in the term structures: a one-sided difference of this size is exact to five digits."""

USUAL_VEGA_TENORS = (1.0, 2.0, 5.0, 10.0, 20.0, 30.0, 50.0)
_MATURITIES = (1 / 12, 0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 7.0, 10.0, 15.0, 20.0, 30.0, 50.0, 75.0, 120.0)
"""A rise at every maturity is exact at these, and has a constant forward variance between them."""


def dollar_delta(index: str) -> str:
    """The name of the exposure, in money, to a move in one of the other indices alone."""
    return f"dollar_delta_{index}"


class Move(NamedTuple):
    """A unit move of the zero rates, or of the variance scale."""

    curve: ZeroCurve | None = None
    scale: Sequence[Span] = ()

    def of_market(self, market: MarketState) -> MarketState:
        """The market after `BUMP` of it."""
        if self.curve:
            return market.on_curve(market.terms.curve.shifted(market.time, self.curve.times(BUMP)))
        bump = tuple(span._replace(size=BUMP * span.size) for span in self.scale)
        return market.on_volatility(replace(market.terms.volatility, bump=bump))


@dataclass(frozen=True)
class Risks:
    """The risks in the term structures that a study measures, with r and v held.

    Tenors are in years from each date. Sensitivities come as rows, in the order of `names`.
    """

    key_rates: tuple[float, ...] = ()
    volatility_tenors: tuple[float, ...] = ()
    vega_tenors: tuple[float, ...] = USUAL_VEGA_TENORS

    def including(self, measure: str) -> "Risks":
        """The risks that are worked out together with this one."""
        if measure in ("parallel_vega", "vega_by_maturity"):
            return ImpliedVega(self.key_rates, self.volatility_tenors, self.vega_tenors, measure)
        return self

    @property
    def volatility_reach(self) -> float:
        """The years ahead over which they move the variance."""
        return max(self.volatility_tenors, default=0.0)

    @property
    def measures(self) -> dict[str, tuple[float, ...] | None]:
        """Each kind of risk with its tenors, if it has any. Those of the curve come first."""
        return {"parallel_rho": None, "key_rate_rho": self.key_rates, "partial_vega": self.volatility_tenors}

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(
            name
            for measure, tenors in self.measures.items()
            for name in ([measure] if tenors is None else [f"{measure}_{tenor:.4g}y" for tenor in tenors])
        )

    @cached_property
    def curve_moves(self) -> list[ZeroCurve]:
        """A unit rise in the whole curve, then in each key rate."""
        units = np.eye(len(self.key_rates)).tolist()
        return [ZeroCurve.flat(1.0), *(ZeroCurve(self.key_rates, tuple(unit)) for unit in units)]

    def volatility_moves(self, fitted: FittedModel, time: float, variance: Each) -> list[list[Span]]:
        """The change in the scale for a unit rise in each tenor's volatility."""
        return fitted.volatility_rises(
            self.volatility_tenors, np.eye(len(self.volatility_tenors)), time, variance
        )

    def moves(self, fitted: FittedModel, time: float, variance: Each) -> list[Move]:
        """One for each of `names`."""
        in_volatility = self.volatility_moves(fitted, time, variance)
        return [*map(Move, self.curve_moves), *(Move(scale=spans) for spans in in_volatility)]

    def by_measure(self, rows: Floats) -> dict[str, Floats]:
        """Sensitivities split by kind. Those with tenors keep a row for each."""
        found, first = {}, 0
        for measure, tenors in self.measures.items():
            found[measure] = rows[first] if tenors is None else rows[first : first + len(tenors)]
            first += 1 if tenors is None else len(tenors)
        return found


@dataclass(frozen=True)
class ImpliedVega(Risks):
    """A rise in the variance-swap volatility at every maturity, quoted or not, or its parts by maturity.

    These take far more work than the other risks, so each is worked out alone.
    """

    measure: str = "parallel_vega"

    @property
    def volatility_reach(self) -> float:
        return math.inf

    @property
    def measures(self) -> dict[str, tuple[float, ...] | None]:
        return {self.measure: None if self.measure == "parallel_vega" else self.vega_tenors}

    @cached_property
    def curve_moves(self) -> list[ZeroCurve]:
        return []

    def volatility_moves(self, fitted: FittedModel, time: float, variance: Each) -> list[list[Span]]:
        knots = sorted({*_MATURITIES, *self.volatility_tenors, *self.vega_tenors})
        shares = hats(self.measures[self.measure] or (1.0,), np.array(knots)).T
        return fitted.volatility_rises(knots, shares, time, variance)


class NamedRows:
    """An array with a row for each name. Its columns are paths."""

    __slots__ = ("names", "rows")

    def __init__(self, rows: Floats, names: tuple[str, ...]) -> None:
        self.rows, self.names = rows, names

    @classmethod
    def zeros(cls, names: tuple[str, ...], paths: int) -> "NamedRows":
        return cls(np.zeros((len(names), paths)), names)

    def __getitem__(self, name: str) -> Floats:
        return self.rows[self.names.index(name)]

    def __setitem__(self, name: str, row: Floats | float) -> None:
        self.rows[self.names.index(name)] = row


@lru_cache(maxsize=8)
def _zeros(paths: int) -> Floats:
    zeros = np.zeros(paths)
    zeros.flags.writeable = False
    return zeros


class _Measure:
    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, exposure: "Exposure", owner: type) -> Floats:
        return exposure[self._name]


class Exposure:
    """Arrays over paths. S is the index in points, v the variance and r the short rate."""

    __slots__ = ("_risks", "_sensitivities", "_work_out", "_writeable", "names", "rows")

    value = _Measure()
    delta = _Measure()
    """d/dS, with the other indices following by their betas"""
    vega = _Measure()
    """d/dv"""
    rho = _Measure()
    """d/dr; where the curve is observed, r stands for a parallel shift in this and the Greeks below."""
    gamma = _Measure()
    """d2/dS2"""
    vanna = _Measure()
    """d2/dS dv"""
    vomma = _Measure()
    """d2/dv2"""
    rate_convexity = _Measure()
    """d2/dr2"""
    delta_rho = _Measure()
    """d2/dS dr"""
    vega_rho = _Measure()
    """d2/dv dr"""
    parallel_rho = _Measure()
    """Per unit of all zero rates together."""
    key_rate_rho = _Measure()
    """Per unit of the zero rate at each key rate: shape (key rates, paths)."""
    partial_vega = _Measure()
    """Per unit of the variance-swap volatility at each tenor: shape (tenors, paths)."""
    parallel_vega = _Measure()
    """Per unit of the variance-swap volatility at every maturity together, beyond the last quote too."""
    vega_by_maturity = _Measure()
    """Its parts round each of the view's `vega_tenors`: shape (tenors, paths)."""

    def __init__(self, rows: Floats, names: tuple[str, ...] = GREEKS) -> None:
        """`names` says what each row holds, from the value on. A Greek that it leaves out is zero."""
        self.names, self._writeable, self._risks = names[: len(rows)], rows, Risks()
        self._work_out: Callable[[Risks], Floats] | None = None
        self._sensitivities: dict[Risks, Floats] = {}
        # Strategies share these arrays, so none may write to them.
        self.rows = rows.view()
        self.rows.flags.writeable = False

    def __getitem__(self, measure: str) -> Floats:
        """A Greek, a `dollar_delta`, or one of `Risks.measures`."""
        if measure in self.names:
            return self.rows[self.names.index(measure)]
        if measure in GREEKS or measure.startswith(dollar_delta("")):
            return _zeros(self.rows.shape[1])
        risks = self._risks.including(measure)
        return risks.by_measure(self._worked_out(risks))[measure]

    @classmethod
    def of(cls, value: Floats, **greeks: Floats | float) -> "Exposure":
        rows = np.empty((1 + len(greeks), len(value)))
        for place, row in enumerate((value, *greeks.values())):
            rows[place] = row
        return cls(rows, ("value", *greeks))

    @classmethod
    def total(cls, holdings: Sequence[tuple[Floats, "Exposure"]], paths: int, risks: Risks) -> "Exposure":
        """Of so many units of each."""
        names = tuple(dict.fromkeys([*GREEKS, *(name for _, each in holdings for name in each.names)]))
        total = NamedRows.zeros(names, paths)
        for units, exposure in holdings:
            for name, greek in zip(exposure.names, exposure.rows, strict=True):
                total[name] += units * greek

        def work_out(wanted: Risks) -> Floats:
            nothing = np.zeros((len(wanted.names), paths))
            return sum((units * exposure._worked_out(wanted) for units, exposure in holdings), nothing)

        return cls(total.rows, names).with_risks(risks, work_out)

    def with_risks(self, risks: Risks, work_out: Callable[[Risks], Floats]) -> "Exposure":
        """Itself, with what gives its sensitivities to any of these risks when one is first read."""
        self._risks, self._work_out, self._sensitivities = risks, work_out, {}
        return self

    def valued_at(self, value: Floats) -> "Exposure":
        """The same sensitivities, with another value."""
        return Exposure(np.vstack([value, self.rows[1:]]), self.names).with_risks(
            self._risks, self._worked_out
        )

    def overwrite(self, paths: Ints, other: "Exposure") -> None:
        """For the instrument that owns it: takes these paths from `other`."""
        self._writeable[:, paths] = other.rows

    def _worked_out(self, risks: Risks) -> Floats:
        if self._work_out is None:
            raise AttributeError("this exposure has no Greeks in the term structures")
        if risks not in self._sensitivities:
            self._sensitivities[risks] = self._work_out(risks)
            self._sensitivities[risks].flags.writeable = False
        return self._sensitivities[risks]
