"""Corrections to a strategy's target that depend on the state. `gimmel optimise` fits their weights."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from strategies.interface import Holdings, Strategy, View

AMOUNTS = ("delta", "gamma", "pnl", "account", "vega", "rho")
"""In money: S delta, S^2 gamma, the P&L to date, the accounts, vega / 5 and rho / 10."""
STATES = ("", "*in_the_money", "*time", "*at_the_money", "*volatility", "*out_of_the_money")
"""Each is at most 1 in size, so that no weight runs wild in a state that training seldom met."""
TERMS = tuple(amount + state for state in STATES for amount in AMOUNTS)


class Flexible(Strategy):
    """Holds these instruments only as far as its corrections say."""

    def __init__(self, instruments: Sequence[str] = ("index",)) -> None:
        self.instruments = (instruments,) if isinstance(instruments, str) else tuple(instruments)

    def target(self, view: View) -> Holdings:
        return {}


class Corrected(Strategy):
    """Adds to each instrument a weighted sum of `TERMS`, in units with the risk of that much index."""

    def __init__(self, base: Strategy, corrections: Mapping[str, Mapping[str, float]]) -> None:
        self.base, self.instruments = base, base.instruments
        self._weights = {
            name: np.array([weights.get(term, 0.0) for term in TERMS]).reshape(len(STATES), -1)
            for name, weights in corrections.items()
        }

    def target(self, view: View) -> Holdings:
        from strategies.kernels import correction

        holdings, owed = dict(self.base.target(view)), view.liability
        state = (view.index, view.variance, view.moneyness, view.pnl, view.account)
        greeks, late = (owed.delta, owed.gamma, owed.vega, owed.rho), -math.expm1(-view.time / 5)
        for name in view.on_offer.intersection(self._weights):
            unit = view.instruments[name]
            risks = (unit.delta, unit.vega, unit.rho)
            units = holdings.get(name, 0.0) + correction(self._weights[name], state, greeks, risks, late)
            holdings[name] = np.clip(units, *view.option_range(name)) if "vega" in unit.names else units
        return holdings
