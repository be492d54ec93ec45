"""The instruments that carry vega and gamma: options and the variance swap."""

from typing import Any

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Ints, Mask
from market_data.instruments.base import Instrument
from market_data.instruments.pricer import Pricer
from market_data.instruments.terms import CallTerms, OptionTerms, VarianceSwapTerms
from market_data.pricing.black import black_vega
from market_data.pricing.exposure import (
    DELTA,
    DELTA_RHO,
    GAMMA,
    RATE_CONVEXITY,
    RHO,
    ROWS,
    VALUE,
    VANNA,
    VEGA,
    VEGA_RHO,
    Exposure,
)
from market_data.pricing.grid.surface import State, Surface
from market_data.world.paths import MarketState


class Option(Instrument[OptionTerms]):
    """A European put or call, marked to model. A call is a put and a forward."""

    strike: Floats

    def __init__(
        self, name: str, terms: OptionTerms, pricer: Pricer, market: MarketState, expiry: float
    ) -> None:
        super().__init__(name, terms, pricer, market, expiry)
        self._least_vega = terms.restrike_below * self.exposure.vega

    def fix(self, market: MarketState) -> None:
        self.strike = self.terms.moneyness * market.index

    def priced(self, pricer: Pricer, market: MarketState) -> Exposure:
        return self._priced(pricer, market)

    def payoff(self, market: MarketState) -> Floats:
        """If it expired now."""
        gain = market.index - self.strike if isinstance(self.terms, CallTerms) else self.strike - market.index
        return np.maximum(gain, 0.0)

    def stale(self, market: MarketState) -> Mask | None:
        if (
            self.terms.hold == "expiry"
            or not self.terms.restrike_below
            or self.expiry < market.time + SAME_TIME
        ):
            return None
        stale = self.exposure.vega < self._least_vega
        return stale if stale.any() else None

    def restrike(self, market: MarketState, stale: Mask) -> None:
        paths = np.flatnonzero(stale)
        self.strike = np.where(stale, self.terms.moneyness * market.index, self.strike)
        fresh = self._priced(self.pricer, market, paths)
        self._least_vega[paths] = self.terms.restrike_below * fresh.vega
        self.exposure.overwrite(paths, fresh)
        self.exposure = self.with_term_greeks(self.exposure, self.pricer, market)

    def traded_value(self, market: MarketState) -> Floats | float:
        if self.terms.cost_on == "premium":
            return self.exposure.value
        strike, years = self.strike * self.pricer.discount(market, self.expiry)[0], self.expiry - market.time
        payoff = (market.index - strike) * (1 if isinstance(self.terms, CallTerms) else -1)
        return black_vega(
            market.index, strike, self.exposure.value - np.maximum(payoff, 0.0), max(years, 0.0)
        )

    def discounted_flows(self, pricer: Pricer, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        return [self.expiry], [exposure.value - market.index * exposure.delta]

    def partial_vegas(self, pricer: Pricer, market: MarketState) -> Floats | float:
        if self.expiry < market.time + SAME_TIME:
            return 0.0
        surface, state = self._state(pricer, market)
        return surface.term_greeks(state)[1 + len(pricer.tenors.key_rates) :, 0]

    def _priced(self, pricer: Pricer, market: MarketState, paths: Ints | None = None) -> Exposure:
        put = self._put(pricer, market, paths)
        if not isinstance(self.terms, CallTerms):
            return put
        own = slice(None) if paths is None else paths
        bond, duration = pricer.discount(market, self.expiry)
        rows, cash = np.zeros((ROWS, len(put.value))), (self.strike * bond)[own]
        rows[list(put.layout)] = put.rows
        rows[[VALUE, RHO, RATE_CONVEXITY]] += [
            market.index[own] - cash,
            duration * cash,
            -(duration**2) * cash,
        ]
        rows[DELTA] += 1
        return _not_negative(rows)

    def _put(self, pricer: Pricer, market: MarketState, paths: Ints | None) -> Exposure:
        years = self.expiry - market.time
        if years < SAME_TIME:
            payoff = np.maximum(self.strike - market.index, 0.0)
            return Exposure.of(payoff, {DELTA: np.where(self.strike > market.index, -1.0, 0.0)})
        surface, state = self._state(pricer, market)
        state = state if paths is None else state.on(paths)
        rows, index = surface.look_up(state)[0][0], state.account[0]
        if pricer.observed_curve:
            rows[RHO] = years * (index * rows[DELTA] - rows[VALUE])
            rows[RATE_CONVEXITY] = years * (years * index**2 * rows[GAMMA] - rows[RHO])
            rows[DELTA_RHO] = years * index * rows[GAMMA]
            rows[VEGA_RHO] = years * (index * rows[VANNA] - rows[VEGA])
        return _not_negative(rows)

    def _state(self, pricer: Pricer, market: MarketState) -> tuple[Surface, State]:
        """The shift that fits a curve does no more than discount the strike, so no surface depends on it."""
        surface, fitted = pricer.puts[self.name, market.regime, self.expiry], pricer.fitted(market)
        time = surface.problem.horizon - (self.expiry - market.time)
        strike = (
            self.strike * np.exp(-fitted.shift(market.time, self.expiry)) if fitted.curves else self.strike
        )
        scale = fitted.scale_from(market.time - time)
        return surface, State(
            time, market.index[None], strike[None], pricer.variance(market), market.rate, scale
        )


class VarianceSwap(Instrument[VarianceSwapTerms]):
    """Pays S0 (realised - strike) / tenor at expiry, S0 being the index when it was struck at no cost.

    Realised variance is the sum of the squared log returns between market dates. What is still to come is
    valued as if those dates were continuous, as variance-swap quotes are.
    """

    def fix(self, market: MarketState) -> None:
        self._notional = market.index / (self.expiry - market.time)
        self._realised_less_strike = -self._still_to_come(self.pricer, market)
        self.strike = -self._realised_less_strike / (self.expiry - market.time)

    def move(self, before: MarketState, after: MarketState) -> None:
        self._realised_less_strike = self._realised_less_strike + _realised(before, after)
        super().move(before, after)

    def priced(self, pricer: Pricer, market: MarketState) -> Exposure:
        bond, duration = pricer.discount(market, self.expiry)
        weight, time, memory = self._notional * bond, market.time, pricer.model.variance.memory
        value = weight * (self._realised_less_strike + self._still_to_come(pricer, market))
        spans = pricer.fitted(market).scale_spans(time, max(self.expiry, time))
        vega = weight * sum(
            scale * (memory(end - time) - memory(start - time)) for start, end, scale in spans
        )
        in_rate = {RHO: -duration * value, RATE_CONVEXITY: duration**2 * value, VEGA_RHO: -duration * vega}
        return Exposure.of(value, {VEGA: vega, GAMMA: 2 * weight / market.index**2, **in_rate})

    def discounted_flows(self, pricer: Pricer, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        return [self.expiry], [exposure.value]

    def partial_vegas(self, pricer: Pricer, market: MarketState) -> Floats:
        fitted, variance = pricer.fitted(market), pricer.variance(market)
        weight = self._notional * pricer.discount(market, self.expiry)[0]
        bumps = fitted.volatility_bumps(pricer.tenors.volatilities, market.time, variance)
        return np.array(
            [weight * fitted.variance_in(bump, market.time, self.expiry, variance) for bump in bumps]
        )

    def worth(self, before: MarketState, market: MarketState) -> Floats:
        weight = self._notional * self.pricer.discount(market, self.expiry)[0]
        return super().worth(before, market) + weight * _realised(before, market)

    def traded_value(self, market: MarketState) -> Floats:
        to_come = self._still_to_come(self.pricer, market)
        if self.terms.cost_on == "premium":
            return self._notional * to_come
        return np.asarray(2 * self._notional * np.sqrt(to_come * max(self.expiry - market.time, 0.0)))

    def _still_to_come(self, pricer: Pricer, market: MarketState) -> Floats:
        end = max(self.expiry, market.time)
        from_jumps = pricer.model.jump_variance * (end - market.time)
        diffusion = pricer.fitted(market).diffusion_to_come(market.time, end, pricer.variance(market))
        return diffusion + from_jumps + np.zeros_like(market.index)


def _not_negative(rows: Floats) -> Exposure:
    """Far out of the money, the grid's error can be larger than the price."""
    np.maximum(rows[VALUE], 0.0, out=rows[VALUE])
    return Exposure(rows)


def _realised(before: MarketState, after: MarketState) -> Floats:
    return np.square(np.log(after.index / before.index))
