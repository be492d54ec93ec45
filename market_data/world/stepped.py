"""Paths that move only on their own dates."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.world.paths import MarketState, SourceFacts


class SteppedPaths(ABC):
    """Between two dates the market stands still, and cash earns the earlier date's short rate."""

    facts: SourceFacts

    @abstractmethod
    def _steps(self, paths: Ints) -> Iterator[MarketState]:
        """The state on each of the source's dates, from time 0. `walk` fills in the money account."""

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
            yield replace(now, time=time, money=np.exp(interest + now.short_rate * (time - now.time)))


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
