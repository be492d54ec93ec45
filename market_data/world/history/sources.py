"""Paths from history: stretches replayed as they happened, or new ones from blocks of it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count
from typing import Literal

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.draws import Risk, uniforms
from market_data.base.errors import InputError
from market_data.files import TableSource
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.fitted import FittedModel
from market_data.pricing.indices import Index
from market_data.pricing.market import MarketState, TermStructures
from market_data.world.history.quality import DataQuality
from market_data.world.history.record import Record, read_record
from market_data.world.history.settings import History
from market_data.world.observed_indices import beta_warnings
from market_data.world.paths import (
    NO_MONEY,
    PathSource,
    SourceFacts,
    SteppedPaths,
    split_short_rate,
    spread,
    until,
)
from market_data.world.variance import LOWEST_VARIANCE
from market_data.world.yields import BILL_YEARS

STEPS_PER_MONTH = 21
"""Paths that cover different months share this grid, since months differ in their trading days."""

STEPS_PER_YEAR = 12 * STEPS_PER_MONTH


@dataclass
class Windows(SteppedPaths):
    """At `times[k]`, path p is on the record's day `rows[p * STEPS_PER_MONTH + k]`."""

    facts: SourceFacts
    record: Record
    spot: float
    times: Floats
    rows: Ints

    def _steps(self, paths: Ints) -> Iterator[MarketState]:
        record, starts = self.record, paths * STEPS_PER_MONTH
        first = self.rows[starts]
        for step, time in enumerate(self.times):
            rows = self.rows[starts + step]
            rate, shift = split_short_rate(record.short_rate[rows])
            yield MarketState(
                time,
                self.spot * (record.index[rows] / record.index[first]),
                record.variance[rows],
                rate,
                NO_MONEY,
                record.days[rows],
                shift,
                record.terms(rows),
                surface=record.surface and record.surface.on(rows),
                indices=_growths(record.indices, first, rows, self.spot),
                funds=_growths(record.funds, first, rows),
            )


def _growths(levels: Mapping[str, Floats], first: Ints, last: Ints, of: float = 1.0) -> dict[str, Floats]:
    """What `of` grows to in each, between these days of the record."""
    return {name: of * (level[last] / level[first]) for name, level in levels.items()}


_NEARNESS = 0.2
"""A block's weight falls by e for this distance, in standard deviations of log variance and of rates."""
_LONG = np.array([10.0])
"""The maturity whose yield also counts, where there is a curve."""


def next_block_chances(record: Record, rows: Ints, steps: int, today: tuple[float, ...]) -> Floats:
    """The chance that block j, of `steps` steps from month j, follows block i. The last row follows today.

    Columns are scaled to equal sums (Sinkhorn), so in the long run every block is used equally often.
    """
    levels = [record.variance, record.rate, *(record.curves.at(_LONG) if record.curves else ())]
    states = np.column_stack([np.append(level, now) for level, now in zip(levels, today, strict=True)])
    states[:, 0] = np.log(np.maximum(states[:, 0], LOWEST_VARIANCE))
    states /= np.maximum(states.std(axis=0), [0.1, 0.005, 0.005][: len(levels)])
    starts, ends = rows[:-steps:STEPS_PER_MONTH], np.append(rows[steps::STEPS_PER_MONTH], -1)
    chances = np.exp(-np.linalg.norm(states[ends, None] - states[starts], axis=2) / _NEARNESS)
    for _ in range(200):
        chances[:-1] /= chances[:-1].sum(axis=0)
        chances /= chances.sum(axis=1, keepdims=True)
    return chances


@dataclass
class Bootstrap(SteppedPaths):
    """Every path starts from `facts.start`. `rows` holds the record's day at each step of the common grid.

    Variance and rates persist, so blocks drawn blindly would join a 0% world to an 8% one overnight.
    Each block is instead likelier to be followed by one that begins near where it ended, and the gap
    that is left in variance, rate, curve and volatilities closes evenly over the new block. That moves
    the curve as it did not move in history, so bond indices, and the funds that hold them, move with it.
    """

    facts: SourceFacts
    record: Record
    spot: float
    rows: Ints
    block_steps: int
    seed: int
    today: FittedModel
    """It gives the opening curve and volatilities."""
    durations: Mapping[str, float]
    """Of the observed indices that have one."""

    def __post_init__(self) -> None:
        long_yield = self._opening_curve(_LONG)[0].tolist() if self.record.curves else []
        chances = next_block_chances(
            self.record, self.rows, self.block_steps, (*self.facts.start, *long_yield)
        )
        # Row i runs from i to i + 1, so that one search draws from a different row for each path.
        self._cumulative = np.arange(len(chances))[:, None] + np.minimum(chances.cumsum(axis=1), 1)

    def _next_blocks(self, blocks: Ints, paths: Ints, number: int) -> Ints:
        draw = uniforms(self.seed, Risk.MARKET, paths, number)[0]
        return np.searchsorted(self._cumulative.ravel(), blocks + draw) % self._cumulative.shape[1]

    def _steps(self, paths: Ints) -> Iterator[MarketState]:
        record, facts = self.record, self.facts
        index, variance, rate = (np.full(len(paths), level) for level in (self.spot, *facts.start))
        indices, funds = (
            dict.fromkeys(record.indices, index),
            dict.fromkeys(record.funds, np.ones(len(paths))),
        )
        blocks, shapes = np.full(len(paths), len(self._cumulative) - 1), self._opening_shapes()
        if record.curves:
            rate += self.today.shift(0.0, BILL_YEARS) / BILL_YEARS
        lowest = facts.rate_range[0] if record.curves is None else -np.inf
        for number in count():
            blocks = self._next_blocks(blocks, paths, number)
            first = self.rows[blocks * STEPS_PER_MONTH]
            opening, ratio, gap = index, variance / record.variance[first], rate - record.short_rate[first]
            shape_gap, rows = shapes - self._shapes(first), first
            bought, sold = self._bond_gaps(shape_gap, gap)
            for step in range(1 if number else 0, self.block_steps + 1):
                before, rows, fade = (
                    rows,
                    self.rows[blocks * STEPS_PER_MONTH + step],
                    1 - step / self.block_steps,
                )
                index = opening * (record.index[rows] / record.index[first])
                if step:
                    extra = (fade + 1 / self.block_steps) * bought - fade * sold
                    indices, funds = self._grown(indices, funds, before, rows, extra)
                    variance = np.clip(record.variance[rows] * ratio**fade, *facts.variance_range)
                    rate = np.clip(record.short_rate[rows] + fade * gap, lowest, facts.rate_range[1])
                time = (number * self.block_steps + step) / STEPS_PER_YEAR
                shapes, (factor, shift) = self._shapes(rows) + fade * shape_gap, split_short_rate(rate)
                terms = self._terms(shapes, variance)
                yield MarketState(
                    time, index, variance, factor, NO_MONEY, None, shift, terms, indices=indices, funds=funds
                )

    def _bond_gaps(self, shape_gap: Floats, rate_gap: Floats) -> tuple[Floats, Floats]:
        """How far the gap lowers the log price of each index's bond: as bought, and as sold a step later."""
        curves, bought = self.record.curves, np.array(list(self.durations.values()))

        def lowered(years: Floats) -> Floats:
            if curves:
                return years[:, None] * ZeroCurve(curves.tenors, shape_gap[: len(curves.tenors)]).at(years)
            return np.outer([self.today.model.rate.bond_terms(each)[1] for each in years.tolist()], rate_gap)

        return lowered(bought), lowered(bought - 1 / STEPS_PER_YEAR)

    def _grown(
        self, indices: dict[str, Floats], funds: dict[str, Floats], before: Ints, rows: Ints, extra: Floats
    ) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """A step later. `extra` is the log return that the closing gap adds to each index's bond."""
        of_index, of_fund = (
            _growths(each, before, rows) for each in (self.record.indices, self.record.funds)
        )
        for name, added in zip(self.durations, np.expm1(extra), strict=True):
            gain = of_index[name] * added
            of_index[name] += gain
            for fund, weights in self.record.fund_weights.items():
                of_fund[fund] += weights[name] * gain
        return (
            {name: level * of_index[name] for name, level in indices.items()},
            {name: price * of_fund[name] for name, price in funds.items()},
        )

    def _shapes(self, rows: Ints) -> Floats:
        """The zero rates on these days, then the logarithms of their volatilities over the model's."""
        record, parts = self.record, [np.empty((0, len(rows)))]
        if record.curves:
            parts.append(np.asarray(record.curves.on(rows).rates))
        if record.volatilities is not None:
            parts.append(np.log(record.volatilities[:, rows] / self._unscaled(record.variance[rows])))
        return np.vstack(parts)

    def _opening_shapes(self) -> Floats:
        record = self.record
        curve = self._opening_curve(np.array(record.curves.tenors if record.curves else ()))
        return np.vstack([curve, np.zeros((len(record.volatility_tenors), 1))])

    def _terms(self, shapes: Floats, variance: Floats) -> TermStructures:
        curves, tenors = self.record.curves, self.record.volatility_tenors
        rates = len(shapes) - len(tenors)
        volatilities = np.exp(shapes[rates:]) * self._unscaled(variance) if tenors else None
        return TermStructures.observed(
            curves and ZeroCurve(curves.tenors, shapes[:rates]), tenors, volatilities
        )

    def _opening_curve(self, tenors: Floats) -> Floats:
        prices = [self.today.discount(0.0, tenor, self.facts.start[1])[0] for tenor in tenors.tolist()]
        return np.asarray(-np.log(prices) / tenors)[:, None]

    def _unscaled(self, variance: Floats) -> Floats:
        return np.array(
            FittedModel(self.today.model).volatilities(self.record.volatility_tenors, 0.0, variance)
        )


_FEWEST_BLOCKS = 12


def history_source(
    history: History, today: FittedModel, spot: float, horizon: float, seed: int,
    indices: Mapping[str, Index] | None = None, funds: Mapping[str, TableSource] | None = None,
) -> PathSource:  # fmt: skip
    """`today` is the pricing model, on the curve that bootstrapped paths start from.

    `indices` are as the study books them, and `funds` are the price files of a book's funds.
    """
    quality, booked = DataQuality(), indices or {}
    years = horizon if history.mode == "single" else math.inf
    record = read_record(history, today.model, years, quality, funds)
    quality.warnings += beta_warnings(history.key("indices"), record.index, record.indices, booked)
    if not (history.vix or history.volatility or history.surface):
        quality.warnings.append(
            "Without market.history.vix, options are priced on realised volatility, so they tend to look "
            "cheaper than they were."
        )
    if history.mode == "single":
        return _single(record, spot, horizon, quality)
    if history.mode == "rolling":
        return _rolling(record, spot, horizon, quality)
    durations = {
        name: index.duration for name, index in booked.items() if index.duration and name in record.indices
    }
    return _bootstrap(record, spot, horizon, quality, today, history.block_months, seed, durations)


def _single(record: Record, spot: float, horizon: float, quality: DataQuality) -> Windows:
    facts = _replay_facts(record, until(record.times, horizon), 1, "history", quality)
    return Windows(facts, record, spot, record.times, np.arange(len(record.times)))


def _rolling(record: Record, spot: float, horizon: float, quality: DataQuality) -> Windows:
    rows, times = _common_rows(record), _common_times(horizon)
    starts = record.days[rows[: max(len(rows) - len(times) + 1, 0) : STEPS_PER_MONTH]]
    if not len(starts):
        raise InputError(
            f"market.history: a window of {horizon:g} years does not fit between {record.days[0]} and "
            f"{record.days[-1]}. Shorten simulation.horizon, or give a longer history"
        )
    quality.notes.append(
        f"Each path is a window of {horizon:g} years with a new contract. Path 0 starts on {starts[0]} and "
        f"each next one a month later, up to path {len(starts) - 1} on {starts[-1]}. A month has "
        f"{STEPS_PER_MONTH} steps, each on the latest close."
    )
    quality.warnings.append(
        f"The {len(starts)} windows overlap: the history holds only {record.times[-1] / horizon:.1f} "
        "separate periods of this length. Sampling errors that take the paths as independent are far too "
        "small."
    )
    facts = _replay_facts(record, until(times, horizon), len(starts), "rolling", quality)
    return Windows(facts, record, spot, times, rows)


def _bootstrap(
    record: Record,
    spot: float,
    horizon: float,
    quality: DataQuality,
    today: FittedModel,
    months: int,
    seed: int,
    durations: Mapping[str, float],
) -> Bootstrap:
    rows = _common_rows(record)
    blocks = (len(rows) - 1) // STEPS_PER_MONTH - months + 1
    if blocks < _FEWEST_BLOCKS:
        raise InputError(
            f"market.history: {record.days[0]} to {record.days[-1]} holds fewer than {_FEWEST_BLOCKS} blocks "
            f"of {months} months. Give a longer history, or lower block_months"
        )
    quality.notes.append(
        f"Paths start from the study's variance and rate, and chain {months}-month blocks drawn from the "
        f"{blocks} that begin a month apart. A block tends to follow one that ended at a like variance and "
        "rate, and the gap left closes over the block. Sampling errors are of the resampling, not of the "
        "history itself."
    )
    if record.curves:
        quality.pricing.append("Every path opens on market.curve or, without one, on the model's own curve.")
    if durations:
        named = ", ".join(f'"{name}"' for name in durations)
        quality.notes.append(
            f"Closing that gap moves the curve, and so changes the return of {named} as it would a bond's of "
            "the same duration."
            + " Funds share in that by their weights over the whole history."
            * bool(record.funds)
        )
    variance, rate = today.model.variance.initial, today.model.rate.initial
    facts = SourceFacts(
        "bootstrap",
        spread(np.append(record.variance, variance)),
        spread(np.append(record.rate, rate)),
        (variance, rate),
        until(_common_times(horizon), horizon),
        None,
        quality.for_replay,
        tuple(quality.warnings),
        record.curve_reach,
        record.volatility_tenors,
        record.fund_estimate,
        indices=tuple(record.indices),
    )
    return Bootstrap(facts, record, spot, rows, months * STEPS_PER_MONTH, seed, today, durations)


def _common_times(horizon: float) -> Floats:
    return np.arange(math.ceil((horizon - SAME_TIME) * STEPS_PER_YEAR) + 1) / STEPS_PER_YEAR


def _common_rows(record: Record) -> Ints:
    """The record's latest day at each step of the common grid."""
    times = np.arange(math.floor((record.times[-1] + SAME_TIME) * STEPS_PER_YEAR) + 1) / STEPS_PER_YEAR
    return np.searchsorted(record.times, times + SAME_TIME) - 1


def _replay_facts(
    record: Record, times: Floats, paths: int, kind: Literal["history", "rolling"], quality: DataQuality
) -> SourceFacts:
    start = float(record.variance[0]), float(record.rate[0])
    notes = (*quality.for_replay, "The opening variance and rate are the history's, not the study's.")
    ranges = spread(record.variance), spread(record.rate)
    return SourceFacts(
        kind,
        *ranges,
        start,
        times,
        paths,
        notes,
        tuple(quality.warnings),
        record.curve_reach,
        record.volatility_tenors,
        record.fund_estimate,
        indices=tuple(record.indices),
    )
