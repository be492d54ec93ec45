"""The holdings that match a liability's delta, vega and rho."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from backtest.study.schema import Study
from backtest.valuation.greeks import Position
from market_data.instruments.terms import BondTerms, CallTerms, IndexTerms, PutTerms, Terms
from market_data.pricing.exposure import DELTA, RHO, VEGA, Exposure
from market_data.pricing.fitted import FittedModel
from market_data.pricing.options import european
from market_data.world.paths import MarketState
from strategies.replication import matching_delta_and_rho, matching_vega

HELD = ("index", "put", "bond")


@dataclass(frozen=True)
class HedgeRatios:
    """Units of each instrument, newly bought at the model's prices, without any limit on the puts."""

    index: float
    puts: float
    bonds: float
    """Zero-coupon bonds that pay 1 each, unless `[instruments]` has another `bond`."""
    cash: float
    """In money: what makes the portfolio worth the liability."""


def hedge_ratios(
    study: Study, fitted: FittedModel, at: Position, greeks: Mapping[str, float], parallel: bool
) -> HedgeRatios | None:
    """What the `augmented` strategy would buy; None if an instrument lacks the Greek that it is to match.

    With `parallel`, the bonds match `parallel_rho` in place of `rho`, as they do on an observed curve.
    """
    equity, put, bond = (_unit(name, study.all_instruments[name], fitted, at, parallel) for name in HELD)
    if min(abs(equity.delta[0]), put.vega[0] / at.index, abs(bond.rho[0])) < 1e-8:
        return None
    value, rows = greeks["value"], {DELTA: "delta", VEGA: "vega", RHO: "parallel_rho" if parallel else "rho"}
    liability = Exposure.of(np.array([value]), {row: greeks[name] for row, name in rows.items()})
    puts = matching_vega(liability, put)
    shares, bonds = matching_delta_and_rho(liability, [(puts, put)], equity, bond)
    cash = value - shares * equity.value - puts * put.value - bonds * bond.value
    return HedgeRatios(*(float(units[0]) for units in (shares, puts, bonds, cash)))


def _unit(name: str, terms: Terms, fitted: FittedModel, at: Position, parallel: bool) -> Exposure:
    """One new contract. The standard kinds have closed forms, which need no surface and no Numba."""
    index, years = at.index, terms.tenor
    if isinstance(terms, IndexTerms):
        return Exposure.of(np.array([index]), {DELTA: 1.0})
    if isinstance(terms, BondTerms):
        price, duration = fitted.discount(at.time, at.time + years, np.array([at.rate]))
        return Exposure.of(price, {RHO: -(years if parallel else duration) * price})
    if isinstance(terms, PutTerms | CallTerms):
        model = fitted.model.starting_at(at.variance, at.rate)
        option = european(
            model, index, terms.moneyness * index, years, terms.type, fitted=fitted, time=at.time
        )
        rho = years * (index * option.delta - option.value) if parallel else option.rho
        return Exposure.of(option.value, {DELTA: option.delta, VEGA: option.vega, RHO: rho})

    from market_data.instruments.lots import contract  # Numba is slow to import
    from market_data.instruments.pricer import Pricer

    level, variance, rate, money = np.array([[index], [at.variance], [at.rate], [1.0]])
    market = MarketState(at.time, level, variance, rate, money, shift=fitted.shift_at(at.time))
    return contract(name, terms, Pricer((fitted,), observed_curve=parallel), market, at.time + years).exposure
