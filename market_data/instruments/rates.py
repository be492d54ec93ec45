"""The zero-coupon bond, the interest-rate swap and Treasury futures."""

import math
from typing import Any

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats
from market_data.instruments.base import Instrument, Marks
from market_data.instruments.terms import BondFutureTerms, BondTerms, SwapTerms
from market_data.pricing.exposure import Exposure
from market_data.pricing.grid.lookup import product
from market_data.pricing.market import MarketState


class Bond(Instrument[BondTerms]):
    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        price, duration = marks.discount(market, self.expiry)
        return Exposure.of(price, rho=-duration * price, rate_convexity=duration**2 * price)

    def discounted_flows(self, marks: Marks, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        return [self.expiry], [exposure.value]

    def notional(self, market: MarketState) -> Floats:
        return self.exposure.value


class Swap(Instrument[SwapTerms]):
    """The floating leg compounds the short rate, so with the notional it is cash since its last payment."""

    def fix(self, market: MarketState) -> None:
        dates = self.marks.on_market_dates(
            _coupon_dates(market.time, self.expiry, self.terms.coupons_per_year)
        )
        self._dates = np.append(np.unique(dates[:-1][dates[:-1] > market.time + SAME_TIME]), self.expiry)
        self._accruals, self._reset = np.diff(self._dates, prepend=market.time), market.money
        self.strike = (1 - self.marks.discount(market, self.expiry)[0]) / self.traded_value(market)

    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        if not len(self._dates):
            return Exposure.of(np.zeros_like(market.index), rho=0.0)
        prices, durations = marks.discounts(market, self._dates)
        rows = self.strike * _with_rate_greeks(self._accruals, prices, durations)
        rows += _with_rate_greeks(np.ones(1), prices[-1:], durations[-1:])
        return Exposure.of(rows[0] - market.money / self._reset, rho=rows[1], rate_convexity=rows[2])

    def move(self, before: MarketState, after: MarketState) -> None:
        due = self._dates < after.time + SAME_TIME
        self.payout = None
        if due.any():
            self.payout = self.strike * self._accruals[due].sum() - (after.money / self._reset - 1)
            self._dates, self._accruals, self._reset = self._dates[~due], self._accruals[~due], after.money
        super().move(before, after)

    def discounted_flows(self, marks: Marks, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        if not len(self._dates):
            return [], []
        amounts = np.multiply.outer(self._accruals, self.strike)
        amounts[-1] += 1
        amounts *= marks.discounts(market, self._dates)[0]
        return self._dates, amounts

    def notional(self, market: MarketState) -> float:
        return 1.0

    def traded_value(self, market: MarketState) -> Floats | float:
        """The annuity, as the cost is in the fixed rate."""
        if not len(self._dates):
            return 0.0
        return np.asarray(product(self._accruals[None], self.marks.discounts(market, self._dates)[0])[0])


class BondFuture(Instrument[BondFutureTerms]):
    """Tailed, as the index future is. There is one deliverable bond, and so no delivery option."""

    def fix(self, market: MarketState) -> None:
        self._dates = _coupon_dates(self.expiry, self.expiry + self.terms.bond_tenor, 2)
        self._amounts = self.terms.coupon * np.diff(self._dates, prepend=self.expiry)
        self._amounts[-1] += 1
        self.strike = self.notional(market)

    def priced(self, marks: Marks, market: MarketState) -> Exposure:
        bond, rho, convexity = _with_rate_greeks(self._amounts, *marks.discounts(market, self._dates))
        duration = marks.discount(market, self.expiry)[1]
        return Exposure.of(0 * bond, rho=rho + duration * bond, rate_convexity=convexity - duration**2 * bond)

    def discounted_flows(self, marks: Marks, market: MarketState, exposure: Exposure) -> tuple[Any, Any]:
        prices = marks.discounts(market, self._dates)[0]
        values = np.vstack([self._amounts[:, None] * prices, -product(self._amounts[None], prices)])
        return np.append(self._dates, self.expiry), values

    def worth(self, before: MarketState, market: MarketState) -> Floats:
        return (self.notional(market) - self.notional(before)) * self.marks.discount(market, self.expiry)[0]

    def move(self, before: MarketState, after: MarketState) -> None:
        self.payout = self.worth(before, after)
        super().move(before, after)

    def notional(self, market: MarketState) -> Floats:
        """The forward price."""
        bond = product(self._amounts[None], self.marks.discounts(market, self._dates)[0])[0]
        return np.asarray(bond / self.marks.discount(market, self.expiry)[0])


def _coupon_dates(start: float, end: float, per_year: int) -> Floats:
    """Counted back from the end, so that any short period comes first."""
    count = max(math.ceil((end - start) * per_year - 0.05), 1)
    return end - np.arange(count, dtype=np.float64)[::-1] / per_year


def _with_rate_greeks(amounts: Floats, prices: Floats, durations: Floats) -> Floats:
    """The value of these payments, its rho and its convexity."""
    return product(np.array([amounts, -amounts * durations, amounts * durations**2]), prices)
