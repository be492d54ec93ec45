"""One strategy's self-financing ledger: cash, holdings and what they have earned."""

from collections.abc import Mapping

import numpy as np

from backtest.engine.attribution import FACTORS, attribute
from backtest.engine.revaluation import REVALUED
from backtest.study.hedge import Costs
from market_data.base.arrays import Floats, Mask
from market_data.base.compiled import brief_kernel
from market_data.instruments.base import Instrument
from market_data.world.paths import MarketState

CASH, COSTS = FACTORS, FACTORS + 1
REVALUED_ROWS = {line: COSTS + 1 + place for place, line in enumerate(REVALUED)}

Gains = Mapping[str, list[tuple[str, Floats]]]
"""By instrument, what one unit gained in a step on each of the `REVALUED` lines."""


class Portfolio:
    """Cash is held as units of the money-market account, so it earns interest without being touched."""

    def __init__(self, instruments: Mapping[str, Instrument], costs: Costs, opening_cash: Floats) -> None:
        self.instruments = instruments
        self._cost_rates = [costs.of(name) for name in instruments]
        self.results = np.zeros((FACTORS + 2 + len(REVALUED), len(opening_cash)))
        """Discounted and cumulative: the hedge's market lines, then `CASH`, `COSTS` and `REVALUED_ROWS`."""
        self.results[CASH] = opening_cash
        self.held = np.zeros((len(instruments), len(opening_cash)))
        """Replaced, never changed in place: strategies and waiting orders may hold on to it."""
        self.held_after_rolls = self.held
        self.proceeds = self._no_proceeds = np.zeros_like(self.held)
        """Today's cash from contracts that were replaced or settled, before costs."""
        self.rolled: Mask | None = None
        """Paths on which a holding was sold today because its contract was replaced."""

    def accrue(self, surprise: Floats, gains: Gains) -> None:
        """Attributes a market step; call it before the instruments move."""
        for units, (name, instrument) in zip(self.held, self.instruments.items(), strict=True):
            attribute(self.results[:FACTORS], instrument.exposure, units, surprise)
            for line, gain in gains[name]:
                self.results[REVALUED_ROWS[line]] += units * gain
        self.held_after_rolls, self.proceeds, self.rolled = self.held, self._no_proceeds, None

    def collect(self, market: MarketState) -> None:
        """Books what the instruments paid in the step."""
        for row, instrument in enumerate(self.instruments.values()):
            if instrument.payout is not None:
                self.receive(self.held[row] * instrument.payout, market)
                self._note_proceeds(row, self.held[row] * instrument.payout)

    def receive(self, amount: Floats, market: MarketState) -> None:
        self.results[CASH] += amount / market.money

    def trade(self, wanted: Floats, market: MarketState) -> None:
        for row, instrument in enumerate(self.instruments.values()):
            self._trade_one(row, instrument, wanted[row], market)
        self.held = wanted

    def sell_before_roll(self, name: str, market: MarketState, paths: Mask | None = None) -> None:
        """Sells an instrument that is about to be replaced, on these paths or on all."""
        if name not in self.instruments:
            return
        row = list(self.instruments).index(name)
        sold = self.held[row] != 0 if paths is None else paths & (self.held[row] != 0)
        if sold.any():
            wanted = self.held.copy()
            wanted[row, sold] = 0.0
            self._trade_one(row, self.instruments[name], wanted[row], market)
            self._note_proceeds(row, (self.held[row] - wanted[row]) * self.instruments[name].exposure.value)
            self.held = self.held_after_rolls = wanted
            self.rolled = sold if self.rolled is None else self.rolled | sold

    def hedge_value(self) -> Floats:
        value = np.zeros(self.held.shape[1])
        for units, instrument in zip(self.held, self.instruments.values(), strict=True):
            value += units * instrument.exposure.value
        return value

    def _note_proceeds(self, row: int, amount: Floats) -> None:
        self.proceeds = self.proceeds.copy()
        self.proceeds[row] += amount

    def _trade_one(self, row: int, instrument: Instrument, wanted: Floats, market: MarketState) -> None:
        held = self.held[row]
        _pay(self.results[CASH], held, wanted, instrument.exposure.value, market.money)
        if rate := self._cost_rates[row]:
            cost = rate * np.abs(wanted - held) * instrument.traded_value(market) / market.money
            self.results[CASH : COSTS + 1] -= cost


@brief_kernel
def _pay(cash: Floats, held: Floats, wanted: Floats, price: Floats, money: Floats) -> None:
    for i in range(len(cash)):
        cash[i] -= (wanted[i] - held[i]) * price[i] / money[i]
