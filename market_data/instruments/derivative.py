"""What a user's own instrument is, and what it sees."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from market_data.base.arrays import Floats
from market_data.pricing.models import HestonCIR


@dataclass(frozen=True, slots=True)
class Market:
    """One date as a `Derivative` sees it. Arrays have an entry per path."""

    years: float
    """To expiry; 0 at expiry."""
    index: Floats
    variance: Floats
    rate: Floats
    """The short rate."""
    discount: Callable[[float], Floats]
    """The price of 1 that is paid so many years from now."""
    model: HestonCIR


class Derivative(ABC):
    """A contract with one payment, at expiry. Its Greeks are found by moving the market."""

    def strike(self, market: Market) -> Floats:
        """What a lot fixes when it is bought; by default the index.

        Args:
            market: The date of purchase.

        Example:
            >>> from market_data import Derivative
            >>> class Forward(Derivative):
            ...     def strike(self, market):
            ...         return market.index / market.discount(market.years)
        """
        return market.index

    @abstractmethod
    def price(self, market: Market, strike: Floats) -> Floats:
        """The value of one unit on each path, in money of the date. At expiry it is the payoff.

        Args:
            market: The date.
            strike: What `strike` gave when the lot was bought.

        Example:
            >>> from market_data import Derivative
            >>> class Forward(Derivative):
            ...     def price(self, market, strike):
            ...         return market.index - strike * market.discount(market.years)
        """
