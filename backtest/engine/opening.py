"""The liability as a run finds it at time 0, and its Gimmel over moneyness and time."""

from dataclasses import replace
from functools import partial
from operator import call, itemgetter
from typing import cast

import numpy as np

from backtest.base.workers import in_parallel
from backtest.engine.block import Block
from backtest.engine.plan import Plan
from backtest.engine.simulation import opening_portfolios
from backtest.valuation.cohorts import LONGEST_STEP, cohort_valuations
from backtest.valuation.surfaces import slices_of
from backtest.valuation.term_greeks import term_greeks
from market_data.instruments.terms import DerivativeTerms
from market_data.pricing.exposure import GAMMA, Risks
from market_data.pricing.grid.surface import State
from results.storage.manifest import Opening, OpeningGreeks, ParallelVega

_GREEKS = ("value", "delta", "gamma", "vega", "rho")


def opening(plan: Plan, case: int = 0) -> Opening:
    """Amounts, value and Greeks of all policies on the first path."""
    chosen = plan.cases[case]
    block = Block.at_opening(plan, chosen, np.zeros(1, dtype=np.int64))
    accounts = block.accounts
    surrender_values = [
        amounts.account * (1 - cohort.charge_on_surrender(0.0, amounts))
        for cohort, amounts in zip(plan.cohorts, accounts.amounts, strict=True)
    ]
    static, dynamic = (
        cast(OpeningGreeks, {greek: float(getattr(block.exposure(surfaces), greek)[0]) for greek in _GREEKS})
        for surfaces in (chosen.static, chosen.booked)
    )
    found: Opening = {
        "policies": float(block.total()[0]),
        "account": float(block.total(accounts.account)[0]),
        "benefit_base": float(block.total(accounts.base)[0]),
        "cash_surrender_value": float(block.total(surrender_values)[0]),
        "static": static,
        "dynamic": dynamic,
        "gimmel": dynamic["gamma"] - static["gamma"],
    }
    if (risks := plan.booking.risks) != Risks():
        # The first reading solves a cohort's sensitivities, which is best done side by side.
        readings = [accounts.state(chosen.booked, number, accounts.market) for number in accounts.live]
        in_parallel(call, [partial(surface.sensitivities, state) for surface, state in readings])
        booked = block.exposure(chosen.booked)
        found["term_structures"] = {
            "parallel_rho": float(booked.parallel_rho[0]),
            "key_rates": list(risks.key_rates),
            "key_rate_rho": booked.key_rate_rho[:, 0].tolist(),
            "volatility_tenors": list(risks.volatility_tenors),
            "partial_vega": booked.partial_vega[:, 0].tolist(),
        }
    if indices := plan.booking.indices:
        by_index = indices.dollar_deltas_of(block.exposure(chosen.booked), accounts.market.index)
        found["dollar_delta_by_index"] = {name: float(amount[0]) for name, amount in by_index.items()}
    return found


def parallel_vega(plan: Plan) -> ParallelVega:
    """The liability's is from solving again, which for one date is much less work than a run's tables."""
    chosen, risks = plan.cases[0], plan.booking.risks.including("parallel_vega")
    cohorts = [replace(valuation, later_step=LONGEST_STEP) for valuation in cohort_valuations(chosen.study)]
    (owed,) = term_greeks(cohorts, [chosen.assumed_lapse], risks)
    hedges: dict[str, float | None] = {}
    for strategy, portfolio in zip(chosen.strategies, opening_portfolios(plan), strict=True):
        held = [(lot, units) for _, lot, units in portfolio.positions() if units.any()]
        # A user's instrument is priced from v alone, and cannot say what other maturities do to it.
        unknown = any(isinstance(lot.terms, DerivativeTerms) and lot.exposure.vega.any() for lot, _ in held)
        vega = sum(float(units[0] * lot.exposure.parallel_vega[0]) for lot, units in held)
        hedges[strategy.entry.name] = None if unknown else float(vega)
    return {"liability": float(owed["parallel_vega"]), "hedges": hedges}


def gimmel_map(plan: Plan, case: int = 0) -> dict[str, np.ndarray]:
    """Gimmel of the opening policies if every account stood at each moneyness.

    Variance and rate are the opening ones, and the index stands at the study's spot times the moneyness.
    """
    chosen = plan.cases[case]
    moneyness = np.exp(np.linspace(np.log(0.5), np.log(2.0), 61))
    steps = np.unique(plan.timeline.nearest(np.linspace(0, plan.timeline.horizon, 41)[:-1]))
    times = plan.times[steps[steps < plan.timeline.last]]
    first = next(plan.source.walk(plan.times, np.zeros(1, dtype=np.int64)))
    variance, rate = (np.full(len(moneyness), level[0]) for level in (first.variance, first.rate))
    spans = plan.timeline.in_force(plan.facts.schedule)
    markets = [next(terms for terms, (_, end) in spans.items() if time <= end) for time in times]
    markets = [first.terms if plan.facts.times is not None else terms for terms in markets]
    gimmel = np.zeros((len(times), len(moneyness)))
    for number, cohort in enumerate(plan.cohorts):
        # At one moneyness, model points differ only in their rider states.
        _, points, alike = np.unique(cohort.amounts.state_ratio, return_index=True, return_inverse=True)
        bases = np.bincount(alike, cohort.policies * cohort.benefit_base)
        sizes = bases * (cohort.fund.beta / chosen.study.market.spot) ** 2
        unit = cohort.amounts.map(itemgetter(points)).at_moneyness(moneyness)
        slices = slices_of(cohort, unit)
        for row, (time, terms) in enumerate(zip(times.tolist(), markets, strict=True)):
            fitted = plan.booking.fit(terms).on(0)
            state = State(time, unit.account, unit.benefit_base, variance, rate, fitted, slices)
            for sign, surfaces in ((1, chosen.booked), (-1, chosen.static)):
                gimmel[row] += sign * sizes @ surfaces.on(terms)[number].look_up(state)[0][:, GAMMA]
    return {
        "time": np.repeat(times, len(moneyness)),
        "moneyness": np.tile(moneyness, len(times)),
        "gimmel": gimmel.ravel(),
    }
