"""The holdings that match a liability's delta, vega and rho."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from backtest.inputs.paths import OpeningMarket
from backtest.study.schema import Study
from backtest.valuation.greeks import Position
from market_data.instruments.terms import BondTerms, CallTerms, IndexTerms, PutTerms, Terms
from market_data.pricing.exposure import Exposure
from market_data.pricing.market import MarketState
from market_data.pricing.options import european
from market_data.pricing.pricer import Pricer
from strategies import View
from strategies.built_in import Augmented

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
    study: Study, opening: OpeningMarket, at: Position, greeks: Mapping[str, float]
) -> HedgeRatios | None:
    """What the `augmented` strategy would buy; None if an instrument lacks the Greek that it is to match."""
    strategy, pricer, terms = Augmented(), opening.pricer, study.all_instruments
    index, variance, rate, money = np.array([[at.index], [at.variance], [at.rate], [1.0]])
    shift = opening.fitted.shift_at(at.time)
    quotes, indices = opening.state.terms, dict.fromkeys(pricer.indices.names, np.asarray(index))
    market = MarketState(at.time, index, variance, rate, money, shift=shift, terms=quotes, indices=indices)
    equity, put, bond = units = [_unit(name, terms[name], pricer, market) for name in HELD]
    if min(abs(equity.delta[0]), put.vega[0] / at.index, abs(bond.rho[0])) < 1e-8:
        return None
    value, rho = greeks["value"], greeks[pricer.rho.measure]
    liability = Exposure.of(np.array([value]), delta=greeks["delta"], vega=greeks["vega"], rho=rho)
    offered, no_limit = dict(zip(HELD, units, strict=True)), np.array([np.inf])
    view = View(at.time, 0.0, index, variance, rate, liability, offered, {}, no_limit, pricer.model)
    target = strategy.target(replace(view, on_offer=frozenset(HELD)))
    cash = value - sum(target[name] * offered[name].value for name in HELD)
    return HedgeRatios(*(np.asarray(amount).item() for amount in (*(target[name] for name in HELD), cash)))


def _unit(name: str, terms: Terms, pricer: Pricer, market: MarketState) -> Exposure:
    """One new contract. The standard kinds have closed forms, which need no surface and no Numba."""
    index, years = float(market.index[0]), terms.tenor
    if isinstance(terms, IndexTerms):
        return Exposure.of(market.index, delta=1.0)
    if isinstance(terms, BondTerms):
        price, duration = pricer.discount(market, market.time + years)
        return Exposure.of(price, rho=-duration * price)
    if isinstance(terms, PutTerms | CallTerms):
        model = pricer.model.starting_at(float(market.variance[0]), float(market.rate[0]))
        strike, fitted = terms.moneyness * index, pricer.fitted(market).on(0)
        rows = european(model, index, strike, years, terms.type, fitted=fitted, time=market.time).rows.copy()
        pricer.rho.restate_option(rows, index, years)
        return Exposure(rows)

    from market_data.instruments.base import Marks  # Numba is slow to import
    from market_data.instruments.lots import contract

    return contract(name, terms, Marks(**vars(pricer)), market, market.time + years).exposure
