"""Strategies that match the liability's first-order Greeks."""

from collections.abc import Iterable
from typing import ClassVar

import numpy as np

from market_data.base.arrays import Floats
from market_data.pricing.exposure import Exposure
from strategies.interface import Holdings, Strategy, View


def matching_vega(liability: Exposure, option: Exposure) -> Floats:
    """The options that have the liability's vega: L_v / O_v."""
    return liability.vega / np.maximum(option.vega, 1e-100)


def matching_delta_and_rho(
    liability: Exposure, options: Iterable[tuple[Floats, Exposure]], equity: Exposure, bond: Exposure
) -> tuple[Floats, Floats]:
    """The units of the equity instrument and of the bond that hedge what these option holdings leave."""
    delta, rho = liability.delta, liability.rho
    for units, option in options:
        delta, rho = delta - units * option.delta, rho - units * option.rho
    shares = delta / equity.delta
    return shares, (rho - shares * equity.rho) / bond.rho


class Unhedged(Strategy):
    """Cash alone."""

    instruments = ()

    def target(self, view: View) -> Holdings:
        return {}


class Delta(Strategy):
    """index = L_S. `equity` may name futures or a total-return swap in place of the index."""

    others: ClassVar[tuple[str, ...]] = ()
    """What it holds beside the equity instrument."""

    def __init__(self, equity: str = "index") -> None:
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
        shares, bonds = matching_delta_and_rho(
            view.liability,
            ((units, view.instruments[name]) for name, units in options.items()),
            view.instruments[self.equity],
            view.instruments["bond"],
        )
        return {**options, self.equity: shares, "bond": bonds}


class Augmented(DeltaRho):
    """puts = L_v / O_v, index = L_S - puts O_S and bonds = (L_r - puts O_r) / Z_r."""

    others: ClassVar[tuple[str, ...]] = ("put", "bond")

    def options(self, view: View) -> dict[str, Floats]:
        puts = matching_vega(view.liability, view.instruments["put"])
        return {"put": np.minimum(np.maximum(puts, -view.option_limit), view.option_limit)}
