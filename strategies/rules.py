"""How a strategy's targets become trades."""

from collections import deque
from typing import Annotated

import numpy as np

from market_data.base.arrays import Floats, Mask
from market_data.base.settings import Settings, Share, positive, within
from strategies.interface import View


class Limits(Settings):
    """The most, in money, by which the holdings may miss their target between rebalancing dates."""

    delta: Annotated[float, positive()] | None = None
    """Dollar delta."""
    dv01: Annotated[float, positive()] | None = None
    """Per basis point of the whole curve."""
    vega: Annotated[float, positive()] | None = None
    """Per point of volatility."""

    def breached(self, view: View, missing: Floats) -> Mask:
        """`missing` is the target less the holdings."""
        breached = np.zeros(len(view.index), np.bool_)
        for limit, greek, unit in (
            (self.delta, "delta", view.index),
            (self.dv01, "parallel_rho", 1e-4),
            (self.vega, "vega", np.sqrt(view.variance) / 50),
        ):
            if limit:
                exposures = (getattr(own, greek) for own in view.instruments.values())
                breached |= np.abs(unit * sum(map(np.multiply, missing, exposures))) > limit
        return breached


class TradingRules(Settings):
    """Rules that apply to any strategy."""

    hedge_ratio: Annotated[float, within(0, 2)] = 1.0
    """Share of the strategy's target that is held."""
    band: Share = 0.0
    """No trade in an instrument while its holding is within this share of its target."""
    lag: Annotated[int, within(0, 1000)] = 0
    """Market dates between a decision and its trade. Rolls and the opening trade are not delayed."""
    speed: Annotated[float, positive(1)] = 1.0
    """The share of the way to the target that a trade goes. Rolls and the opening trade go all the way."""
    limits: Limits | None = None
    """Also trade on any market date on which one of these is passed."""


class Trader:
    """Applies the rules for one strategy on one chunk. Holdings have shape (instruments, paths)."""

    def __init__(self, rules: TradingRules) -> None:
        self._rules = rules
        self._orders: deque[tuple[int, Floats]] = deque()

    def holdings(
        self,
        step: int,
        held: Floats,
        target: Floats | None,
        due: bool,
        rolled: Mask | None,
        breached: Mask | None = None,
    ) -> Floats | None:
        """What to hold after this date, or None to leave everything as it is.

        `due` is a date of the strategy's calendar. `rolled` marks paths on which something that it
        held was just replaced; they trade to `target` at once. `breached` marks those that
        passed a limit on another date. `target` is given on all three occasions.
        """
        rules, wanted = self._rules, None
        if target is not None and rules.hedge_ratio != 1:
            target = rules.hedge_ratio * target
        if due and target is not None:
            self._orders.append((step + rules.lag if step else 0, target))
        elif breached is not None and target is not None and breached.any():
            self._orders.append((step + rules.lag, np.where(breached, target, np.nan)))
        if self._orders and self._orders[0][0] <= step:
            wanted = self._orders.popleft()[1]
            if rules.limits:
                wanted = np.where(np.isnan(wanted), held, wanted)
        if rolled is not None and target is not None and wanted is not target:
            wanted = np.where(rolled, target, held if wanted is None else wanted)
            # Waiting orders on those paths are in units of a contract that is gone.
            self._orders = deque((when, np.where(rolled, target, order)) for when, order in self._orders)
        if wanted is not None and rules.band:
            wanted = np.where(np.abs(wanted - held) > rules.band * np.abs(wanted), wanted, held)
        if wanted is not None and rules.speed < 1 and step:
            slowly = held + rules.speed * (wanted - held)
            wanted = slowly if rolled is None else np.where(rolled, wanted, slowly)
        return wanted
