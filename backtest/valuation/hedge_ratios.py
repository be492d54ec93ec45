"""The holdings that match a liability's delta, vega and rho."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from backtest.study.schema import Study
from backtest.valuation.greeks import Position
from market_data.instruments.terms import BondTerms, PutTerms
from market_data.pricing.exposure import DELTA, RHO, VEGA, Exposure
from market_data.pricing.fitted import FittedModel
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
    study: Study, fitted: FittedModel, at: Position, greeks: Mapping[str, float], parallel: bool
) -> HedgeRatios | None:
    """What the `augmented` strategy would buy; None if the put has no vega.

    With `parallel`, the bonds match `parallel_rho` in place of `rho`, as they do on an observed curve.
    """
    own_put, own_bond = study.instruments.get("put"), study.instruments.get("bond")
    option = own_put if isinstance(own_put, PutTerms) else study.hedge.put
    years = (own_bond if isinstance(own_bond, BondTerms) else study.hedge.bond).tenor
    index, value, model = at.index, greeks["value"], fitted.model.starting_at(at.variance, at.rate)
    put = european(model, index, option.moneyness * index, option.tenor, fitted=fitted, time=at.time)
    if put.vega[0] < 1e-8 * index:
        return None
    level, duration = model.rate.bond_terms(years)
    price = np.array([math.exp(level - duration * at.rate - fitted.shift(at.time, at.time + years))])
    if parallel:
        duration, rho = years, option.tenor * (index * put.delta - put.value)
        put = Exposure.of(put.value, {DELTA: put.delta, VEGA: put.vega, RHO: rho})
    bond, equity = Exposure.of(price, {RHO: -duration * price}), Exposure.of(np.array([index]), {DELTA: 1.0})
    rows = {DELTA: "delta", VEGA: "vega", RHO: "parallel_rho" if parallel else "rho"}
    liability = Exposure.of(np.array([value]), {row: greeks[name] for row, name in rows.items()})
    puts = matching_vega(liability, put)
    shares, bonds = matching_delta_and_rho(liability, [(puts, put)], equity, bond)
    cash = value - shares * index - puts * put.value - bonds * price
    return HedgeRatios(*(float(units[0]) for units in (shares, puts, bonds, cash)))
