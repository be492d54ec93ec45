"""The holdings that match a liability's delta, vega and rho."""

import math
from dataclasses import dataclass

from backtest.study.hedge import Hedge
from market_data.models import HestonCIR
from market_data.options import european


@dataclass(frozen=True)
class HedgeRatios:
    """Units of each instrument, newly bought at the model's prices, without any limit on the puts."""

    index: float
    puts: float
    bonds: float
    """Zero-coupon bonds that pay 1 each."""
    cash: float
    """In money: what makes the portfolio worth the liability."""


def hedge_ratios(
    hedge: Hedge, model: HestonCIR, index: float, value: float, delta: float, vega: float, rho: float
) -> HedgeRatios | None:
    """puts = L_v / O_v, index = L_S - puts O_S, bonds = (L_r - puts O_r) / Z_r; None if O has no vega."""
    put = european(model, index, hedge.put.moneyness * index, hedge.put.tenor)
    if put.vega[0] < 1e-8 * index:
        return None
    level, duration = model.rate.bond_terms(hedge.bond.tenor)
    bond = math.exp(level - duration * model.rate.initial)
    puts = vega / put.vega[0]
    shares = delta - puts * put.delta[0]
    bonds = (rho - puts * put.rho[0]) / (-duration * bond)
    cash = value - shares * index - puts * put.value[0] - bonds * bond
    return HedgeRatios(*map(float, (shares, puts, bonds, cash)))
