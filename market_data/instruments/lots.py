"""An instrument's contracts over time: the newest, and the earlier ones that are held to expiry."""

from typing import Any

from market_data.base.arrays import SAME_TIME
from market_data.instruments import terms as kinds
from market_data.instruments.base import Instrument, Marks
from market_data.instruments.convex import Option, VarianceSwap
from market_data.instruments.linear import Future, Index, TotalReturnSwap
from market_data.instruments.own import OwnInstrument
from market_data.instruments.rates import Bond, BondFuture, Swap
from market_data.instruments.vix import VixFuture, VixOption
from market_data.pricing.market import MarketState

Lot = Instrument[Any]

_BY_TERMS: dict[type[kinds.Terms], type[Lot]] = {
    kinds.IndexTerms: Index,
    kinds.FutureTerms: Future,
    kinds.TotalReturnSwapTerms: TotalReturnSwap,
    kinds.BondTerms: Bond,
    kinds.SwapTerms: Swap,
    kinds.BondFutureTerms: BondFuture,
    kinds.OptionTerms: Option,
    kinds.VarianceSwapTerms: VarianceSwap,
    kinds.VixFutureTerms: VixFuture,
    kinds.VixOptionTerms: VixOption,
    kinds.DerivativeTerms: OwnInstrument,
}


def contract(name: str, terms: kinds.Terms, marks: Marks, market: MarketState, expiry: float) -> Lot:
    """A new contract on these terms, struck in this market."""
    kind = next(_BY_TERMS[parent] for parent in type(terms).__mro__ if parent in _BY_TERMS)
    return kind(name, terms, marks, market, expiry)


class Lots:
    """`places` is the most contracts that are alive at once. Each keeps its place from purchase to expiry."""

    newest: Lot

    def __init__(self, name: str, terms: kinds.Terms, marks: Marks, places: int) -> None:
        self.name, self.terms, self.places, self._marks = name, terms, places, marks
        self.to_expiry = terms.hold == "expiry"
        self.alive: dict[int, Lot] = {}
        self.on_offer = False
        """Whether the newest contract can be traded today."""
        self._bought = 0

    def offer(self, market: MarketState, expiry: float) -> None:
        self.newest = contract(self.name, self.terms, self._marks, market, expiry)
        self.alive[self._bought % self.places], self.on_offer = self.newest, True
        self._bought += 1

    def move(self, before: MarketState, after: MarketState) -> None:
        for lot in self.alive.values():
            earlier = lot.beyond_model
            lot.move(before, after)
            if earlier is not None and lot.beyond_model is not None:
                lot.skew_gain = lot.beyond_model / after.money - earlier / before.money
        if self.to_expiry:
            self.on_offer = False
            self.alive = {
                place: lot for place, lot in self.alive.items() if lot.expiry > after.time + SAME_TIME
            }
