"""A model as it is used to price: the market's own, or a hedger's."""

from dataclasses import dataclass, field

import numpy as np

from market_data.base.arrays import Floats
from market_data.pricing.curves import Tenors
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.surface import Surface
from market_data.pricing.models import HestonCIR
from market_data.world.paths import MarketState


@dataclass(eq=False)
class Pricer:
    fits: tuple[FittedModel, ...]
    """The model on today's term structures, and then after each shock to them."""
    tenors: Tenors = field(default_factory=Tenors)
    observed_curve: bool = False
    """Whether paths bring curves of their own. Rho is then that of a parallel shift."""
    constant_variance: float | None = None
    """Stands in for the market's variance, for a hedger who believes in Black-Scholes."""
    puts: dict[tuple[str, int, float], Surface] = field(default_factory=dict)
    """By instrument, regime and expiry."""
    dates: Floats = field(default_factory=lambda: np.zeros(1))
    """The run's market dates."""

    @property
    def model(self) -> HestonCIR:
        return self.fits[0].model

    def variance(self, market: MarketState) -> Floats:
        if self.constant_variance is None:
            return market.variance
        return np.full_like(market.variance, self.constant_variance)

    def fitted(self, market: MarketState) -> FittedModel:
        """The model on the market's term structures."""
        quotes = market.quotes
        if quotes is None or isinstance(quotes, FittedModel):
            return quotes or self.fits[market.regime]
        if (key := (self, market.time)) not in quotes.fits:
            variance = market.variance if self.constant_variance is None else None
            quotes.fits[key] = quotes.fit(self.model, market.time, variance, market.rate)
        return quotes.fits[key]

    def discount(self, market: MarketState, maturity: float) -> tuple[Floats, float]:
        """The price of 1 at `maturity`, and its duration in what rho is measured in."""
        price, duration = self.fitted(market).discount(market.time, maturity, market.rate)
        return price, max(maturity - market.time, 0.0) if self.observed_curve else duration

    def discounts(self, market: MarketState, maturities: Floats) -> tuple[Floats, Floats]:
        """As `discount`, with a row for each maturity."""
        prices, durations = self.fitted(market).discounts(market.time, maturities, market.rate)
        return prices, np.maximum(maturities - market.time, 0.0) if self.observed_curve else durations

    def on_market_dates(self, times: Floats) -> Floats:
        """Payments within the run fall on its nearest dates, where they are both valued and made."""
        nearest = self.dates[np.abs(self.dates - times[:, None]).argmin(axis=1)]
        return np.where(times < self.dates[-1], nearest, times)
