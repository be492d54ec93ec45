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
    liability: Exposure, options: Iterable[tuple[Floats, Exposure]], equity: Exposure, bond: Exposure,
    more_delta: Floats | None = None,
) -> tuple[Floats, Floats]:  # fmt: skip
    """The units of the equity instrument and of the bond that hedge what these option holdings leave."""
    delta, rho = liability.delta if more_delta is None else liability.delta + more_delta, liability.rho
    for units, option in options:
        delta, rho = delta - units * option.delta, rho - units * option.rho
    shares = delta / equity.delta
    return shares, (rho - shares * equity.rho) / bond.rho


def correlated_delta(view: View, vega: Floats) -> Floats:
    """The delta that this much vega has, as variance moves with the index: rho sigma vega / S."""
    heston = view.model.variance
    return heston.rho * heston.sigma * vega / view.index


class Unhedged(Strategy):
    """Cash alone."""

    instruments = ()

    def target(self, view: View) -> Holdings:
        return {}


class Delta(Strategy):
    """index = L_S. `equity` may name futures or a total-return swap in place of the index.

    With `correlation` 1, it also hedges the part of any open vega that moves with the index.
    """

    correlation = 0.0
    others: ClassVar[tuple[str, ...]] = ()
    """What it holds beside the equity instrument."""

    def __init__(self, equity: str = "index", correlation: float = 0.0) -> None:
        if not 0 <= correlation <= 2:
            raise ValueError("correlation lies from 0 to 2")
        self.equity, self.correlation = equity, correlation
        self.instruments = (equity, *self.others)

    def target(self, view: View) -> Holdings:
        delta = view.liability.delta
        if self.correlation:
            delta = delta + self.correlation * correlated_delta(view, view.liability.vega)
        return {self.equity: delta / view.instruments[self.equity].delta}


class DeltaRho(Delta):
    """index = L_S and bonds = L_r / Z_r."""

    others: ClassVar[tuple[str, ...]] = ("bond",)

    def options(self, view: View) -> dict[str, Floats]:
        """Units of each option; the index and the bond hedge what these leave."""
        return {}

    def target(self, view: View) -> Holdings:
        options = self.options(view)
        held, more_delta = [(units, view.instruments[name]) for name, units in options.items()], None
        if self.correlation:
            open_vega = view.liability.vega - sum(units * option.vega for units, option in held)
            more_delta = self.correlation * correlated_delta(view, open_vega)
        shares, bonds = matching_delta_and_rho(
            view.liability, held, view.instruments[self.equity], view.instruments["bond"], more_delta
        )
        return {**options, self.equity: shares, "bond": bonds}


class Augmented(DeltaRho):
    """puts = L_v / O_v, index = L_S - puts O_S and bonds = (L_r - puts O_r) / Z_r."""

    others: ClassVar[tuple[str, ...]] = ("put", "bond")

    def options(self, view: View) -> dict[str, Floats]:
        puts = matching_vega(view.liability, view.instruments["put"])
        return {"put": np.minimum(np.maximum(puts, -view.option_limit), view.option_limit)}
