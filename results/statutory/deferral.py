"""Deferral and amortisation of hedge results, in the style of SSAP No. 108. Arrays are (paths, quarters)."""

import math
from dataclasses import dataclass

import numpy as np

from results.analysis.statistics import Floats
from results.effectiveness.rules import Mask

RUN_OFF_YEARS = 5


@dataclass(frozen=True)
class Deferrals:
    """Positive amounts are losses put off, and so an asset. The arrays go on until the balance is zero."""

    deferred: Floats
    amortised: Floats
    """Charged to income, with any write-off."""
    balance: Floats
    """At the quarter's end: the one before, plus deferred, less amortised."""


def offsetting_part(hedge_gain: Floats, reserve_rise: Floats) -> Floats:
    """The hedge's gain as far as it meets a rise in the reserve, or its loss as far as it meets a fall."""
    return np.clip(hedge_gain, np.minimum(reserve_rise, 0), np.maximum(reserve_rise, 0))


def proportion(part: Floats, whole: Floats) -> Floats:
    """The hedged item's share of the whole liability's change in fair value, held between 0 and 1."""
    return np.clip(np.divide(part, whole, out=np.zeros_like(whole), where=whole != 0), 0, 1)


def qualifying(failed: Mask, after_failure: str) -> Mask:
    """The quarters whose results may be deferred."""
    if after_failure == "ignore":
        return np.ones_like(failed)
    return ~failed if after_failure == "suspend" else ~np.logical_or.accumulate(failed, axis=1)


def amortise(
    deferred: Floats,
    years: Floats,
    *,
    pooled: bool = False,
    write_off: Mask | None = None,
    run_off: Mask | None = None,
) -> Deferrals:
    """Runs each quarter's deferral off in a straight line over its `years`, from the next quarter on.

    With `pooled`, a new deferral restarts the clock for the whole balance. A period of 0 defers nothing
    beyond the quarter itself. Where `write_off` is set, the balance is released at once. Where `run_off` is
    first set, what is left of each line runs off within `RUN_OFF_YEARS`.

    >>> amortise(np.array([[6.0, 0.0]]), np.array([[0.75, 0.5]])).balance.round(9)
    array([[6., 4., 2., 0.]])
    """
    paths, quarters = deferred.shape
    lives = np.round(4 * years, 9)
    balance = np.zeros((paths, quarters + math.ceil(lives.max())))
    for quarter in range(quarters):
        ahead, life, new = balance[:, quarter:], lives[:, [quarter]], deferred[:, [quarter]]
        left = np.maximum(life - np.arange(ahead.shape[1]), 0) / np.where(life > 0, life, 1)
        if run_off is not None:
            left = _shortened(left, run_off[:, quarter:])
        if pooled:
            ahead[:] = np.where(new != 0, (ahead[:, :1] + new) * left, ahead)
        else:
            ahead += new * left
        if write_off is not None:
            ahead[write_off[:, quarter]] = 0.0

    length = max(quarters, np.flatnonzero(balance.any(axis=0)).max(initial=-1) + 2)
    balance = balance[:, :length] + 0.0
    deferred = np.pad(deferred, ((0, 0), (0, length - quarters)))
    return Deferrals(deferred, deferred - np.diff(balance, axis=1, prepend=0.0), balance)


def _shortened(left: Floats, run_off: Mask) -> Floats:
    """The share of a deferral that is left each quarter, with no more than `RUN_OFF_YEARS` to go."""
    first = run_off.argmax(axis=1, keepdims=True)
    since = np.arange(left.shape[1]) - first
    most = np.take_along_axis(left, first, axis=1) * np.maximum(1 - since / (4 * RUN_OFF_YEARS), 0)
    return np.where(run_off.any(axis=1, keepdims=True) & (since > 0), np.minimum(left, most), left)
