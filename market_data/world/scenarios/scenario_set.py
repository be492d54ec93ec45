"""Scenarios as either layout gives them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.pricing.curves import ZeroCurve
from market_data.world.yields import BILL_YEARS, QUOTED_AS, Quoting, zero_curve


@dataclass(frozen=True)
class Yields:
    """Each scenario's curve on each date."""

    tenors: Floats
    quotes: Floats
    """Shape (times, tenors, scenarios)."""
    quoting: Quoting

    def curve(self, step: int, paths: Ints | slice = slice(None)) -> ZeroCurve:
        return zero_curve(self.tenors, self.quotes[step][:, paths], self.quoting)

    def short_rates(self, name: str) -> Floats:
        """The three-month zero rates, (times, scenarios). It refuses yields that no bond prices fit."""
        rates = []
        for step in range(len(self.quotes)):
            curve = self.curve(step)
            if (broken := np.isnan(curve.rates).any(axis=0)).any():
                raise InputError(
                    f"{name}: no bond prices fit the par yields of path {broken.argmax()} on date {step}, "
                    "both counted from 0. Correct them, or check market.scenarios.curve_quoting"
                )
            rates.append(curve.at(np.array([BILL_YEARS]))[0])
        return np.array(rates)

    @property
    def note(self) -> str:
        return (
            "The liability and all instruments are valued on each date's curve, from "
            f"{QUOTED_AS[self.quoting]} at {', '.join(f'{tenor:.3g}' for tenor in self.tenors)} years. Rho "
            "is that of a parallel shift."
        )


@dataclass(frozen=True)
class ScenarioSet:
    """Arrays of shape (times, scenarios), from time 0."""

    times: Floats
    index: Floats
    """Total return, from 1."""
    rate: Floats
    """It may be negative."""
    variance: Floats | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    yields: Yields | None = None
    indices: Mapping[str, Floats] = field(default_factory=dict)
    """The other indices' total returns, from 1."""


def in_other_form(returns: Floats, years: float) -> bool:
    """Whether log returns, (periods, scenarios), come from wealth taken for factors, or the reverse.

    Factors taken for wealth give returns that undo each other, with a correlation of -0.5. Wealth taken
    for factors gives returns that repeat each other, and grow past any fund's.
    """
    if len(returns) < 6 or returns.size < 60:
        return False
    spread, clear = returns - returns.mean(), 3 / np.sqrt(returns.size)
    together = np.mean(spread[1:] * spread[:-1]) / max(float(spread.var()), 1e-12)
    large = np.abs(returns).sum(axis=0).mean() / years > 0.15
    return bool(together < -max(0.3, clear) or (together > 0.6 and large))
