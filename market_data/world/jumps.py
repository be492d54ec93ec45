"""Jumps along paths."""

import math

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.draws import Risk, normals, poissons, uniforms
from market_data.pricing.models import Jumps


def jump_growth(
    jumps: Jumps, years: float, seed: int, paths: Ints, step: int, beta: float = 1.0
) -> tuple[Floats, float]:
    """The factor by which a step's jumps move a fund with this beta, and the one that offsets their mean."""
    counts = poissons(uniforms(seed, Risk.JUMP, paths, step)[0], jumps.rate * years)
    growth = np.ones(len(paths))
    for number in range(1, int(counts.max()) + 1):
        hit = np.flatnonzero(counts >= number)
        size = jumps.mean + jumps.volatility * normals(uniforms(seed, Risk.JUMP, paths[hit], step, number)[0])
        growth[hit] *= np.maximum(1 + beta * np.expm1(size), 0.0)
    return growth, math.exp(-jumps.rate * beta * jumps.mean_return * years)
