"""Matrix exponentials for all the powers of a grid at once, kept for the claims that share them."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import lru_cache
from threading import Lock

import numpy as np

from market_data.base.arrays import Complexes

MOST_BYTES = 2e8
_LONGEST_STEP = 1 / 1500
"""In years. Longer times are reached by squaring, which gives a table's halved steps on the way."""
_GAMMA, _DEGREE = 0.25, 5
_IN_CACHE = 2**17
"""Bytes of matrices that go through all the squarings together."""

_kept: OrderedDict[tuple[Hashable, float], Complexes] = OrderedDict()
_keeping = Lock()


def exponentials(name: Hashable, years: float, generators: Callable[[], Complexes]) -> Complexes:
    """exp(years A) for each A of `generators`, which `name` stands for. Longer times may have fewer."""
    with _lock_of(name):
        if (found := _recall(name, years)) is None:
            found = _work_out(generators(), years, _recall(name, years / 2))
            with _keeping:
                _kept[name, years] = found
                while len(_kept) > 1 and sum(each.nbytes for each in _kept.values()) > MOST_BYTES:
                    _kept.popitem(last=False)
    return found


def forget() -> None:
    with _keeping:
        _kept.clear()


def _recall(name: Hashable, years: float) -> Complexes | None:
    with _keeping:
        if (name, years) in _kept:
            _kept.move_to_end((name, years))
        return _kept.get((name, years))


@lru_cache(maxsize=256)
def _lock_of(name: Hashable) -> Lock:
    """Without it, threads that start on one grid together would each work out the same matrices."""
    return Lock()


def _work_out(generators: Complexes, years: float, half: Complexes | None) -> Complexes:
    """The same bits with and without `half`, so that no result depends on what was solved before."""
    halvings = 0
    while years > _LONGEST_STEP * 2**halvings:
        halvings += 1
    if half is not None and halvings and len(half) >= len(generators):
        return _squared(half[: len(generators)])
    found, size = np.empty_like(generators), max(_IN_CACHE // generators[0].nbytes, 1)
    for first in range(0, len(found), size):
        block = _one_step(years / 2**halvings * generators[first : first + size])
        for _ in range(halvings):
            block = _squared(block)
        found[first : first + size] = block
    return found


def _weights() -> list[float]:
    """Of the powers of 1 / (1 - gamma x), whose sum then has the exponential's first derivatives."""
    rising = [
        [math.perm(power + order - 1, order) for power in range(1, _DEGREE + 1)] for order in range(_DEGREE)
    ]
    return list(np.linalg.solve(rising, _GAMMA ** -np.arange(_DEGREE)))


_WEIGHTS = _weights()


def _one_step(matrices: Complexes) -> Complexes:
    """To fourth order. It damps the stiff modes, for which an exact method would need far shorter steps."""
    inverse = np.linalg.inv(np.eye(matrices.shape[-1]) - _GAMMA * matrices)
    square, (a, b, c, d, e) = inverse @ inverse, _WEIGHTS
    return np.asarray(a * inverse + b * square + square @ (c * inverse + d * square + e * (square @ inverse)))


def _squared(matrices: Complexes) -> Complexes:
    square = matrices @ matrices
    # What has died out would go on as subnormal numbers, which are very slow. This rounds it to 0.
    parts = square.view(np.float64)
    parts += 1e-40
    parts -= 1e-40
    return square
