"""The instruments that carry vega and gamma: options and the variance swap."""

from typing import Any

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Ints, Mask
from market_data.instruments.base import Instrument, Marks, discounting_greeks
from market_data.instruments.terms import CallTerms, OptionTerms, VarianceSwapTerms
from market_data.pricing.black import black_time_value, black_vega
from market_data.pricing.exposure import (
    DELTA,
    RATE_CONVEXITY,
    RHO,
    ROWS,
    VALUE,
    Exposure,
)
from market_data.pricing.grid.surface import State, Surface
from market_data.pricing.implied import CALLS, PUTS, ImpliedSurface
from market_data.pricing.market import MarketState


class Option(Instrument[OptionTerms]):
    """A European put or call. In the model a call is a put and a forward."""

    strike: Floats

    def __init__(
        self, name: str, terms: OptionTerms, marks: Marks, market: MarketState, expiry: float
    ) -> None:
        super().__init__(name, terms, marks, market, expiry)
        self._least_vega = terms.restrike_below * self.exposure.vega

    def fix(self, market: MarketState) -> None:
        self.strike = self.terms.moneyness * market.index

    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        return self._priced(marks, market)

    def on_surface(self, surface: ImpliedSurface, market: MarketState) -> tuple[Floats, Mask] | None:
        if self.expiry < market.time + SAME_TIME:
            return None
        strike = self.strike * self.marks.discount(market, self.expiry)[0]
        is_call, years, ratio = (
            isinstance(self.terms, CallTerms),
            self.expiry - market.time,
            strike / market.index,
        )
        total, extrapolated = surface.option(years, np.log(ratio), CALLS if is_call else PUTS)
        time_value = black_time_value(ratio, np.full_like(ratio, years), np.sqrt(total / years))
        return market.index * (
            time_value + np.maximum(1 - ratio if is_call else ratio - 1, 0.0)
        ), extrapolated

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
        if market.surface:  # history has few paths, so all are priced again
            self.mark(market)
            self._least_vega[paths] = self.terms.restrike_below * self.exposure.vega[paths]
            return
        fresh = self._priced(self.marks, market, paths)
        self._least_vega[paths] = self.terms.restrike_below * fresh.vega
        self.exposure.overwrite(paths, fresh)
        self.exposure = self.with_risks(self.exposure, self.marks, market)

    def traded_value(self, market: MarketState) -> Floats | float:
        if self.terms.cost_on == "premium":
            return self.exposure.value
        strike, years = self.strike * self.marks.discount(market, self.expiry)[0], self.expiry - market.time
        payoff = (market.index - strike) * (1 if isinstance(self.terms, CallTerms) else -1)
        return black_vega(
            market.index, strike, self.exposure.value - np.maximum(payoff, 0.0), max(years, 0.0)
        )

    def discounted_flows(self, marks: Marks, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        return [self.expiry], [exposure.value - market.index * exposure.delta]

    def partial_vegas(self, marks: Marks, market: MarketState) -> Floats | float:
        if self.expiry < market.time + SAME_TIME:
            return 0.0
        surface, state = self._state(marks, market)
        return surface.sensitivities(state, marks.risks)[len(marks.risks.curve_moves) :, 0]

    def _priced(self, marks: Marks, market: MarketState, paths: Ints | None = None) -> Exposure:
        put = self._put(marks, market, paths)
        if not isinstance(self.terms, CallTerms):
            return put
        chosen = slice(None) if paths is None else paths
        bond, duration = marks.discount(market, self.expiry)
        rows, cash = np.zeros((ROWS, len(put.value))), (self.strike * bond)[chosen]
        rows[: len(put.rows)] = put.rows
        rows[[VALUE, RHO, RATE_CONVEXITY]] += [
            market.index[chosen] - cash,
            duration * cash,
            -(duration**2) * cash,
        ]
        rows[DELTA] += 1
        return _not_negative(rows)

    def _put(self, marks: Marks, market: MarketState, paths: Ints | None) -> Exposure:
        years = self.expiry - market.time
        if years < SAME_TIME:
            payoff = np.maximum(self.strike - market.index, 0.0)
            return Exposure.of(payoff, delta=np.where(self.strike > market.index, -1.0, 0.0))
        surface, state = self._state(marks, market)
        state = state if paths is None else state.on(paths)
        rows, index = surface.look_up(state)[0][0], state.account[0]
        marks.rho.restate_option(rows, index, years)
        return _not_negative(rows)

    def _state(self, marks: Marks, market: MarketState) -> tuple[Surface, State]:
        """The shift that fits a curve does no more than discount the strike, so no surface depends on it."""
        surface, fitted = (
            marks.puts[self.name, market.terms.common.volatility, self.expiry],
            marks.fitted(market),
        )
        time = surface.problem.horizon - (self.expiry - market.time)
        strike = (
            self.strike * np.exp(-fitted.shift(market.time, self.expiry)) if fitted.curves else self.strike
        )
        scale = fitted.scale_from(market.time - time)
        return surface, State(
            time, market.index[None], strike[None], marks.variance(market), market.rate, scale
        )


class VarianceSwap(Instrument[VarianceSwapTerms]):
    """Pays S0 (realised - strike) / tenor at expiry, S0 being the index when it was struck at no cost.

    Realised variance is the sum of the squared log returns between market dates. What is still to come is
    valued as if those dates were continuous, as variance-swap quotes are.
    """

    def fix(self, market: MarketState) -> None:
        self._notional = market.index / (self.expiry - market.time)
        self._realised_less_strike = -self._quoted_to_come(market)
        self.strike = -self._realised_less_strike / (self.expiry - market.time)

    def move(self, before: MarketState, after: MarketState) -> None:
        self._realised_less_strike = self._realised_less_strike + _realised(before, after)
        super().move(before, after)

    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        bond, duration = marks.discount(market, self.expiry)
        weight, time, memory = self._notional * bond, market.time, marks.model.variance.memory
        value = weight * (self._realised_less_strike + self._still_to_come(marks, market))
        spans = marks.fitted(market).scale_spans(time, max(self.expiry, time))
        vega = weight * sum(
            scale * (memory(end - time) - memory(start - time)) for start, end, scale in spans
        )
        gamma = 2 * weight / market.index**2
        return Exposure.of(value, vega=vega, gamma=gamma, **discounting_greeks(value, vega, duration))

    def discounted_flows(self, marks: Marks, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        return [self.expiry], [exposure.value]

    def partial_vegas(self, marks: Marks, market: MarketState) -> Floats:
        fitted, variance = marks.fitted(market), marks.variance(market)
        weight = self._notional * marks.discount(market, self.expiry)[0]
        bumps = marks.risks.volatility_moves(fitted, market.time, variance)
        return np.array(
            [weight * fitted.variance_in(bump, market.time, self.expiry, variance) for bump in bumps]
        )

    def worth(self, before: MarketState, market: MarketState) -> Floats:
        weight = self._notional * self.marks.discount(market, self.expiry)[0]
        return super().worth(before, market) + weight * _realised(before, market)

    def traded_value(self, market: MarketState) -> Floats:
        to_come = self._quoted_to_come(market)
        if self.terms.cost_on == "premium":
            return self._notional * to_come
        return np.asarray(2 * self._notional * np.sqrt(to_come * max(self.expiry - market.time, 0.0)))

    def on_surface(self, surface: ImpliedSurface, market: MarketState) -> tuple[Floats, Mask]:
        to_come, extrapolated = surface.variance_swap(max(self.expiry - market.time, 0.0))
        weight = self._notional * self.marks.discount(market, self.expiry)[0]
        return weight * (self._realised_less_strike + to_come), extrapolated

    def _quoted_to_come(self, market: MarketState) -> Floats:
        if market.surface:
            return market.surface.variance_swap(max(self.expiry - market.time, 0.0)).total_variance
        return self._still_to_come(self.marks, market)

    def _still_to_come(self, marks: Marks, market: MarketState) -> Floats:
        end = max(self.expiry, market.time)
        from_jumps = marks.model.jump_variance * (end - market.time)
        diffusion = marks.fitted(market).diffusion_to_come(market.time, end, marks.variance(market))
        return diffusion + from_jumps + np.zeros_like(market.index)


def _not_negative(rows: Floats) -> Exposure:
    """Far out of the money, the grid's error can be larger than the price."""
    np.maximum(rows[VALUE], 0.0, out=rows[VALUE])
    return Exposure(rows)


def _realised(before: MarketState, after: MarketState) -> Floats:
    return np.square(np.log(after.index / before.index))
