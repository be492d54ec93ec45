"""How a strategy's targets become trades."""

from collections import deque
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from market_data.base.arrays import Floats, Mask
from market_data.base.settings import Settings, Share, positive, within
from strategies.interface import View


class Limits(Settings):
    """The most, in money, by which the holdings may miss their target."""

    delta: Annotated[float, positive()] | None = None
    """Dollar delta: in the market as a whole, and in each index."""
    dv01: Annotated[float, positive()] | None = None
    """Per basis point of the whole curve."""
    vega: Annotated[float, positive()] | None = None
    """Per point of today's volatility, the root of v."""
    parallel_vega: Annotated[float, positive()] | None = None
    """Per point of implied volatility at every maturity."""

    def breached(self, view: View, missing: Floats) -> Mask:
        """`missing` is the target less the holdings."""
        breached = np.zeros(len(view.index), np.bool_)
        for limit, greek, unit in (
            (self.delta, "delta", view.index),
            (self.dv01, "parallel_rho", 1e-4),
            (self.vega, "vega", np.sqrt(view.variance) / 50),
            (self.parallel_vega, "parallel_vega", 0.01),
        ):
            if limit:
                exposures = (exposure[greek] for exposure in view.instruments.values())
                breached |= np.abs(unit * sum(map(np.multiply, missing, exposures))) > limit
        if self.delta and view.indices:
            by_index = [list(view.dollar_delta_by_index(unit).values()) for unit in view.instruments.values()]
            breached |= (np.abs(sum(map(np.multiply, missing, by_index))) > self.delta).any(axis=0)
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
    """On any market date on which one of these is passed, trade to the target, whatever the band or speed."""


class _Order(NamedTuple):
    step: int
    units: Floats
    """NaN on paths that do not trade."""
    in_full: Mask | bool
    """Where a limit is at stake, so that neither band nor speed holds the trade back."""


class Trader:
    """Applies the rules for one strategy on one chunk. Holdings have shape (instruments, paths)."""

    def __init__(self, rules: TradingRules) -> None:
        self._rules = rules
        self._orders: deque[_Order] = deque()

    def holdings(
        self,
        step: int,
        held: Floats,
        target: Floats | None,
        due: bool,
        rolled: Mask | None,
        breached: Callable[[Floats], Mask] | None = None,
    ) -> Floats | None:
        """What to hold after this date, or None to leave everything as it is.

        `due` is a date of the strategy's calendar. `rolled` marks paths on which something that it
        held was just replaced; they trade to `target` at once. `breached` says on which paths some
        holdings would be outside a limit today. `target` is given on all three occasions.
        """
        rules, wanted = self._rules, None
        if target is not None and rules.hedge_ratio != 1:
            target = rules.hedge_ratio * target
        if due and target is not None:
            in_full = breached(self._eased(target, held, step > 0)) if breached else False
            self._orders.append(_Order(step + rules.lag if step else 0, target, in_full))
        elif rules.limits and breached and target is not None and (outside := breached(held)).any():
            self._orders.append(_Order(step + rules.lag, np.where(outside, target, np.nan), outside))
        if self._orders and self._orders[0].step <= step:
            _, units, in_full = self._orders.popleft()
            if rules.limits:
                units = np.where(np.isnan(units), held, units)
            wanted = _either(in_full, units, self._eased(units, held, step > 0))
        if rolled is not None and target is not None and wanted is not target:
            at_once = self._eased(target, held, slowly=False)
            at_once = _either(breached(at_once) if breached else False, target, at_once)
            wanted = np.where(rolled, at_once, held if wanted is None else wanted)
            # Waiting orders on those paths are in units of a contract that is gone.
            self._orders = deque(
                order._replace(units=np.where(rolled, target, order.units)) for order in self._orders
            )
        return wanted

    def _eased(self, target: Floats, held: Floats, slowly: bool) -> Floats:
        """As far towards the target as the band and the speed let a trade go."""
        band, speed = self._rules.band, self._rules.speed
        if band:
            target = np.where(np.abs(target - held) > band * np.abs(target), target, held)
        return held + speed * (target - held) if slowly and speed < 1 else target


def _either(paths: Mask | bool, there: Floats, elsewhere: Floats) -> Floats:
    return elsewhere if paths is False or there is elsewhere else np.where(paths, there, elsewhere)
