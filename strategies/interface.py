"""What a strategy is, and what it sees."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from market_data.base.arrays import Floats
from market_data.pricing.exposure import Exposure
from market_data.pricing.models import HestonCIR

Holdings = Mapping[str, Floats | float]
"""Units by instrument name: one number, or an array with an entry per path."""


@dataclass(frozen=True, slots=True)
class View:
    """One date as a strategy sees it. Arrays are read-only, with one entry per path of the chunk.

    It holds nothing from a later date.
    """

    time: float
    """Years since the start."""
    step: float
    """Years between this strategy's rebalancing dates."""
    index: Floats
    variance: Floats
    rate: Floats
    liability: Exposure
    """Value and Greeks of all policies in force, on the strategy's lapse basis and model."""
    instruments: Mapping[str, Exposure]
    """Value and Greeks of one unit of each instrument that the strategy lists."""
    held: Mapping[str, Floats]
    """Units held now; 0 for an instrument that has just been rolled."""
    option_limit: Floats
    """The most units of an option that `hedge.option_limit` allows."""
    model: HestonCIR
    """The parameters behind the Greeks."""
    key_rates: tuple[float, ...] = ()
    """The maturities, in years from now, of each exposure's `key_rate_rho`."""
    volatility_tenors: tuple[float, ...] = ()
    """Those of its `partial_vega`."""


class Strategy(ABC):
    """What to hold. When and how to trade is set apart, in the study.

    Each chunk of paths gets its own copy, so a strategy may keep arrays between dates.
    It must treat each path by itself: a mean over paths would depend on the chunk size.
    """

    instruments: tuple[str, ...] = ("index", "put", "bond")
    """What it may hold, from index, future, bond, put, second_put and variance_swap."""

    @abstractmethod
    def target(self, view: View) -> Holdings:
        """What to hold after this date. Cash makes up the rest.

        Args:
            view: The date's market, the Greeks of the liability and of each instrument, and the holdings.

        Returns:
            Units by instrument name, as one number or an array with an entry per path. Negative is short, and
            an instrument left out is sold.

        Example:
            >>> import backtest
            >>> from strategies import Strategy
            >>> class HalfDelta(Strategy):
            ...     def target(self, view):
            ...         return {"index": 0.5 * view.liability.delta}
            >>> backtest.run("demo.toml", "out", strategies={"half": HalfDelta()}, report=False).strategies
            ['delta', 'full', 'half']
        """
