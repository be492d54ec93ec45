"""A user's `Derivative` as an instrument, with Greeks from moving the market."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.instruments.base import Instrument, Marks, by_bumping
from market_data.instruments.derivative import Market
from market_data.instruments.terms import DerivativeTerms
from market_data.pricing.exposure import Exposure, Move
from market_data.pricing.market import MarketState

_STEPS = (1e-3, 1e-4, 1e-4)
"""As a share of the index, in variance and in the rate."""


class OwnInstrument(Instrument[DerivativeTerms]):
    strike: Floats

    def fix(self, market: MarketState) -> None:
        self._derivative = self.terms.derivative()
        self.strike = self._ask(self._derivative.strike, self.marks, market, self.marks.variance(market))

    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        # Variance stays above 0, so its differences are centred a step higher where it is near 0.
        centre, (ds, dv, dr) = np.maximum(marks.variance(market), _STEPS[1]), _STEPS

        @cache
        def at(s: int = 0, v: int = 0, r: int = 0) -> Floats:
            moved = marks.rho.moved(replace(market, index=market.index * (1 + s * ds)), r * dr)
            return self._price(marks, moved, centre + v * dv)

        steps: dict[str, Floats | float] = {"s": ds * market.index, "v": dv, "r": dr}

        def first(x: str) -> Floats:
            return (at(**{x: 1}) - at(**{x: -1})) / (2 * steps[x])

        def second(x: str, y: str) -> Floats:
            if x == y:
                return (at(**{x: 1}) - 2 * at() + at(**{x: -1})) / steps[x] ** 2
            return (at(**{x: 1, y: 1}) - at(**{x: 1}) - at(**{y: 1}) + at()) / (steps[x] * steps[y])

        value = self._price(marks, market, marks.variance(market))
        pairs = ("ss", "sv", "vv", "rr", "sr", "vr")
        return Exposure(np.array([value, *map(first, "svr"), *(second(*pair) for pair in pairs)]))

    def worth(self, before: MarketState, market: MarketState) -> Floats:
        return self._price(self.marks, market, market.variance)

    def rate_rhos(self, marks: Marks, market: MarketState, exposure: Exposure) -> Floats:
        price = partial(self._price, marks, variance=marks.variance(market))
        return by_bumping(price, market, list(map(Move, marks.risks.curve_moves)))

    def _price(self, marks: Marks, market: MarketState, variance: Floats) -> Floats:
        return self._ask(
            lambda seen: self._derivative.price(seen, self.strike.copy()), marks, market, variance
        )

    def _ask(
        self, method: Callable[[Market], Floats], marks: Marks, market: MarketState, variance: Floats
    ) -> Floats:
        def discount(years: float) -> Floats:
            return marks.discount(market, market.time + years)[0]

        years = max(round(self.expiry - market.time, 10), 0.0)
        seen = Market(years, market.index.copy(), variance.copy(), market.short_rate, discount, marks.model)
        subject = f'Instrument "{self.name}", with {years:.4g} years to expiry,'
        try:
            with np.errstate(all="ignore"):
                found = np.broadcast_to(np.asarray(method(seen), np.float64), market.index.shape).copy()
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{subject} raised {type(error).__name__}: {error}. It must return a number for each path."
            ) from error
        if not np.isfinite(found).all():
            raise InputError(
                f"{subject} returned NaN or infinity. Check it for divisions by zero, also at expiry."
            )
        return found
