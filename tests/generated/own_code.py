"""A user's riders, lapse function, instrument and strategy. The riders copy built-in ones."""

from dataclasses import replace

import numpy as np

from backtest import Contract
from market_data import Derivative
from strategies import Strategy


class ByHooks(Contract):
    """Withdraws `withdrawal_rate` a year after `deferral`, and makes the account up to `final_balance`."""

    withdrawal_rate: float = 0.0
    deferral: float = 0.0
    final_balance: float = 0.0

    def withdrawal(self, date):
        return self.withdrawal_rate * date.period * (date.duration > self.deferral + 1e-6)

    def maturity_guarantee(self):
        return self.final_balance


class ByOnDate(ByHooks):
    """The same, with the last payment written into `on_date`."""

    def maturity_guarantee(self):
        return 0.0

    def on_date(self, date, account, base):
        outcome = super().on_date(date, account, base)
        shortfall = np.maximum(self.final_balance * outcome.benefit_base - outcome.account, 0.0)
        return replace(outcome, claim=outcome.claim + shortfall * date.last)


class Accumulation(Contract):
    def maturity_guarantee(self):
        return 0.9


def lapse_rate(time, moneyness, variance, rate):
    return 0.02 + 0.1 * moneyness**2 / (1 + moneyness**2) + 0.3 * rate + 0.002 * time


class Forward(Derivative):
    def price(self, market, strike):
        return market.index - strike * market.discount(market.years)


class HalfVega(Strategy):
    instruments = ("index", "put")

    def target(self, view):
        put = view.instruments["put"]
        puts = np.clip(0.5 * view.liability.vega / put.vega, -view.option_limit, view.option_limit)
        return {"put": puts, "index": view.liability.delta - puts * put.delta}
