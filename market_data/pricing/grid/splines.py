"""Cubic splines on uneven knots, in the form that the look-up kernel reads."""

from typing import NamedTuple

import numpy as np

from market_data.base.arrays import Floats, Ints


class Spline(NamedTuple):
    """The B-splines of one axis. Cell i carries numbers i to i + 3."""

    knots: Floats
    pieces: Floats
    """Flat (cell, power, spline): each spline's cubic in the distance from the cell's left knot."""
    first_guess: Ints
    """The cell at the start of each of many even buckets in the square root of the level."""
    buckets_per_root: float


def spline_on(knots: Floats) -> Spline:
    cells = np.arange(len(knots) - 1)
    padded = np.concatenate([knots[:1].repeat(3), knots, knots[-1:].repeat(3)])
    # The Cox-de Boor recursion, carried out on polynomial coefficients for all cells at once.
    pieces = np.zeros((len(cells), 4, 4))
    pieces[:, 0, 0] = 1.0
    for degree in (1, 2, 3):
        lower, pieces = pieces, np.zeros_like(pieces)
        for j in range(degree):
            left, right = padded[cells + 4 + j - degree], padded[cells + 4 + j]
            term = lower[:, :, j] / (right - left)[:, None]
            raised = np.roll(term, 1, axis=1)
            pieces[:, :, j] += (right - knots[:-1])[:, None] * term - raised
            pieces[:, :, j + 1] += (knots[:-1] - left)[:, None] * term + raised
    buckets = 24 * len(cells)
    per_root = buckets / float(np.sqrt(knots[-1]))
    starts = (np.arange(buckets + 1) / per_root) ** 2 * (1 - 1e-12)
    return Spline(knots, pieces.ravel(), _cells(knots, starts), per_root)


def fitting(spline: Spline, points: Floats) -> Floats:
    """The matrix from values at `points`, two more than the knots, to the spline through them."""
    cells = _cells(spline.knots, points)
    powers = (points - spline.knots[cells])[:, None] ** np.arange(4)
    design = np.zeros((len(points), len(points)))
    local = np.einsum("np,npj->nj", powers, spline.pieces.reshape(-1, 4, 4)[cells])
    np.put_along_axis(design, cells[:, None] + np.arange(4), local, axis=1)
    inverse = np.linalg.inv(design)
    return np.where(np.abs(inverse) < 1e-30, 0.0, inverse)


def _cells(knots: Floats, points: Floats) -> Ints:
    return np.clip(np.searchsorted(knots, points, side="right") - 1, 0, len(knots) - 2).astype(np.int64)
