"""What a strategy is, and what it sees."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np

from market_data.base.arrays import Floats
from market_data.pricing.exposure import Exposure
from market_data.pricing.indices import Indices
from market_data.pricing.models import HestonCIR

Holdings = Mapping[str, Floats | float]
"""Units by instrument name: one number, or an array with an entry per path."""


@dataclass(frozen=True)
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
    on_offer: frozenset[str] = frozenset()
    """The instruments that can be traded today. One held to expiry is offered on its purchase dates."""
    to_expiry: frozenset[str] = frozenset()
    """Those that are held to expiry. Their target is the size of today's new lot."""
    indices: Mapping[str, Floats] = field(default_factory=dict)
    """The levels of the indices beside the main one, by name."""
    vega_tenors: tuple[float, ...] = ()
    """The maturities of each exposure's `vega_by_maturity`."""
    _index_terms: Indices = field(default_factory=Indices, repr=False)
    _work_out: Callable[[str], Any] = field(default=dict[str, Any]().__getitem__, repr=False)

    @cached_property
    def kept(self) -> Exposure:
        """All earlier lots that wait for their expiry, divided by the strategy's `hedge_ratio`."""
        return cast(Exposure, self._work_out("kept"))

    def dollar_delta_by_index(self, exposure: Exposure) -> dict[str, Floats]:
        """The money that an exposure has in each index, with the others held. The main one is "index".

        Args:
            exposure: That of the liability, or of one unit of an instrument.

        Example:
            >>> from strategies import Strategy
            >>> class MainIndexOnly(Strategy):
            ...     def target(self, view):
            ...         return {"index": view.dollar_delta_by_index(view.liability)["index"] / view.index}
        """
        return self._index_terms.dollar_deltas_of(exposure, self.index)

    def option_range(self, name: str) -> tuple[Floats, Floats]:
        """The lowest and the highest target that keep an option's whole holding within `option_limit`.

        Args:
            name: The instrument. If it is held to expiry, its earlier lots count towards the limit.

        Example:
            >>> import numpy as np
            >>> from strategies import Strategy
            >>> class OnePut(Strategy):
            ...     def target(self, view):
            ...         return {"put": np.clip(1.0, *view.option_range("put"))}
        """
        if name not in self.to_expiry:
            return -self.option_limit, self.option_limit
        kept = self._work_out("kept_units")[name]
        return np.minimum(-self.option_limit - kept, 0.0), np.maximum(self.option_limit - kept, 0.0)

    @property
    def pnl(self) -> Floats:
        """The strategy's assets less the booked liability, in money of the date."""
        return np.array(self._work_out("pnl"))

    @property
    def in_force(self) -> Floats:
        """The number of policies."""
        return np.array(self._work_out("in_force"))

    @property
    def account(self) -> Floats:
        """The accounts of all policies in force."""
        return np.array(self._work_out("account"))

    @property
    def moneyness(self) -> Floats:
        """Those accounts over their benefit bases; 0 when no policy is left."""
        return np.asarray(self._work_out("account") / np.maximum(self._work_out("benefit_base"), 1e-300))


class Strategy(ABC):
    """What to hold. When and how to trade is set apart, in the study.

    Each chunk of paths gets its own copy, so a strategy may keep arrays between dates.
    It must treat each path by itself: a mean over paths would depend on the chunk size.
    """

    instruments: tuple[str, ...] = ("index", "put", "bond")
    """What it may hold, from index, future, bond, put, second_put, variance_swap and `[instruments]`."""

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
