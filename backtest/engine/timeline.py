"""The market dates of a run, and where each calendar falls on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from backtest.liability.cohort import Cohort
from backtest.study.schema import Study
from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.errors import InputError
from market_data.instruments.terms import IndexTerms, Terms
from market_data.pricing.market import TermStructures
from market_data.world.paths import Schedule, SourceFacts

MAX_STEPS = 50_000


@dataclass(frozen=True, eq=False)
class Timeline:
    """Market dates in years, from 0 to the horizon. They never depend on the strategies."""

    times: Floats

    @classmethod
    def of(cls, study: Study, cohorts: Sequence[Cohort], facts: SourceFacts, horizon: float) -> "Timeline":
        """The contract dates and the market's own; if nothing fixes those, `[hedge]`'s calendars."""
        calendars = [np.array([date.time for date in cohort.contract.dates()]) for cohort in cohorts]
        if facts.times is not None:
            calendars.append(facts.times)
        elif study.simulation.steps_per_year:
            calendars.append(_regular(study.simulation.steps_per_year, horizon))
        else:
            calendars += [_regular(per_year, horizon) for per_year in study.hedge.calendars]
        times = np.sort(np.concatenate([[0.0], *calendars]))
        times = np.append(times[times < horizon - SAME_TIME], horizon)
        times = times[np.append(True, np.diff(times) > SAME_TIME)]
        if len(times) - 1 > MAX_STEPS:
            raise InputError(
                f"The study has {len(times) - 1:,} market steps, and the limit is {MAX_STEPS:,}. "
                "Lower hedge.rebalances_per_year, simulation.steps_per_year or simulation.horizon."
            )
        return cls(times)

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    @property
    def last(self) -> int:
        return len(self.times) - 1

    @property
    def steps_per_year(self) -> float:
        return self.last / self.horizon

    def nearest(self, wanted: Floats) -> Ints:
        """The number of the market date that is closest to each time."""
        return np.searchsorted((self.times[:-1] + self.times[1:]) / 2 + SAME_TIME, wanted)

    def first_from(self, time: float) -> int:
        """The number of the first market date at or after `time`, or else of the last."""
        return min(int(np.searchsorted(self.times, time - SAME_TIME)), self.last)

    def calendar(self, per_year: int) -> frozenset[int]:
        """The dates before the horizon for this frequency; all of them if it is about the market's."""
        if per_year >= 250 and per_year > 0.97 * self.steps_per_year:
            return frozenset(range(self.last))
        return frozenset(self.nearest(_regular(per_year, self.horizon)).tolist()) - {self.last}

    def rolls(self, terms: Terms) -> dict[int, float]:
        """The dates on which a new contract is offered, with its expiry."""
        if isinstance(terms, IndexTerms):
            return {0: math.inf}
        steps = sorted(self.calendar(terms.per_year))
        expiries = self.times[steps] + terms.tenor
        if terms.hold == "roll":
            expiries = np.maximum(expiries, self.times[[*steps[1:], self.last]])
        else:
            settled = self.times[np.maximum(self.nearest(expiries), np.add(steps, 1))]
            expiries = np.where(expiries < self.horizon, settled, expiries)
        return dict(zip(steps, expiries.tolist(), strict=True))

    def lots(self, terms: Terms) -> int:
        """The most contracts of an instrument that are alive at once."""
        if terms.hold == "roll":
            return 1
        steps, expiries = zip(*self.rolls(terms).items(), strict=True)
        expired = np.searchsorted(expiries, self.times[list(steps)] + SAME_TIME)
        return int((np.arange(1, len(steps) + 1) - expired).max())

    def months(self) -> dict[int, int]:
        """The date that closes each month, and the month's number; the last one may be short."""
        numbers = np.arange(math.ceil(12 * self.horizon - 1e-6) + 1)
        steps = self.nearest(numbers / 12)
        closest_last = np.argsort(-np.abs(self.times[steps] - numbers / 12), kind="stable")
        closing = dict(zip(steps[closest_last].tolist(), numbers[closest_last].tolist(), strict=True))
        return dict(sorted(closing.items()))

    def quarters(self) -> list[int]:
        """The dates of the opening and of each quarter's end, as far as the market has them."""
        months = self.months()
        return [step for step, month in months.items() if month % 3 == 0 or month == max(months.values())]

    def in_force(self, schedule: Schedule) -> dict[TermStructures, tuple[float, float]]:
        """The first and the last time at which each of these term structures is read.

        A shock comes on a market date. The attribution then reads those before it, the new curve on the old
        volatilities, and the new ones.
        """
        by_date = {float(self.times[max(self.first_from(at), 1)]): terms for at, terms in schedule[1:]}
        spans, start, earlier = {}, 0.0, schedule[0][1]
        for time, terms in by_date.items():
            spans[earlier] = (start, time)
            spans.setdefault(terms._replace(volatility=earlier.volatility), (time, time))
            start, earlier = time, terms
        return spans | {earlier: (start, self.horizon)}

    def least_time_to(self, dates: Sequence[float]) -> float:
        """The shortest wait from a market date to the next of `dates`."""
        ends = np.asarray(dates)
        before = np.searchsorted(self.times, ends - SAME_TIME) - 1
        return float(np.min(ends - self.times[before]))


def _regular(per_year: int, horizon: float) -> Floats:
    return np.arange(math.ceil(horizon * per_year - 1e-6)) / per_year
