"""A policy that is between two contract dates on the valuation date."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from backtest.api.value import value
from backtest.engine.plan import prepare
from backtest.inputs.policies import cohorts_of
from backtest.liability.contracts import Amounts
from backtest.liability.projection import project
from backtest.study.loading import load_study
from market_data.pricing.market import MODEL_TERMS, MarketState

FORCE, LAPSE, ACCOUNT_FEE, RIDER_FEE, LEFT = 0.05, 0.1, 0.02, 0.01, 0.1


def study(term, years_in_force=7 - LEFT):
    contract = {"type": "gmab", "account": 100, "benefit_base": 100, "age": 60, "term": term}
    contract |= {"years_in_force": years_in_force, "account_fee": ACCOUNT_FEE, "rider_fee": RIDER_FEE}
    market = {
        "variance": {"initial": 0.04, "kappa": 1, "theta": 0.04, "sigma": 0},
        "rate": {"initial": 0.03, "kappa": 1, "theta": 0.03, "sigma": 0},
    }
    return load_study(
        {
            "market": market,
            "contract": contract,
            "mortality": {"model": "makeham", "a": FORCE, "b": 0, "c": 1},
            "lapse": {"base": LAPSE},
            "strategies": [{"name": "unhedged", "type": "unhedged"}],
            "simulation": {"paths": 2, "horizon": 0.5},
            "valuation": {"variance_nodes": 6, "rate_nodes": 4},
        }
    )


def test_the_last_tenth_of_a_year_is_a_black_scholes_put_and_a_whole_fee():
    found = value(study(term=7))
    account = 100 * math.exp(-ACCOUNT_FEE * LEFT)
    spot, strike, spread = account * (1 - RIDER_FEE), 100 * math.exp(-0.03 * LEFT), 0.2 * LEFT**0.5
    d = math.log(strike / spot) / spread
    put = strike * norm.cdf(d + spread / 2) - spot * norm.cdf(d - spread / 2)
    assert found.dynamic["benefits"] == pytest.approx(math.exp(-FORCE * LEFT) * put, rel=1e-4)
    assert found.dynamic["fees"] == pytest.approx(RIDER_FEE * account, rel=1e-4)
    assert "due in full" in found.notes["opening_period"]


def test_a_run_takes_deaths_and_lapses_for_what_is_left_and_says_so(simulated):
    plan = prepare([given := study(term=8)])
    ledger, alive = simulated(given, ledger=1, plan=plan)["unhedged"], math.exp(-FORCE * LEFT)
    assert ledger["in_force"][0, -1] == pytest.approx(alive * (1 - LAPSE) ** LEFT)
    assert any("due in full" in note for note in plan.facts.notes)
    assert not any("due in full" in note for note in prepare([study(8, years_in_force=7)]).facts.notes)


def test_a_projection_has_a_short_period_and_then_whole_ones():
    given, one = study(term=9), np.ones(1)
    times, fitted = (0, LEFT, 1 + LEFT, 2 + LEFT), prepare([given]).booking.fit(MODEL_TERMS)
    funds = [(MarketState(time, one, 0.04 * one, 0.03 * one, one), one) for time in times]
    first, second, _ = project(
        cohorts_of(given)[0], given.lapse, fitted, funds, Amounts(100 * one, 100 * one), one
    )
    assert first.outcome.account == pytest.approx(100 * math.exp(-ACCOUNT_FEE * LEFT) * (1 - RIDER_FEE))
    assert second.cash.staying == pytest.approx(math.exp(-FORCE * (1 + LEFT)) * (1 - LAPSE) ** (1 + LEFT))
    assert second.lapse_share == pytest.approx(LAPSE)
