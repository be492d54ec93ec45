"""Carrying a claim across a contract date, where account and base jump and payoffs have kinks."""

import numpy as np
from scipy.sparse import csr_array

from market_data.base.arrays import Floats, Ints
from market_data.pricing.grid.axes import MoneynessAxis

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
        self._maps: dict[bytes, csr_array] = {}

    def average(self, amounts: Floats) -> Floats:
        """Amounts at `moneyness`, as a column over the nodes."""
        return np.asarray(self._average @ amounts)[:, None, None]

    def carried(self, values: Floats, account: Floats, base: Floats) -> Floats:
        """On all nodes, base x f(account / base); `values` has f when empty and on the core."""
        key = account.tobytes() + base.tobytes()
        if key not in self._maps:
            if len(self._maps) > 8:
                self._maps.clear()
            self._maps[key] = self._average @ self._reading(account / base, base)
        return np.asarray(self._maps[key] @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def _reading(self, m: Floats, scale: Floats) -> csr_array:
        x = self._axis.nodes[self._axis.core]
        position = (np.log(np.maximum(m, 1e-300)) - x[0]) / self._axis.step
        first = np.clip(np.floor(position).astype(np.int64) - 1, 0, len(x) - 4)
        weights = _cubic(position - first)
        # Beyond the core a claim is linear in m.
        beyond = (position < 0) | (position > len(x) - 1)
        near, far = np.exp(x[first[beyond]]), np.exp(x[first[beyond] + 3])
        along = (m[beyond] - near) / (far - near)
        weights[beyond] = np.stack([1 - along, 0 * along, 0 * along, along], axis=1)
        weights[m == 0] = (1, 0, 0, 0)
        return _rows(weights * scale[:, None], np.where(m == 0, 0, first + 1), len(x) + 1)


def _cubic(t: Floats) -> Floats:
    """Lagrange weights at t for nodes 0, 1, 2 and 3."""
    a, b, c = t - 1, t - 2, t - 3
    return np.stack([-a * b * c / 6, t * b * c / 2, -t * a * c / 2, t * a * b / 6], axis=1)


def _rows(weights: Floats, first: Ints, width: int) -> csr_array:
    """A sparse matrix whose rows hold four weights each, from column `first` on."""
    columns = (first[:, None] + np.arange(4)).ravel()
    return csr_array((weights.ravel(), columns, 4 * np.arange(len(first) + 1)), shape=(len(first), width))
