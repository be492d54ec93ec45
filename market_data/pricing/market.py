"""The market on one date, as every world hands it to the engine: simulated, replayed or read from files."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.pricing.curves import AnyCurve, ZeroCurve
from market_data.pricing.fitted import Each, FittedModel, Span
from market_data.pricing.models import HestonCIR, Rate

if TYPE_CHECKING:
    from market_data.pricing.implied import ImpliedSurface

MAIN = "index"
"""The name of the main index among the others."""


@dataclass(frozen=True)
class CurveQuotes:
    """The yield curve as it was last quoted, and the changes since. With neither, it is the model's own."""

    zero_rates: AnyCurve | None = None
    time: float = 0.0
    rate: Each = 0.0
    """The model's r when the curve was quoted."""
    changes: tuple[tuple[float, ZeroCurve], ...] = ()
    """Each with its date."""
    observed: bool = False
    """Whether each path has a curve of its own on each date."""
    around: "CurveQuotes | None" = None
    """The curve that the paths' own are spread around, if that is not the model's."""
    _shifts: dict[Rate, dict[Hashable, Floats]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )
    """Of an observed curve, which lasts for one date and is asked the same many times."""

    def shifted(self, time: float, change: ZeroCurve) -> "CurveQuotes":
        return replace(self, changes=(*self.changes, (time, change)))


class VolatilityChange(NamedTuple):
    """What is added to the variance-swap volatilities that the model gives at `time`, if v is `variance`."""

    time: float
    variance: float
    tenors: tuple[float, ...]
    changes: tuple[float, ...]


@dataclass(frozen=True)
class VolatilityQuotes:
    """Variance-swap volatilities as they were last quoted, and the changes since; or else the model's own."""

    tenors: tuple[float, ...] = ()
    volatilities: Sequence[Each] = ()
    time: float = 0.0
    variance: Each = 0.0
    """The model's v when they were quoted."""
    changes: tuple[VolatilityChange, ...] = ()
    observed: bool = False
    """Whether each path has volatilities of its own on each date."""
    around: "VolatilityQuotes | None" = None
    """Those that the paths' own are spread around, if not the model's. They hold beyond the last tenor."""
    bump: tuple[Span, ...] = ()
    """Added to the fitted scale, to measure a sensitivity."""
    _scales: dict[HestonCIR, tuple[Span, ...]] = field(default_factory=dict, init=False, compare=False)

    def scales(self, model: HestonCIR) -> tuple[Span, ...]:
        """`FittedModel.scales` for this model to meet the quotes."""
        if not (self.tenors or self.changes):
            return self.bump
        if model not in self._scales:
            self._scales[model] = (*self._fit(model).scales, *self.bump)
        return self._scales[model]

    def _fit(self, model: HestonCIR) -> FittedModel:
        fitted = FittedModel(model)
        if self.observed:
            fitted = fitted.scaled(self.around.scales(model) if self.around else ())
            return fitted.meeting(self.tenors, self.volatilities, self.time, self.variance)
        if self.tenors:
            fitted = fitted.on_volatilities(self.tenors, self.volatilities, self.time, self.variance)
            _check_forward_variance(fitted, "market.volatility", self.time)
        for time, variance, tenors, changes in self.changes:
            if min(np.array(fitted.volatilities(tenors, time, variance)) + changes) <= 0:
                raise InputError("market.shocks: a volatility falls to 0 or below. Give a smaller change.")
            fitted = fitted.with_volatilities_raised(tenors, changes, time, variance)
            _check_forward_variance(fitted, "market.shocks", time)
        return fitted


def _check_forward_variance(fitted: FittedModel, key: str, time: float) -> None:
    scale, span = fitted.lowest_scale()
    if scale < 0:
        jumps = ", once the jumps' variance is taken off" if fitted.model.jumps else ""
        raise InputError(
            f"{key}: the volatilities imply a negative forward variance from {span.start - time:.3g} to "
            f"{span.end - time:.3g} years{jumps}. Volatility squared times tenor must rise with the tenor."
        )


class TermStructures(NamedTuple):
    """The yield curve and the volatilities. Any model can be fitted to them."""

    curve: CurveQuotes = CurveQuotes()
    volatility: VolatilityQuotes = VolatilityQuotes()

    @classmethod
    def observed(
        cls, curve: ZeroCurve | None, tenors: tuple[float, ...] = (), volatilities: Floats | None = None
    ) -> "TermStructures":
        """A curve, and volatilities of shape (tenors, paths), that `quoted_on` has yet to give a date."""
        usual = cls()
        return cls(
            CurveQuotes(curve, observed=True) if curve else usual.curve,
            usual.volatility
            if volatilities is None
            else VolatilityQuotes(tenors, list(volatilities), observed=True),
        )

    def quoted_on(self, time: float, variance: Floats, rate: Floats) -> "TermStructures":
        """With what is observed taken as quoted on this date, when the model's factors stand here."""
        curve, volatility = self
        return TermStructures(
            replace(curve, time=time, rate=rate) if curve.observed else curve,
            replace(volatility, time=time, variance=variance) if volatility.observed else volatility,
        )

    @property
    def common(self) -> "TermStructures":
        """What all paths share. Surfaces are solved on it, and corrected for what is observed."""
        (curve, volatility), usual = self, TermStructures()
        volatility = replace(volatility, bump=()) if volatility.bump else volatility
        return TermStructures(
            (curve.around or usual.curve) if curve.observed else curve,
            (volatility.around or usual.volatility) if volatility.observed else volatility,
        )

    def fit(self, model: HestonCIR, to_volatilities: bool = True) -> FittedModel:
        curve, scales = self.curve, self.volatility.scales(model) if to_volatilities else ()
        if curve.zero_rates is None:
            return FittedModel(model, curve.changes, None, scales)
        curves = ((curve.time, curve.zero_rates), *curve.changes)
        fitted = FittedModel(model, curves, (curve.time, curve.rate), scales)
        return fitted.remembering(curve._shifts.setdefault(model.rate, {})) if curve.observed else fitted


MODEL_TERMS = TermStructures()
"""The curve and the volatilities that the model gives by itself."""


class FactorState(NamedTuple):
    """What a simulation with curves or volatilities of its own needs to go on from a date."""

    curve: Floats
    volatility: Floats
    """Each has shape (factors, paths)."""
    mean_variance: float
    """The v that the model expects for the date."""

    def on(self, paths: Ints) -> "FactorState":
        return self._replace(curve=self.curve.take(paths, 1), volatility=self.volatility.take(paths, 1))


@dataclass(frozen=True, slots=True)
class MarketState:
    """Every array is contiguous float64 with one entry per path."""

    time: float
    """Years since the start."""
    index: Floats
    """Total-return index; it starts at the study's spot."""
    variance: Floats
    rate: Floats
    """r, the model's factor: never negative, and the short rate unless there is a curve."""
    money: Floats
    """Money-market account; it starts at 1."""
    date: NDArray[np.datetime64] | None = None
    """The calendar day on each path, for history."""
    shift: Each = 0.0
    """The short rate less r."""
    terms: TermStructures = MODEL_TERMS
    jump: Floats | None = None
    """The factor by which jumps and shocks moved the index since the date before."""
    indices: Mapping[str, Floats] = field(default_factory=dict)
    """The other total-return indices by name. Each starts at the study's spot."""
    funds: Mapping[str, Floats] = field(default_factory=dict)
    """The policyholders' funds whose prices are observed, from 1. A single contract's has the empty name."""
    factors: FactorState | None = None
    variance_jump: Each = 0.0
    """What the jumps of the index added to v."""
    surface: "ImpliedSurface | None" = None
    """The implied volatilities at which options trade, where those are observed."""

    @property
    def short_rate(self) -> Floats:
        return self.rate + self.shift

    def level(self, name: str) -> Floats:
        """Of any index."""
        return self.index if name == MAIN else self.indices[name]

    def refitted(self, opening: FittedModel) -> FittedModel:
        """The fit on this date of a projection that opens on this one. Only factors move it."""
        return self.terms.fit(opening.model) if self.factors else opening

    def on_curve(self, curve: CurveQuotes) -> "MarketState":
        return replace(self, terms=self.terms._replace(curve=curve))

    def on_volatility(self, volatility: VolatilityQuotes) -> "MarketState":
        return replace(self, terms=self.terms._replace(volatility=volatility))
