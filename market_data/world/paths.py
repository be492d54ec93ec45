"""What the engine asks of a source of market paths, and a base for those with dates of their own."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.pricing.market import MarketState, TermStructures
from market_data.pricing.pricer import ParallelShift, ShortRate

Schedule = tuple[tuple[float, TermStructures], ...]
"""The term structures at the start and after each shock to them, with the shocks' times."""


@dataclass(frozen=True)
class FundEstimate:
    """How a fund followed the indices before the paths begin."""

    mix: Mapping[str, float]
    """Its weight in each index, with the rest in cash. That of the main index alone is a beta."""
    tracking_error: float
    r_squared: float
    note: str
    """The same as a sentence, with the data that it rests on."""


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
    fund: FundEstimate | None = None
    """Of a single contract's fund, where its prices are observed."""
    indices: tuple[str, ...] = ()
    """The other indices whose prices the source has."""
    schedule: Schedule = ((0.0, TermStructures()),)
    """Of what all paths have in common."""

    @property
    def rho(self) -> ShortRate:
        """The move that rho measures on these paths."""
        return ParallelShift() if self.curve_reach else ShortRate()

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


class SteppedPaths(ABC):
    """Between two dates the market stands still, and cash earns the earlier date's short rate."""

    facts: SourceFacts

    @abstractmethod
    def _steps(self, paths: Ints) -> Iterator[MarketState]:
        """The state on each of the source's dates, from time 0. `walk` adds cash, and dates quotes."""

    def walk(self, times: Floats, paths: Ints) -> Iterator[MarketState]:
        assert self.facts.times is not None
        if len(times) and times[-1] > self.facts.times[-1] + SAME_TIME:
            raise ValueError(f"the paths end after {self.facts.times[-1]:g} years, not {times[-1]:g}")
        steps = self._steps(paths)
        now, coming = next(steps), next(steps, None)
        interest = np.zeros(len(paths))
        for time in map(float, times):
            while coming is not None and coming.time <= time + SAME_TIME:
                interest += now.short_rate * (coming.time - now.time)
                now, coming = coming, next(steps, None)
            money = np.exp(interest + now.short_rate * (time - now.time))
            yield replace(
                now, time=time, money=money, terms=now.terms.quoted_on(time, now.variance, now.rate)
            )


NO_MONEY = np.empty(0)
"""Stands for the money account until `walk` accrues it."""


def until(times: Floats, horizon: float) -> Floats:
    """`times` cut off at `horizon`, which becomes the last of them if they reach it."""
    return (
        times if times[-1] < horizon - SAME_TIME else np.append(times[times < horizon - SAME_TIME], horizon)
    )


def spread(values: Floats) -> tuple[float, float]:
    return float(values.min()), float(values.max())


def split_short_rate(short_rate: Floats) -> tuple[Floats, Floats]:
    """r, which is never negative, and what the short rate is below it."""
    return np.maximum(short_rate, 0), np.minimum(short_rate, 0)
