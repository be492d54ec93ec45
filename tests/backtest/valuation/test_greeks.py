"""Every Greek against closed forms, and what is said when the grid cannot give one."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.stats import norm

from backtest.api.value import value
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from backtest.valuation.cohorts import cohort_valuations
from backtest.valuation.greeks import greeks_at
from market_data.pricing.options import european

PLAIN_PUT = {
    "contract.rider_fee": 0.0,
    "contract.account_fee": 0.0,
    "lapse": {"model": "static", "base": 0.0},
}


def black_scholes_put(s, k, vol, r, t):
    root = math.sqrt(t)
    d1 = (math.log(s / k) + (r + vol**2 / 2) * t) / (vol * root)
    d2 = d1 - vol * root
    cash, gamma, vega = k * math.exp(-r * t), norm.pdf(d1) / (s * vol * root), s * norm.pdf(d1) * root
    price, vanna, vomma = (
        cash * norm.cdf(-d2) - s * norm.cdf(-d1),
        -norm.pdf(d1) * d2 / vol,
        vega * d1 * d2 / vol,
    )
    d1_in_t = r / (vol * root) - d2 / (2 * t)
    return {
        "value": price,
        "delta": -norm.cdf(-d1),
        "gamma": gamma,
        "speed": -gamma / s * (d1 / (vol * root) + 1),
        "lambda": -norm.cdf(-d1) * s / price,
        "vega": vega / (2 * vol),
        "vanna": vanna / (2 * vol),
        "vomma": (vomma - vega / vol) / (4 * vol**2),
        "vega_per_point": vega / 100,
        "vanna_volatility": vanna,
        "vomma_volatility": vomma,
        "ultima": -vega / vol**2 * (d1 * d2 * (1 - d1 * d2) + d1**2 + d2**2),
        "rho": -t * cash * norm.cdf(-d2),
        "rho_per_bp": -t * cash * norm.cdf(-d2) / 1e4,
        "rate_convexity": t**2 * cash * (norm.cdf(-d2) + norm.pdf(d2) / (vol * root)),
        "theta": -vega * vol / (2 * t) + r * cash * norm.cdf(-d2),
        "charm": -norm.pdf(d1) * d1_in_t,
        "color": gamma * (1 / (2 * t) + d1 * d1_in_t),
    }


@pytest.mark.parametrize(
    ("time", "index", "volatility", "rate"),
    [(0.0, 80.0, 0.25, 0.02), (1.0, 125.0, 0.15, 0.0), (1.9, 100.0, 0.2, 0.06)],
)
def test_every_greek_is_black_scholes_own(time, index, volatility, rate):
    state = {"time": time, "index": index, "variance": volatility**2, "rate": rate}
    found = value(bundled_study("two-year"), PLAIN_PUT, **state).no_lapse
    exact = black_scholes_put(index, 105.0, volatility, rate, 2 - time)
    exact |= {
        "parallel_rho": exact["rho"],
        "dv01": -exact["rho"] / 1e4,
        "dollar_delta": index * exact["delta"],
        "parallel_vega": 100 * exact["vega_per_point"],
        "parallel_vega_per_point": exact["vega_per_point"],
    }
    by_tenor = {"key_rate_rho", "key_rate_dv01", "partial_vega", "partial_vega_per_point"}
    by_tenor |= {"vega_by_maturity", "vega_by_maturity_per_point"}
    assert found.pop("dollar_delta_by_index") == approx({"index": exact["dollar_delta"]}, rel=1e-3)
    assert set(found) - set(exact) - by_tenor == {"benefits", "fees", "surrender_charges"}
    assert {name: found[name] for name in exact} == approx(exact, rel=1e-3)


def test_every_greek_is_the_analytic_heston_cir_puts():
    study = load_study(bundled_study("gmab"), PLAIN_PUT | {"contract.events_per_year": 1})
    model = study.market.pricing

    def put(spot=100.0, volatility=0.2, years=10.0):
        variance = model.variance.model_copy(update={"initial": volatility**2})
        return european(model.model_copy(update={"variance": variance}), spot, 100.0, years)

    def slope(figure, step=1e-4):
        return (figure(step) - figure(-step))[0] / (2 * step)

    def vomma_volatility(move):
        moved = put(volatility=0.2 + move)
        return 2 * moved.vega + 4 * (0.2 + move) ** 2 * moved.vomma

    names = ("value", "delta", "gamma", "vega", "vanna", "vomma", "rho", "rate_convexity")
    exact = {name: getattr(put(), name)[0] for name in names} | {
        "speed": slope(lambda move: put(spot=100 + move).gamma),
        "ultima": slope(vomma_volatility),
        "theta": slope(lambda move: put(years=10 - move).value),
        "charm": slope(lambda move: put(years=10 - move).delta),
        "color": slope(lambda move: put(years=10 - move).gamma),
    }
    found = value(study).no_lapse
    assert {name: found[name] for name in exact} == approx(exact, rel=1e-3)


def test_a_greek_that_the_grid_cannot_settle_is_left_out_with_the_mend():
    found = value(bundled_study("gmab"), PLAIN_PUT | {"valuation.variance_nodes": 12}, time=8.0)
    assert found.no_lapse["ultima"] is None
    assert found.no_lapse["speed"] is not None
    assert "ultima" in found.notes["greeks"]
    assert "valuation.variance_nodes above 12" in found.notes["greeks"]


def test_a_main_greek_that_the_grid_cannot_settle_is_given_with_a_warning():
    found = value(bundled_study("two-year"), PLAIN_PUT | {"valuation.moneyness_step": 0.04}, time=1.9)
    assert found.no_lapse["gamma"] > 0
    assert any("gamma" in warning for warning in found.warnings)


def test_a_fund_with_half_the_index_is_a_put_at_half_the_volatility_for_all_policies():
    changes = {"contract.fund.beta": 0.5, "contract.policies": 1000, "market.spot": 4000.0}
    found = value(bundled_study("two-year"), PLAIN_PUT | changes, index=4400.0, variance=0.09).no_lapse
    put, per_point = black_scholes_put(105.0, 105.0, 0.15, 0.02, 2.0), 0.5 * 105 / 4400
    for order, name in enumerate(("value", "delta", "gamma", "speed")):
        assert found[name] == approx(1000 * put[name] * per_point**order, rel=1e-3)
    assert found["vega"] == approx(1000 * put["vega"] / 4, rel=1e-3)


@settings(max_examples=8)
@given(st.sampled_from([0.0, 0.5, 1.0, 1.5]), st.floats(60, 150), st.floats(0, 0.5))
def test_a_flat_lapse_rate_scales_the_put_by_those_who_stay(time, index, base):
    changes = {"lapse": {"model": "static", "base": base}, "valuation.moneyness_step": 0.02}
    study = load_study(bundled_study("two-year"), changes)
    (valuation,) = cohort_valuations(study, time, index, variance=0.04)
    (found,) = greeks_at(valuation.plain_grid, valuation.cohort, study.lapse, [valuation.position])
    put = black_scholes_put(index, 105.0, 0.2, 0.02, 2 - time)
    staying = 1 - base if time < 1 else 1.0
    expected = staying * np.array([put["value"], put["delta"], put["gamma"]])
    assert [found.value, found.delta, found.gamma] == approx(expected, rel=2e-3, abs=1e-5)
