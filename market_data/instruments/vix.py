"""Futures and options on the VIX: the 30-day variance-swap volatility, in points.

On a quoted surface, the model's VIX at expiry is multiplied by as much as gives it the surface's forward
variance. So a contract settles at the surface's own VIX, and the volatility of the VIX is the model's.
"""

from functools import partial
from typing import Any, TypeVar

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Mask
from market_data.instruments.base import Instrument, Marks, by_bumping, discounting_greeks
from market_data.instruments.terms import VixFutureTerms, VixOptionTerms, VixTerms
from market_data.pricing.exposure import Exposure, Move
from market_data.pricing.fitted import LOWEST_SCALE, Each
from market_data.pricing.implied import ImpliedSurface
from market_data.pricing.market import MarketState
from market_data.pricing.vix import vix_calls
from market_data.world.history.settings import VIX_YEARS

T = TypeVar("T", bound=VixTerms)

_POINTS = 100.0


class _Vix(Instrument[T]):
    def calls(self, marks: Marks, market: MarketState, strike: Floats | float, ratio: Each = 1.0) -> Floats:
        """As `VixCalls.at`, in points, if the VIX is `ratio` times the model's."""
        heston, variance, window = (
            marks.model.variance,
            marks.variance(market),
            (self.expiry, self.expiry + VIX_YEARS),
        )
        b = heston.memory(VIX_YEARS) / VIX_YEARS
        # A path's own scale multiplies the jumps' small share too, as one table must serve all paths.
        a = heston.theta * (1 - b) + marks.model.jump_variance / float(
            marks.fit(market.terms.common).mean_scale(*window)
        )
        size = ratio * _POINTS * np.sqrt(marks.fitted(market).mean_scale(*window))
        if (years := round(self.expiry - market.time, 9)) > SAME_TIME:
            return np.asarray(size * vix_calls(heston, years, a, b).at(variance, strike / size))
        return np.outer([1, 0, 0], np.maximum(size * np.sqrt(a + b * variance) - strike, 0.0))

    def level(self, marks: Marks, market: MarketState) -> Floats:
        """What a partial vega is the slope of."""
        return self.priced(marks, market).value

    def partial_vegas(self, marks: Marks, market: MarketState) -> Floats:
        spans = marks.risks.volatility_moves(marks.fitted(market), market.time, marks.variance(market))
        return by_bumping(partial(self.level, marks), market, [Move(scale=scale) for scale in spans])

    def notional(self, market: MarketState) -> Floats:
        """The futures price."""
        ratio = self.quoted_ratio(market.surface, market)[0] if market.surface else 1.0
        return np.asarray(self.calls(self.marks, market, 0.0, ratio)[0])

    def quoted_ratio(self, surface: ImpliedSurface, market: MarketState) -> tuple[Floats, Mask]:
        """The surface's forward volatility over the model's, and `Implied.extrapolated`."""
        start, fitted = max(self.expiry - market.time, 0.0), self.marks.fitted(market)
        ends = (start, start + VIX_YEARS)
        before, after = map(surface.variance_swap, ends)
        early, late = (fitted.diffusion_to_come(market.time, market.time + u, market.variance) for u in ends)
        modelled = late - early + VIX_YEARS * self.marks.model.jump_variance
        ratio = np.maximum((after.total_variance - before.total_variance) / modelled, LOWEST_SCALE)
        return np.sqrt(ratio), after.extrapolated

    def traded_value(self, market: MarketState) -> float:
        return _POINTS


class VixFuture(_Vix[VixFutureTerms]):
    """As rates are independent of variance, the futures price is the mean VIX at expiry."""

    def fix(self, market: MarketState) -> None:
        self.strike = self._settled_at = self.notional(market)

    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        price, vega, vomma = self.calls(marks, market, 0.0)
        return Exposure.of(0 * price, vega=vega, vomma=vomma)

    def level(self, marks: Marks, market: MarketState) -> Floats:
        return np.asarray(self.calls(marks, market, 0.0)[0])

    def worth(self, before: MarketState, market: MarketState) -> Floats:
        return self.level(self.marks, market) - self._settled_at

    def mark(self, market: MarketState) -> None:
        """Being settled, it is worth nothing. What the surface adds is in its price."""
        super().mark(market)
        if market.surface:
            self.beyond_model = self.notional(market) - self.level(self.marks, market)
            self.extrapolated = self.quoted_ratio(market.surface, market)[1]

    def move(self, before: MarketState, after: MarketState) -> None:
        self.payout = self.notional(after) - self._settled_at
        self._settled_at = self._settled_at + self.payout
        super().move(before, after)


class VixOption(_Vix[VixOptionTerms]):
    def fix(self, market: MarketState) -> None:
        self.strike = self.terms.moneyness * self.notional(market)

    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        return self._priced(marks, market, 1.0)

    def on_surface(self, surface: ImpliedSurface, market: MarketState) -> tuple[Floats, Mask]:
        ratio, extrapolated = self.quoted_ratio(surface, market)
        return self._priced(self.marks, market, ratio).value, extrapolated

    def _priced(self, marks: Marks, market: MarketState, ratio: Each) -> Exposure:
        rows = self.calls(marks, market, self.strike, ratio)
        if self.terms.kind == "put":
            rows -= self.calls(marks, market, 0.0, ratio)
            rows[0] += self.strike
        rows[0] = np.maximum(rows[0], 0.0)
        bond, duration = marks.discount(market, self.expiry)
        value, vega, vomma = bond * rows
        return Exposure.of(value, vega=vega, vomma=vomma, **discounting_greeks(value, vega, duration))

    def discounted_flows(self, marks: Marks, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        return [self.expiry], [exposure.value]
