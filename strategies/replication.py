"""Strategies that match the liability's first-order Greeks."""

from typing import ClassVar

import numpy as np

from market_data.arrays import Floats
from strategies.interface import Holdings, Strategy, View


class Unhedged(Strategy):
    """Cash alone."""

    instruments = ()

    def target(self, view: View) -> Holdings:
        return {}


class Delta(Strategy):
    """index = L_S. With `equity="future"`, index futures stand in for the index."""

    others: ClassVar[tuple[str, ...]] = ()
    """What it holds beside the equity instrument."""

    def __init__(self, equity: str = "index") -> None:
        if equity not in ("index", "future"):
            raise ValueError(f'equity is "index" or "future", not "{equity}"')
        self.equity = equity
        self.instruments = (equity, *self.others)

    def target(self, view: View) -> Holdings:
        return {self.equity: view.liability.delta / view.instruments[self.equity].delta}


class DeltaRho(Delta):
    """index = L_S and bonds = L_r / Z_r."""

    others: ClassVar[tuple[str, ...]] = ("bond",)

    def options(self, view: View) -> dict[str, Floats]:
        """Units of each option; the index and the bond hedge what these leave."""
        return {}

    def target(self, view: View) -> Holdings:
        options = self.options(view)
        delta, rho = view.liability.delta, view.liability.rho
        for name, units in options.items():
            delta = delta - units * view.instruments[name].delta
            rho = rho - units * view.instruments[name].rho
        equity = view.instruments[self.equity]
        shares = delta / equity.delta
        bonds = (rho - shares * equity.rho) / view.instruments["bond"].rho
        return {**options, self.equity: shares, "bond": bonds}


class Augmented(DeltaRho):
    """puts = L_v / O_v, index = L_S - puts O_S and bonds = (L_r - puts O_r) / Z_r."""

    others: ClassVar[tuple[str, ...]] = ("put", "bond")

    def options(self, view: View) -> dict[str, Floats]:
        puts = view.liability.vega / np.maximum(view.instruments["put"].vega, 1e-100)
        return {"put": np.minimum(np.maximum(puts, -view.option_limit), view.option_limit)}
