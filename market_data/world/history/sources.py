"""The path source that a `[market.history]` section asks for."""

import math
from typing import Literal

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.errors import InputError
from market_data.pricing.fitted import FittedModel
from market_data.world.history.bootstrap import Bootstrap
from market_data.world.history.quality import DataQuality
from market_data.world.history.record import Record, read_record
from market_data.world.history.settings import History
from market_data.world.history.windows import STEPS_PER_MONTH, STEPS_PER_YEAR, Windows
from market_data.world.paths import PathSource, SourceFacts
from market_data.world.stepped import spread, until

_FEWEST_BLOCKS = 12


def history_source(
    history: History, today: FittedModel, spot: float, horizon: float, seed: int
) -> PathSource:
    """`today` is the pricing model, on the curve that bootstrapped paths start from."""
    quality = DataQuality()
    record = read_record(history, today.model, horizon if history.mode == "single" else math.inf, quality)
    if not (history.vix or history.volatility):
        quality.warnings.append(
            "Without market.history.vix, options are priced on realised volatility, so they tend to look "
            "cheaper than they were."
        )
    if history.mode == "single":
        return _single(record, spot, horizon, quality)
    if history.mode == "rolling":
        return _rolling(record, spot, horizon, quality)
    return _bootstrap(record, spot, horizon, quality, today, history.block_months, seed)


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
    )
    return Bootstrap(facts, record, spot, rows, months * STEPS_PER_MONTH, seed, today)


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
    )
