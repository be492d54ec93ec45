"""Carrying a claim across a contract date, where account and base jump and payoffs have kinks."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, TypeVar, cast

import numpy as np
from scipy.sparse import csr_array

from market_data.base.arrays import Floats, Ints
from market_data.pricing.grid.axes import MoneynessAxis

T = TypeVar("T")

_FINENESS = 16


class Sampler:
    """Rules are applied at `moneyness`, much finer than the nodes, and then averaged onto the nodes.

    The average leaves smooth functions as they are to fourth order, yet weighs a kink or a jump
    between two nodes by where it really lies.
    """

    def __init__(self, axis: MoneynessAxis) -> None:
        self._axis = axis
        size = len(axis.nodes)
        position = (np.arange((size + 3) * _FINENESS) + 0.5) / _FINENESS - 2
        self.moneyness: Floats = np.exp(axis.nodes[0] + position * axis.step)
        first = np.floor(position).astype(np.int64) - 1
        spread = _rows(_cubic(position - first) / _FINENESS, first + 3, size + 6)
        self._average = csr_array(spread.T[3:-3])
        self._known: dict[Hashable, Any] = {}

    def remembered(self, key: Hashable, work_out: Callable[[], T]) -> T:
        """For what many dates have in common, in one claim or in those that are solved after it."""
        if (found := self._known.get(key)) is None:
            if len(self._known) > 64:
                self._known.clear()
            found = self._known[key] = work_out()
        return cast(T, found)

    def average(self, amounts: Floats) -> Floats:
        """Amounts at `moneyness`, perhaps for each rate, as values on the nodes."""
        return np.asarray(self._average @ amounts).reshape(len(self._axis.nodes), 1, -1)

    def carrying(self, account: Floats, base: Floats) -> Callable[[Floats], Floats]:
        """What gives base x f(account / base) from layers of f, when empty and on the core.

        Amounts at `moneyness` give it on all nodes, and a single amount at that one state.
        """

        def mapping() -> csr_array:
            read = reading(self._axis, account / base, scale=base)
            return read if len(account) == 1 else self._average @ read

        matrix = self.remembered(account.tobytes() + base.tobytes(), mapping)

        def carried(layers: Floats) -> Floats:
            found = [matrix @ layer.reshape(len(layer), -1) for layer in layers]
            return np.reshape(found[0] if len(found) == 1 else found, (len(layers), -1, *layers.shape[2:]))

        return carried


@lru_cache(maxsize=3)
def sampler_on(axis: MoneynessAxis) -> Sampler:
    return Sampler(axis)


def reading(
    axis: MoneynessAxis, m: Floats, whose: Ints | int = 0, claims: int = 1, scale: Floats | float = 1.0
) -> csr_array:
    """The matrix that gives scale x f(m) from f when empty and on the core.

    With several `claims`, their values come one after another, and `whose` says which each m reads.
    """
    x = axis.nodes[axis.core]
    position = (np.log(np.maximum(m, 1e-300)) - x[0]) / axis.step
    first = np.clip(np.floor(position).astype(np.int64) - 1, 0, len(x) - 4)
    weights = _cubic(position - first)
    # Beyond the core a claim is linear in m.
    beyond = (position < 0) | (position > len(x) - 1)
    near, far = np.exp(x[first[beyond]]), np.exp(x[first[beyond] + 3])
    along = (m[beyond] - near) / (far - near)
    weights[beyond] = np.stack([1 - along, 0 * along, 0 * along, along], axis=1)
    weights[m == 0] = (1, 0, 0, 0)
    weights *= np.reshape(scale, (-1, 1))
    first = np.where(m == 0, 0, first + 1) + np.asarray(whose) * (len(x) + 1)
    return _rows(weights, first, claims * (len(x) + 1))


def _cubic(t: Floats) -> Floats:
    """Lagrange weights at t for nodes 0, 1, 2 and 3."""
    a, b, c = t - 1, t - 2, t - 3
    return np.stack([-a * b * c / 6, t * b * c / 2, -t * a * c / 2, t * a * b / 6], axis=1)


def _rows(weights: Floats, first: Ints, width: int) -> csr_array:
    """A sparse matrix whose rows hold four weights each, from column `first` on."""
    columns = (first[:, None] + np.arange(4)).ravel()
    return csr_array((weights.ravel(), columns, 4 * np.arange(len(first) + 1)), shape=(len(first), width))
