"""A user's `Derivative` as an instrument, with Greeks from moving the market."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.instruments.base import BUMP, Instrument, on_fit
from market_data.instruments.derivative import Market
from market_data.instruments.pricer import Pricer
from market_data.instruments.terms import DerivativeTerms
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.exposure import Exposure
from market_data.world.paths import MarketState

_STEPS = (1e-3, 1e-4, 1e-4)
"""As a share of the index, in variance and in the rate."""


class OwnInstrument(Instrument[DerivativeTerms]):
    strike: Floats

    def fix(self, market: MarketState) -> None:
        self._derivative = self.terms.derivative()
        self.strike = self._ask(self._derivative.strike, self.pricer, market, self.pricer.variance(market))

    def priced(self, pricer: Pricer, market: MarketState) -> Exposure:
        # Variance stays above 0, so its differences are centred a step higher where it is near 0.
        centre, (ds, dv, dr) = np.maximum(pricer.variance(market), _STEPS[1]), _STEPS
        fitted = pricer.fitted(market)

        @cache
        def at(s: int = 0, v: int = 0, r: int = 0) -> Floats:
            moved = replace(market, index=market.index * (1 + s * ds), quotes=fitted)
            if pricer.observed_curve:
                shifted = fitted.shifted(market.time, ZeroCurve.flat(r * dr))
                moved = replace(moved, quotes=shifted, shift=market.shift + r * dr)
            else:
                moved = replace(moved, rate=market.rate + r * dr)
            return self._price(pricer, moved, centre + v * dv)

        steps: dict[str, Floats | float] = {"s": ds * market.index, "v": dv, "r": dr}

        def first(x: str) -> Floats:
            return (at(**{x: 1}) - at(**{x: -1})) / (2 * steps[x])

        def second(x: str, y: str) -> Floats:
            if x == y:
                return (at(**{x: 1}) - 2 * at() + at(**{x: -1})) / steps[x] ** 2
            return (at(**{x: 1, y: 1}) - at(**{x: 1}) - at(**{y: 1}) + at()) / (steps[x] * steps[y])

        value = self._price(pricer, market, pricer.variance(market))
        pairs = ("ss", "sv", "vv", "rr", "sr", "vr")
        return Exposure(np.array([value, *map(first, "svr"), *(second(*pair) for pair in pairs)]))

    def worth(self, before: MarketState, market: MarketState) -> Floats:
        return self._price(self.pricer, market, market.variance)

    def rate_rhos(self, pricer: Pricer, market: MarketState, exposure: Exposure) -> Floats:
        fits = [pricer.fitted(market).shifted(market.time, bump, BUMP) for bump in pricer.tenors.rate_bumps()]
        moved = [self._price(pricer, on_fit(market, fitted), pricer.variance(market)) for fitted in fits]
        return np.asarray((moved - exposure.value) / BUMP)

    def _price(self, pricer: Pricer, market: MarketState, variance: Floats) -> Floats:
        return self._ask(
            lambda seen: self._derivative.price(seen, self.strike.copy()), pricer, market, variance
        )

    def _ask(
        self, method: Callable[[Market], Floats], pricer: Pricer, market: MarketState, variance: Floats
    ) -> Floats:
        def discount(years: float) -> Floats:
            return pricer.discount(market, market.time + years)[0]

        years = max(round(self.expiry - market.time, 10), 0.0)
        seen = Market(years, market.index.copy(), variance.copy(), market.short_rate, discount, pricer.model)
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
