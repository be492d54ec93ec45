"""The holdings that match a liability's delta, vega and rho."""

import math
from dataclasses import dataclass

import numpy as np

from backtest.study.hedge import Hedge
from market_data.pricing.exposure import DELTA, RHO, VEGA, Exposure
from market_data.pricing.models import HestonCIR
from market_data.pricing.options import european
from strategies.replication import matching_delta_and_rho, matching_vega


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
    """What the `augmented` strategy would buy; None if the put has no vega."""
    put = european(model, index, hedge.put.moneyness * index, hedge.put.tenor)
    if put.vega[0] < 1e-8 * index:
        return None
    level, duration = model.rate.bond_terms(hedge.bond.tenor)
    price = np.array([math.exp(level - duration * model.rate.initial)])
    bond, equity = Exposure.of(price, {RHO: -duration * price}), Exposure.of(np.array([index]), {DELTA: 1.0})
    liability = Exposure.of(np.array([value]), {DELTA: delta, VEGA: vega, RHO: rho})
    puts = matching_vega(liability, put)
    shares, bonds = matching_delta_and_rho(liability, [(puts, put)], equity, bond)
    cash = value - shares * index - puts * put.value - bonds * price
    return HedgeRatios(*(float(units[0]) for units in (shares, puts, bonds, cash)))
