"""Corrections to a strategy's target that depend on the state. `gimmel optimise` fits their weights."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.compiled import kernel
from market_data.pricing.exposure import VEGA
from strategies.interface import Holdings, Strategy, View

AMOUNTS = ("delta", "gamma", "pnl", "account", "vega", "rho")
"""In money: S delta, S^2 gamma, the P&L to date, the accounts, vega / 5 and rho / 10."""
STATES = ("", "*moneyness", "*time", "*moneyness2", "*volatility", "*moneyness3")
"""Each is about 1 in size: x = 4 (m - 1) / (m + 1), 1 - exp(-t / 5), x^2, 5 sqrt(v) - 1 and x^3."""
TERMS = tuple(amount + state for state in STATES for amount in AMOUNTS)


class Flexible(Strategy):
    """Holds these instruments only as far as its corrections say."""

    def __init__(self, instruments: Sequence[str] = ("index",)) -> None:
        self.instruments = (instruments,) if isinstance(instruments, str) else tuple(instruments)

    def target(self, view: View) -> Holdings:
        return {}


class Corrected(Strategy):
    """Adds to each instrument a weighted sum of `TERMS`, in units of as much risk as that much
    of the index.
    """

    def __init__(self, base: Strategy, corrections: Mapping[str, Mapping[str, float]]) -> None:
        self.base, self.instruments = base, base.instruments
        self._weights = {
            name: np.array([own.get(term, 0.0) for term in TERMS]).reshape(len(STATES), -1)
            for name, own in corrections.items()
        }

    def target(self, view: View) -> Holdings:
        holdings, owed = dict(self.base.target(view)), view.liability
        state = (view.index, view.variance, view.moneyness, view.pnl, view.account)
        greeks, late = (owed.delta, owed.gamma, owed.vega, owed.rho), -math.expm1(-view.time / 5)
        for name in view.on_offer.intersection(self._weights):
            unit = view.instruments[name]
            risks = (unit.delta, unit.vega, unit.rho)
            units = holdings.get(name, 0.0) + _correction(self._weights[name], state, greeks, risks, late)
            holdings[name] = (
                np.clip(units, -view.option_limit, view.option_limit) if VEGA in unit.layout else units
            )
        return holdings


@kernel
def _correction(
    weights: Floats,
    state: tuple[Floats, ...],
    greeks: tuple[Floats, ...],
    risks: tuple[Floats, ...],
    late: float,
) -> Floats:
    index, variance, moneyness, pnl, account = state
    delta, gamma, vega, rho = greeks
    w, units = weights, np.empty(len(index))
    for i in range(len(index)):
        x, volatility = 4 * (moneyness[i] - 1) / (moneyness[i] + 1), 5 * math.sqrt(variance[i]) - 1
        x = min(max(x, -1.5), 1.5)
        # A bound on the P&L keeps a wrong weight from feeding on its own losses.
        bound = account[i] + abs(delta[i]) * index[i]
        gain = min(max(pnl[i], -bound), bound)
        amounts = (delta[i] * index[i], gamma[i] * index[i] ** 2, gain, account[i], vega[i] / 5, rho[i] / 10)
        total = 0.0
        for k in range(6):
            weight = (
                w[0, k] + x * (w[1, k] + x * (w[3, k] + x * w[5, k])) + late * w[2, k] + volatility * w[4, k]
            )
            total += weight * amounts[k]
        size = math.sqrt((risks[0][i] * index[i]) ** 2 + (risks[1][i] / 5) ** 2 + (risks[2][i] / 10) ** 2)
        units[i] = total / (size + 1e-12)
    return units
