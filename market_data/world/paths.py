"""What the engine asks of a source of market paths."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from market_data.base.arrays import Floats, Ints


@dataclass(frozen=True, slots=True)
class MarketState:
    """The market on one date. Every array is contiguous float64 with one entry per path."""

    time: float
    """Years since the start."""
    index: Floats
    """Total-return index; it starts at the study's spot."""
    variance: Floats
    rate: Floats
    """Short rate, never negative."""
    money: Floats
    """Money-market account; it starts at 1."""
    date: NDArray[np.datetime64] | None = None
    """The calendar day on each path, for history."""
    zero_yield: Callable[[float], Floats] | None = None
    """Observed continuously compounded zero yield by years to maturity, where a curve is given."""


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
