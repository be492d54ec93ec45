"""A model as it is put to use: to book the liability, to mark instruments, or as a hedger sees the market."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from market_data.base.arrays import Floats
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.exposure import (
    DELTA,
    DELTA_RHO,
    GAMMA,
    RATE_CONVEXITY,
    RHO,
    VALUE,
    VANNA,
    VEGA,
    VEGA_RHO,
    Risks,
)
from market_data.pricing.fitted import Each, FittedModel
from market_data.pricing.indices import Indices
from market_data.pricing.market import MarketState, TermStructures
from market_data.pricing.models import HestonCIR

Years = TypeVar("Years", float, Floats)

LEVEL_TENOR = 10.0
"""An observed curve is taken to move in parallel by as much as this zero rate. The rest is its shape."""


class RateStep(NamedTuple):
    """What the `rho` line explains of one step."""

    market: MarketState
    """The market at the step's end, had the curve moved in that way alone."""
    rate: Floats
    """Where r would stand after a move of that size."""
    variance_share: float
    """The variance of the move, as a share of that of r."""
    unchanged_rate: Floats
    """What `rate` would be if the yield for each maturity had stayed as it was."""
    unchanged_shape: MarketState | None = None
    """The market at the step's end with those yields, moved in parallel as the observed ones did."""


class ShortRate:
    """What rho measures where the curve is the model's: a move in r, which is all that moves."""

    measure = "rho"
    """The same sensitivity, as `gimmel value` names it."""

    def duration(self, years: Years, in_rate: Years) -> Years:
        """Of a zero-coupon bond with these years to run, and this duration in r."""
        return in_rate

    def restate_option(self, rows: Floats, index: Floats | float, years: float) -> None:
        """Turns an option's Greeks in r into Greeks in this move, in place."""

    def moved(self, market: MarketState, size: Each) -> MarketState:
        return replace(market, rate=market.rate + size)

    def step(self, pricer: "Pricer", before: MarketState, after: MarketState) -> RateStep:
        same = after.terms.curve is before.terms.curve
        return RateStep(after if same else after.on_curve(before.terms.curve), after.rate, 1.0, before.rate)


class ParallelShift(ShortRate):
    """What rho measures where the curve is observed: a move of all zero rates together."""

    measure = "parallel_rho"

    def duration(self, years: Years, in_rate: Years) -> Years:
        return years

    def restate_option(self, rows: Floats, index: Floats | float, years: float) -> None:
        rows[RHO] = years * (index * rows[DELTA] - rows[VALUE])
        rows[RATE_CONVEXITY] = years * (years * index**2 * rows[GAMMA] - rows[RHO])
        rows[DELTA_RHO] = years * index * rows[GAMMA]
        rows[VEGA_RHO] = years * (index * rows[VANNA] - rows[VEGA])

    def moved(self, market: MarketState, size: Each) -> MarketState:
        shifted = market.on_curve(market.terms.curve.shifted(market.time, ZeroCurve.flat(size)))
        return replace(shifted, shift=market.shift + size)

    def step(self, pricer: "Pricer", before: MarketState, after: MarketState) -> RateStep:
        cir = pricer.model.rate
        expected = cir.expected(before.rate, after.time - before.time)
        unchanged = replace(before.terms.curve, time=after.time)
        implied, observed = (
            pricer.fitted(market).discount(after.time, after.time + LEVEL_TENOR, rate)[0]
            for market, rate in ((before, expected), (after, after.rate))
        )
        rise = np.log(implied / observed) / LEVEL_TENOR
        roll = np.log(implied / pricer.discount(before, before.time + LEVEL_TENOR)[0]) / LEVEL_TENOR
        curve = before.terms.curve.shifted(after.time, ZeroCurve.flat(rise))
        return RateStep(
            replace(after, rate=expected).on_curve(curve),
            expected + rise,
            (cir.bond_terms(LEVEL_TENOR)[1] / LEVEL_TENOR) ** 2,
            expected + roll,
            replace(after, rate=before.rate).on_curve(
                unchanged.shifted(after.time, ZeroCurve.flat(rise - roll))
            ),
        )


@dataclass(eq=False)
class Pricer:
    model: HestonCIR
    risks: Risks = field(default_factory=Risks)
    rho: ShortRate = field(default_factory=ShortRate)
    """The move that its Greeks in the rate measure."""
    constant_variance: float | None = None
    """Stands in for the market's variance, for a hedger who believes in Black-Scholes."""
    indices: Indices = field(default_factory=Indices)

    def variance(self, market: MarketState) -> Floats:
        if self.constant_variance is None:
            return market.variance
        return np.full_like(market.variance, self.constant_variance)

    def fit(self, terms: TermStructures) -> FittedModel:
        return terms.fit(self.model, to_volatilities=self.constant_variance is None)

    def fitted(self, market: MarketState) -> FittedModel:
        """The model on the market's term structures."""
        return self.fit(market.terms)

    def duration(self, years: float) -> float:
        """Of a zero-coupon bond with these years to run, in what rho measures."""
        return self.rho.duration(years, self.model.rate.bond_terms(years)[1])

    def discount(self, market: MarketState, maturity: float) -> tuple[Floats, float]:
        """The price of 1 at `maturity`, and its duration in what rho measures."""
        price, duration = self.fitted(market).discount(market.time, maturity, market.rate)
        return price, self.rho.duration(max(maturity - market.time, 0.0), duration)

    def discounts(self, market: MarketState, maturities: Floats) -> tuple[Floats, Floats]:
        """As `discount`, with a row for each maturity."""
        prices, durations = self.fitted(market).discounts(market.time, maturities, market.rate)
        return prices, self.rho.duration(np.maximum(maturities - market.time, 0.0), durations)
