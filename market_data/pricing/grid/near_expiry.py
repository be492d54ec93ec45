"""A second table for a claim's last months, round its payoff's kink, where a calm market makes gamma sharp.

A payoff that depends on the fund alone needs no solver: its series moves by the model's own transform.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Mask
from market_data.pricing.grid.axes import MoneynessAxis
from market_data.pricing.grid.claims import Claim, nothing_after
from market_data.pricing.grid.grid import LINEAR, WAVES, Grid
from market_data.pricing.grid.table import Framer, SplineTable, moneyness_knots
from market_data.pricing.options import log_transform

LAST_YEARS = 0.25
_COARSEST = 0.0125
"""A grid with a longer step was chosen for speed, and gets no such table."""
_REACH, _CALM = 0.3, 0.09
"""How far in log moneyness from the kink, and up to what variance, it is read."""


@dataclass(frozen=True)
class NearExpiry:
    table: SplineTable

    def covers(self, time: float, moneyness: Floats, variance: Floats) -> Mask:
        (low, *_, high), top = self.table.splines[0].knots, self.table.splines[1].knots[-1]
        soonest, *_, longest = (root**2 for root in self.table.roots[0])
        in_time = soonest - SAME_TIME < self.table.expiry - time < longest + SAME_TIME
        return (moneyness > low) & (moneyness < high) & (variance < top) & in_time


def near_expiry(grid: Grid, claim: Claim, shortest: float) -> NearExpiry | None:
    """To be read no closer than `shortest` to the last date; None if the claim's own table will do."""
    (end, length), step = claim.periods[-1], grid.moneyness.step
    longest = min(LAST_YEARS, length)
    if claim.slices or step > _COARSEST or shortest > longest / 2 or grid.variance.low >= _CALM:
        return None
    if (payoff := _payoff(grid, claim)) is None:
        return None
    x = grid.moneyness.nodes[1:-1]
    bends = np.abs(np.diff(payoff[0], 2)) * (np.abs(x) < 3)
    if bends.max() < 0.01 * step:
        return None
    kink = float(x[bends.argmax()])
    axis = MoneynessAxis(kink - _REACH, kink + _REACH, step / (8 if shortest > 0.01 else 16), margin=0.7)
    calm = replace(grid.variance, high=min(grid.variance.high, _CALM), offset=0.25 * shortest, size=18)
    fine = replace(grid, moneyness=axis, variance=calm)
    payoff = _payoff(replace(fine, variance=replace(calm, size=2), rate=replace(grid.rate, size=2)), claim)
    assert payoff is not None
    spectrum = fine.spectrum(payoff[0][:, None, None], np.full((1, 1), payoff[1]))
    framer = Framer(fine, shortest, 0.0, moneyness_knots(axis, kink, 0.025))
    count = max(math.ceil((longest**0.3 - shortest**0.3) / 0.03), 3) + 1
    lefts = (np.linspace(shortest**0.3, longest**0.3, count) ** (1 / 0.3)).tolist()
    frames = [
        framer.frame(fine.values(spectrum * _growth(fine, end - left, end), framer.nodes)) for left in lefts
    ]
    roots = tuple(map(math.sqrt, lefts))
    return NearExpiry(SplineTable(framer.splines, (end,), (roots,), (0, len(frames)), np.array(frames), end))


def _payoff(grid: Grid, claim: Claim) -> tuple[Floats, float] | None:
    """By moneyness, and for an empty account; None if it moves with variance or the rate."""
    values, empty = (
        layers[0] for layers in next(claim.settlements(grid))(nothing_after(grid, claim), grid.fitted)
    )
    return (values[:, 0, 0], float(empty[0, 0])) if np.allclose(values, values[:, :1, :1]) else None


def _growth(grid: Grid, start: float, end: float) -> np.ndarray:
    """What multiplies each row of a spectrum from `end` back to `start`, on every node."""
    model, fitted, z = grid.model, grid.fitted, grid.powers[WAVES:]
    level, in_v, in_r = log_transform(model, fitted.scale_spans(start, end), z, end - start, grid.fund)
    level = level + (z - 1) * fitted.shift(start, end)
    by_variance = np.exp(level[:, None] + np.outer(in_v, grid.variance.nodes - model.variance.initial))
    growth = np.ones((len(grid.powers), grid.variance.size, grid.rate.size), np.complex128)
    growth[:LINEAR] = fitted.discount(start, end, grid.rate.nodes)[0]
    by_rate = np.exp(np.outer(in_r, grid.rate.nodes - model.rate.initial))
    np.multiply(by_variance[:, :, None], by_rate[:, None], out=growth[WAVES:])
    return growth
