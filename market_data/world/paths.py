"""What the engine asks of a source of market paths."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from market_data.base.arrays import Floats, Ints
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.fitted import LOWEST_SCALE, Each, FittedModel
from market_data.pricing.models import HestonCIR


@dataclass(frozen=True, eq=False)
class Quotes:
    """The yield curve and the variance-swap volatilities that are observed on a date, on each path."""

    curve: ZeroCurve | None = None
    tenors: tuple[float, ...] = ()
    volatilities: Floats | None = None
    """Shape (tenors, paths)."""
    fits: dict[object, FittedModel] = field(default_factory=dict)
    """Kept for their users, who ask many times on a date."""

    def fit(self, model: HestonCIR, time: float, variance: Floats | None, rate: Floats) -> FittedModel:
        """The model on these quotes; without a `variance`, on the curve alone."""
        fitted = FittedModel(model).on_curve(self.curve, time, rate) if self.curve else FittedModel(model)
        if self.volatilities is None or variance is None:
            return fitted
        scales = fitted.on_volatilities(self.tenors, list(self.volatilities), time, variance).scales
        floored = (span._replace(size=np.maximum(span.size, LOWEST_SCALE - 1)) for span in scales)
        return replace(fitted, scales=tuple(floored))


@dataclass(frozen=True, slots=True)
class MarketState:
    """The market on one date. Every array is contiguous float64 with one entry per path."""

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
    quotes: Quotes | FittedModel | None = None
    """The observed term structures. A state that only serves to revalue may give a fit in their place."""
    regime: int = 0
    """How many shocks to the curve or to volatilities have come."""
    jump: Floats | None = None
    """The factor by which jumps and shocks moved the index since the date before."""
    fund: Floats | None = None
    """The policyholders' fund, from 1, where its prices are observed."""

    @property
    def short_rate(self) -> Floats:
        return self.rate + self.shift


@dataclass(frozen=True)
class SourceFacts:
    """What a source can supply, and what a reader of the results should know about it."""

    kind: Literal["simulated", "history", "rolling", "bootstrap", "scenarios"]
    variance_range: tuple[float, float]
    """Lowest and highest variance that the valuation grid must cover."""
    rate_range: tuple[float, float]
    start: tuple[float, float]
    """Variance and rate at time 0, on the first path."""
    times: Floats | None = None
    """The times, from 0, at which the market moves; None if it can be sampled at any time."""
    paths: int | None = None
    """How many paths there are; None if there is no end to them."""
    notes: tuple[str, ...] = ()
    """Sentences for the report: which prices are observed, which modelled, what was filled."""
    warnings: tuple[str, ...] = ()
    curve_reach: float | None = None
    """Where the curve is observed, the longest maturity that every date quotes."""
    volatility_tenors: tuple[float, ...] = ()
    """Those of the observed volatilities, where they give a term structure."""
    fund: tuple[float, float] | None = None
    """The beta and tracking error of an observed fund, as estimated before the paths begin."""

    def covered(self, horizon: float) -> float:
        """As much of the horizon as there are data for."""
        return horizon if self.times is None else min(horizon, float(self.times[-1]))


class PathSource(Protocol):
    """Market paths, numbered from 0. Picklable, and safe to walk from several threads."""

    @property
    def facts(self) -> SourceFacts: ...

    def walk(self, times: Floats, paths: Ints) -> Iterator[MarketState]:
        """The state at each of `times` (rising from 0), as of that time and never later.

        A path's values depend on its number alone, not on which others are asked for.
        """
        ...
