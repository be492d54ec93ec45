"""One strategy's self-financing ledger: cash, holdings and what they have earned."""

from collections.abc import Iterator, Mapping

import numpy as np

from backtest.engine.attribution import MarketMove, market_rows
from backtest.study.schema import Study
from market_data.base.arrays import SAME_TIME, Floats, Mask
from market_data.base.compiled import brief_kernel
from market_data.instruments.lots import Lot, Lots
from market_data.pricing.exposure import NamedRows
from market_data.pricing.market import MarketState

_TOTALS = (
    "cash", "costs", "funding", "premiums", "margined", "variation_margin", "initial_margin",
    "cash_need", "peak_cash_need",
)  # fmt: skip
_ALSO_IN = {"purchase": None, "premium": "premiums", "margin": "margined"}
"""The parts of cash that come from options and from margined contracts, before costs."""

Gains = Mapping[Lot, list[tuple[str, Floats]]]
"""What one unit gained in a step on each line that is revalued in full."""


class Portfolio:
    """Cash is held as units of the money-market account, so it earns interest without being touched."""

    def __init__(self, instruments: Mapping[str, Lots], study: Study, opening_cash: Floats) -> None:
        self.instruments, self._lots, priced = instruments, list(instruments.values()), study.all_instruments
        self._terms, self._spread = [priced[name] for name in instruments], study.hedge.funding_spread
        self._needs_cash = any(terms.paid_by != "purchase" for terms in self._terms)
        self._margined = any(terms.paid_by == "margin" or terms.margin for terms in self._terms)
        self.totals = NamedRows.zeros(market_rows(study.market.other_indices) + _TOTALS, len(opening_cash))
        """Discounted, and cumulative from time 0."""
        self.totals["cash"] = opening_cash
        self.held = np.zeros((len(instruments), len(opening_cash)))
        """Of each contract on offer. Replaced, never changed in place, as strategies may hold on to it."""
        self.kept: dict[Lot, tuple[int, Floats]] = {}
        """The lots that wait for their expiry, each with its instrument's row and its units."""
        self.held_after_rolls = self.held
        self.proceeds = self._no_proceeds = np.zeros_like(self.held)
        """Today's cash from contracts that were replaced or settled, and from coupons, before costs."""
        self.rolled: Mask | None = None
        """Paths that trade today because a contract was replaced, or a new lot is offered."""

    def positions(self) -> Iterator[tuple[int, Lot, Floats]]:
        """Each contract with its instrument's row and the units held."""
        for row, lots in enumerate(self._lots):
            if lots.on_offer:
                yield row, lots.newest, self.held[row]
        for lot, (row, units) in self.kept.items():
            yield row, lot, units

    def accrue(self, move: MarketMove, gains: Gains, market: MarketState) -> None:
        """Attributes a market step; call it before the instruments move."""
        for row, lot, units in self.positions():
            move.attribute(self.totals, lot.exposure, units)
            for line, gain in gains[lot]:
                self.totals[line] += units * gain
            if self._terms[row].cost and (financed := lot.financed_value(market)) is not None:
                self._charge(self._terms[row].cost * move.years * np.abs(units) * financed / market.money)
        if self._spread:
            funding = self._spread * move.years * np.maximum(self.totals["cash_need"], 0.0)
            self._charge(funding)
            self.totals["funding"] -= funding
        for row, lots in enumerate(self._lots):
            if lots.to_expiry and lots.on_offer:
                self.kept[lots.newest], self.held = (row, self.held[row]), self.held.copy()
                self.held[row] = 0.0
        self.held_after_rolls, self.proceeds, self.rolled = self.held, self._no_proceeds, None

    def collect(self, market: MarketState) -> None:
        """Books what the instruments paid in the step, and settles the lots that have expired."""
        for row, lot, units in list(self.positions()):
            if lot.skew_gain is not None:
                self.totals["skew_basis"] += units * lot.skew_gain
            if lot.payout is not None:
                self._collect(row, units * lot.payout, market)
            if lot in self.kept and lot.expiry < market.time + SAME_TIME:
                self._collect(row, units * lot.exposure.value, market)
                del self.kept[lot]

    def receive(self, amount: Floats, market: MarketState) -> None:
        self.totals["cash"] += amount / market.money

    def trade(self, wanted: Floats, market: MarketState) -> None:
        """`wanted` is 0 for an instrument that is not on offer."""
        for row, lots in enumerate(self._lots):
            if lots.on_offer:
                self._trade_one(row, lots.newest, self.held[row], wanted[row], market)
        self.held = wanted

    def close_out(self, market: MarketState) -> None:
        self.note_cash_need(market)
        self.trade(np.zeros_like(self.held), market)
        for lot, (row, units) in self.kept.items():
            self._sell(row, lot, units, 0 * units, market)
        self.kept = {}
        self.note_cash_need(market)

    def sell_before_roll(self, name: str, market: MarketState, paths: Mask | None = None) -> None:
        """Sells a contract that is about to be replaced, on these paths or on all."""
        if name not in self.instruments:
            return
        row, lots = list(self.instruments).index(name), self.instruments[name]
        if lots.to_expiry:
            self.rolled = np.ones(self.held.shape[1], np.bool_)
            return
        sold = self.held[row] != 0 if paths is None else paths & (self.held[row] != 0)
        if sold.any():
            wanted = self.held.copy()
            wanted[row, sold] = 0.0
            self._sell(row, lots.newest, self.held[row], wanted[row], market)
            self.held = self.held_after_rolls = wanted
            self.rolled = sold if self.rolled is None else self.rolled | sold

    def hedge_value(self) -> Floats:
        return sum(
            (units * lot.exposure.value for _, lot, units in self.positions()), np.zeros(self.held.shape[1])
        )

    def note_cash_need(self, market: MarketState) -> None:
        """Initial margin, and all that premiums and variation margin have taken so far."""
        if not self._needs_cash:
            return
        totals = self.totals
        if self._margined:
            totals["variation_margin"], totals["initial_margin"] = totals["margined"], 0.0
            for row, lot, units in self.positions():
                if self._terms[row].paid_by == "margin":
                    totals["variation_margin"] += units * lot.exposure.value / market.money
                if share := self._terms[row].margin:
                    totals["initial_margin"] += share * np.abs(units) * lot.notional(market) / market.money
        need, peak = totals["cash_need"], totals["peak_cash_need"]
        _note_need(totals["initial_margin"], totals["variation_margin"], totals["premiums"], need, peak)

    def _collect(self, row: int, amount: Floats, market: MarketState) -> None:
        self.receive(amount, market)
        if also := _ALSO_IN[self._terms[row].paid_by]:
            self.totals[also] += amount / market.money
        self._note_proceeds(row, amount)

    def _sell(self, row: int, lot: Lot, held: Floats, wanted: Floats, market: MarketState) -> None:
        self._trade_one(row, lot, held, wanted, market)
        self._note_proceeds(row, (held - wanted) * lot.exposure.value)

    def _note_proceeds(self, row: int, amount: Floats) -> None:
        self.proceeds = self.proceeds.copy()
        self.proceeds[row] += amount

    def _trade_one(self, row: int, lot: Lot, held: Floats, wanted: Floats, market: MarketState) -> None:
        terms = self._terms[row]
        for account in filter(None, ("cash", _ALSO_IN[terms.paid_by])):
            _pay(self.totals[account], held, wanted, lot.exposure.value, market.money)
        if terms.cost:
            self._charge(terms.cost * np.abs(wanted - held) * lot.traded_value(market) / market.money)

    def _charge(self, cost: Floats) -> None:
        self.totals["cash"] -= cost
        self.totals["costs"] -= cost


@brief_kernel
def _pay(cash: Floats, held: Floats, wanted: Floats, price: Floats, money: Floats) -> None:
    for i in range(len(cash)):
        cash[i] -= (wanted[i] - held[i]) * price[i] / money[i]


@brief_kernel
def _note_need(initial: Floats, variation: Floats, premiums: Floats, need: Floats, peak: Floats) -> None:
    for i in range(len(need)):
        need[i] = initial[i] - variation[i] - premiums[i]
        peak[i] = max(peak[i], need[i])
