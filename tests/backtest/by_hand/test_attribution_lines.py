"""Each line of the attribution, where the liability or the hedge has a closed form."""

from math import exp, log

import numpy as np
import pytest
from pytest import approx

from market_data import Derivative

FINE = {"valuation": {"moneyness_step": 0.02, "variance_nodes": 16, "rate_nodes": 6}}
NOBODY_DIES = {"model": "makeham", "a": 0.0, "b": 0.0, "c": 1.0}
NO_LIABILITY = {"contract__type": "gmdb", "mortality": NOBODY_DIES}
ANNUITY = {"type": "gmwb", "account": 0.0, "benefit_base": 100.0, "term": 3, "withdrawal_rate": 0.1}


def test_the_liabilitys_market_lines_are_its_greeks_times_the_moves(ledger, put, greeks):
    run = ledger([100, 95, 88], [0.03, 0.04, 0.05], [0.04, 0.05, 0.03], 4, contract__policies=3, **FINE)
    owed = greeks(lambda s, v, r: 3 * put(s, 100, 2.75, v, r), 95, 0.05, 0.04)
    money, ds, dv, dr = exp(0.03 / 4), 88 / exp(0.01) - 95, -0.02, 0.01
    cross = owed.vanna * ds * dv + owed.delta_rho * ds * dr + owed.vega_rho * dv * dr
    lines = {
        "delta": owed.delta * ds,
        "vega": owed.vega * dv,
        "rho": owed.rho * dr,
        "gamma": owed.gamma * (ds**2 - 95**2 * 0.05 / 4) / 2,
        "cross": cross + owed.vomma * dv**2 / 2 + owed.rate_convexity * dr**2 / 2,
    }
    for name, rise in lines.items():
        for column in (name, f"liability_from_{name}"):
            assert getattr(run, column)[2] == approx(-rise / money, rel=2e-3), column
    for name in ("delta", "vega", "rho", "gamma"):
        assert getattr(run, f"liability_{name}")[1] == approx(getattr(owed, name), rel=2e-3)
    pnl = (owed.value - 3 * put(88, 100, 2.5, 0.03, 0.05) / exp(0.01)) / money
    assert [run.pnl[2], run.liability_pnl[2]] == approx([pnl, pnl], abs=2e-3)
    assert run.unexplained[2] == approx(pnl + sum(lines.values()) / money, abs=5e-3)


class Quadratic(Derivative):
    def price(self, market, strike):
        s, v, r = market.index, market.variance, market.rate
        return s * s / 100 + 3 * s * v + 2 * s * r + 500 * v * v + 700 * r * r + 900 * v * r


def test_a_surprise_is_the_move_less_its_risk_neutral_mean(ledger, holding):
    keys = {
        "market__variance": {"initial": 0.04, "kappa": 2.0, "theta": 0.09, "sigma": 0.4, "rho": -0.7},
        "market__rate": {"initial": 0.03, "kappa": 0.4, "theta": 0.06, "sigma": 0.1},
        "instruments": {"mine": {"type": Quadratic}},
        "strategies": holding({"mine": 2.0}),
    }
    run = ledger([100, 95, 88], [0.03, 0.04, 0.05], [0.04, 0.05, 0.03], 4, **keys, **NO_LIABILITY)
    s, v, r, dt = 95, 0.05, 0.04, 0.25
    ds = 88 / exp(r * dt) - s
    dv, dr = 0.03 - (0.09 - 0.04 * exp(-2 * dt)), 0.05 - (0.06 - 0.02 * exp(-0.4 * dt))
    cross = 3 * (ds * dv + 0.7 * 0.4 * s * v * dt) + 2 * ds * dr + 900 * dv * dr
    lines = {
        "delta": (s / 50 + 3 * v + 2 * r) * ds,
        "vega": (3 * s + 1000 * v + 900 * r) * dv,
        "rho": (2 * s + 1400 * r + 900 * v) * dr,
        "gamma": (ds**2 - s * s * v * dt) / 100,
        "cross": cross + 500 * (dv**2 - 0.16 * v * dt) + 700 * (dr**2 - 0.01 * r * dt),
    }
    for name, gain in lines.items():
        for column in (name, f"hedge_from_{name}"):
            assert getattr(run, column)[2] == approx(2 * gain / exp(0.03 * dt), rel=1e-5), column


def test_gimmel_is_the_gamma_that_dynamic_lapse_adds(ledger, put, greeks):
    normal, weights = np.polynomial.hermite_e.hermegauss(60)

    def dynamic(s, v, r):
        account = s * np.exp(r - v / 2 + v**0.5 * normal)
        staying = 1 - 0.02 - 0.4 / (1 + (account / 100) ** -4)
        return exp(-r) * weights @ (staying * put(account, 100, 1, v, r)) / weights.sum()

    lapse = {"model": "logistic", "base": 0.2, "floor": 0.02, "cap": 0.42, "slope": 4.0}
    run = ledger([100, 80], 0.03, per_year=4, lapse=lapse, contract__term=2, **FINE)
    booked = greeks(dynamic, 100, 0.04, 0.03)
    static = greeks(lambda s, v, r: 0.8 * put(s, 100, 2, v, r), 100, 0.04, 0.03)
    gimmel, ds = booked.gamma - static.gamma, 80 / exp(0.0075) - 100
    assert run.liability_gimmel[0] == approx(gimmel, rel=2e-3)
    assert run.gimmel[1] == approx(-gimmel * (ds**2 - 100) / 2, rel=2e-3)
    assert run.gimmel_gross[1] == approx(-gimmel * ds**2 / 2, rel=2e-3)
    assert run.gamma[1] == approx(-static.gamma * (ds**2 - 100) / 2, rel=2e-3)
    assert [run.delta[1], run.static_from_delta[1]] == approx([-booked.delta * ds, -static.delta * ds], 1e-3)


def test_extra_deaths_and_each_layer_of_extra_lapses_release_the_value_of_a_policy(ledger, put):
    contract = {"type": "gmab", "account": 100.0, "benefit_base": 100.0, "term": 2, "age": 60}
    contract |= {"policies": 1000, "death_benefit": True, "surrender_charges": [0.05]}
    experience = {"lapse": {"base": 0.25}, "mass_lapse": {"share": 0.2, "at": 1}}
    experience |= {"mortality_multiplier": 2.0, "sampling": True}
    keys = {"mortality": NOBODY_DIES | {"a": -log(0.9)}, "lapse": {"base": 0.1}, "experience": experience}
    run = ledger([100, 80], 0.05, contract=contract, **keys, **FINE)
    stays, deaths, lapses = put(80, 100, 1, rate=0.05), run.deaths[1], run.lapses[1]
    by_lapse, by_death = (stays + 4) / exp(0.05), (0.9 * stays - 0.1 * 4 - 20) / exp(0.05)
    survivors = 1000 - deaths
    assert abs(lapses - 0.4 * survivors) > 1
    assert run.mortality[1] == approx((deaths - 100) * by_death, rel=1e-3)
    assert run.lapse_assumption[1] == approx(survivors * 0.15 * by_lapse, rel=1e-4)
    assert run.lapse_shock[1] == approx(survivors * 0.75 * 0.2 * by_lapse, rel=1e-4)
    assert run.lapse_sampling[1] == approx((lapses - 0.4 * survivors) * by_lapse, rel=1e-4)


def test_an_extra_death_releases_the_days_withdrawal_too(ledger):
    keys = {"mortality": NOBODY_DIES | {"a": -log(0.9)}, "experience": {"mortality_multiplier": 2.0}}
    run = ledger([100, 100], 0.05, contract=ANNUITY | {"age": 60}, lapse={"base": 0.3}, **keys)
    p = 0.9 * exp(-0.05)
    assert run.mortality[1] == approx(0.09 * 10 * (1 + p + p**2) * exp(-0.05), rel=1e-4)
    assert run.lapse_assumption[1] == approx(0)


def test_an_unlock_is_the_discounted_fall_in_the_liability(ledger, put):
    keys = {"lapse": {"base": 0.1}, "unlocks": [{"at": 1, "lapse": {"base": 0.3}}]}
    run = ledger([100, 80, 80], 0.1, **keys, **FINE)
    assert run.lapses == approx([0, 0.1, 0.9 * 0.3])
    fall = 0.9 * (0.9 - 0.7) * put(80, 100, 2, rate=0.1)
    assert run.lapse_unlock == approx([0, fall * exp(-0.1), 0], rel=1e-3)


@pytest.mark.parametrize("true", [{"lapse": {"base": 0.3}}, {"lapse_change": {"factor": 3.0}}])
def test_a_wrong_assumption_is_priced_at_the_horizon(study_on, simulated, put, true):
    totals = simulated(study_on([100, 80], 0.1, lapse={"base": 0.1}, experience=true, **FINE))["one"]
    fall = 0.7 * (0.9 - 0.7) * put(80, 100, 2, rate=0.1)
    assert totals["unlock_at_horizon"] == approx([fall * exp(-0.1)], rel=1e-3)


def test_fund_basis_is_what_the_funds_own_return_adds_to_the_market_lines(ledger, put, greeks):
    keys = {"contract__fund": {"beta": 0.8, "tracking_error": 0.1}, "contract__account": 90.0}
    keys["experience"] = {"fund": {"beta": 0.5, "tracking_error": 0.0}}
    run = ledger([100, 110, 88], [0.2, 0.04, 0.06], [0.04, 0.05, 0.03], 4, **keys, **FINE)
    account, excess = 90 * (0.55 + 0.5 * exp(0.05)), 0.8 / exp(0.01) - 1
    owed = greeks(lambda a, v, r: put(a, 100, 2.75, 0.64 * v + 0.01, r), account, 0.05, 0.04)
    slope = owed.delta - 0.02 * owed.vanna + 0.02 * owed.delta_rho
    squares = (0.5 * excess) ** 2 - (0.8 * excess) ** 2 - 0.01 / 4
    rise = slope * account * -0.3 * excess + owed.gamma * account**2 * squares / 2
    assert run.fund_basis[2] == approx(-rise / exp(0.05), rel=1e-3)
    assert run.delta[2] == approx(-owed.delta * account * 0.8 * excess / exp(0.05), rel=1e-3)


def test_a_shock_to_the_curve_revalues_the_hedge_and_the_liability(ledger, holding):
    shock = {"at": 0.5, "curve": {"tenors": [0.5, 2.5], "changes": [0.01, 0.03]}}
    keys = {"market__shocks": [shock], "simulation": {"paths": 1, "steps_per_year": 2, "horizon": 1}}
    run = ledger(rate=0.04, contract=ANNUITY, strategies=holding({"bond": 5.0}), **keys)
    rise = sum(10 * exp(-0.04 * t) * (exp(-dz * t) - 1) for t, dz in ((0.5, 0.01), (1.5, 0.02), (2.5, 0.03)))
    gain = 5 * exp(-0.04 * 9.5) * (exp(-0.03 * 9.5) - 1)
    assert run.liability_from_curve_basis == approx([0, -rise * exp(-0.02), 0], rel=1e-4)
    assert run.hedge_from_curve_basis == approx([0, gain * exp(-0.02), 0])
    assert run.curve_basis == approx([0, (gain - rise) * exp(-0.02), 0], rel=1e-4)


def test_a_shock_to_volatilities_is_volatility_basis(ledger, put):
    shock = {"at": 0.5, "volatility": {"tenors": [2.5], "changes": [0.05]}}
    keys = {"market__shocks": [shock], "simulation": {"paths": 1, "steps_per_year": 2, "horizon": 1}}
    run = ledger(rate=0.04, **keys, **FINE)
    rise = put(run.index[1], 100, 2.5, 0.25**2, 0.04) - put(run.index[1], 100, 2.5, 0.04, 0.04)
    assert run.volatility_basis == approx([0, -rise * exp(-0.02), 0], rel=1e-3)


def test_on_observed_curves_rho_takes_the_ten_year_move_and_curve_basis_the_shape(ledger, holding):
    yields = {"3m": [0.03, 0.03], "2y": [0.03, 0.035], "10y": [0.03, 0.05]}
    keys = {"market__scenarios__curve_quoting": "continuous", "hedge__bond": {"tenor": 2.25}}
    keys |= {"market__rate__kappa": 0.5, "market__rate__theta": 0.08}
    run = ledger([100, 100], 0.03, 0.04, 4, yields, strategies=holding({"bond": 5.0}), **keys, **NO_LIABILITY)
    worth = 5 * exp(-0.03 * 2.25)
    assert run.rho[1] == approx(-2.25 * worth * 0.02)
    assert run.cross[1] == approx(2.25**2 * worth * 0.02**2 / 2)
    assert run.curve_basis[1] == approx(5 * (exp(-0.07) - exp(-0.1)) * exp(-0.0075))


class Cubic(Derivative):
    def price(self, market, strike):
        return market.index**3 / 1e4


def test_the_jump_line_is_the_full_revaluation_less_its_mean_and_the_other_lines(ledger, holding):
    keys = {"market__jumps": {"rate": 2.0, "mean": log(0.7), "volatility": 0.0}}
    keys |= {"instruments": {"mine": {"type": Cubic}}, "strategies": holding({"mine": 1.0})}
    keys["simulation"] = {"paths": 30, "steps_per_year": 4, "horizon": 0.5}
    run = ledger(rate=0.1, variance=0.001, **keys, **NO_LIABILITY)
    start, end = run.index[:, 1], run.index[:, 2] / exp(0.025)
    jumps = np.round((np.log(end / start) - 0.5 * 0.3) / log(0.7))
    assert {0, 1} <= set(jumps)
    # All that a cube's delta and gamma leave of a move is the move cubed.
    beyond_gamma = (end - start) ** 3 - (end / 0.7**jumps - start) ** 3
    mean = 0.5 * start**3 * (0.7**3 - 1 + 3 * 0.3)
    assert run.jump[:, 2] == approx((beyond_gamma - mean) / 1e4 / exp(0.025), rel=1e-4)


def test_the_mean_of_a_jump_is_over_its_normal_size(ledger, holding):
    keys = {"market__jumps": {"rate": 2.0, "mean": -0.1, "volatility": 0.2}}
    keys |= {"instruments": {"mine": {"type": Cubic}}, "strategies": holding({"mine": 1.0})}
    run = ledger([100, 90, 95], 0.1, per_year=4, **keys, **NO_LIABILITY)
    mean = 0.5 * 90**3 / 1e4 * (exp(-0.3 + 0.18) - 1 - 3 * (exp(-0.1 + 0.02) - 1))
    assert run.jump[2] == approx(-mean / exp(0.025), rel=1e-4)


def test_on_quoted_volatilities_the_mean_squared_return_is_the_quoted_variance(ledger, holding):
    keys = {
        "market__variance": {"initial": 0.04, "kappa": 0.0, "theta": 0.04, "sigma": 0.4, "rho": -0.7},
        "market__volatility": {"tenors": [1], "vols": [0.3]},
        "instruments": {"mine": {"type": Quadratic}},
        "simulation": {"paths": 1, "steps_per_year": 4, "horizon": 0.5},
    }
    run = ledger(rate=0.1, strategies=holding({"mine": 1.0}), **keys, **NO_LIABILITY)
    s, v = run.index[1], run.variance[1]
    ds, dv = run.index[2] / exp(0.025) - s, run.variance[2] - v
    assert run.gamma[2] == approx((ds**2 - s * s * 1.5**2 * v / 4) / 100 / exp(0.025), rel=1e-5)
    cross = 3 * (ds * dv + 0.7 * 0.4 * s * 1.5 * v / 4) + 500 * (dv**2 - 0.16 * v / 4)
    assert run.cross[2] == approx(cross / exp(0.025), rel=1e-5)


def test_an_observed_curves_level_has_the_noise_of_the_models_ten_year_rate(ledger, holding):
    keys = {"market__scenarios__curve_quoting": "continuous", "market__rate__sigma": 0.1}
    keys |= {"yields": {"3m": 0.03, "10y": 0.03}, "strategies": holding({"bond": 5.0})}
    run = ledger([100, 100], 0.03, per_year=4, **keys, **NO_LIABILITY)
    loading = np.tanh(0.1 * 10 / 2**0.5) * 2**0.5 / 0.1 / 10
    move = run.rho[1] / (-10 * 5 * exp(-0.3))
    assert abs(move) < 0.001
    assert run.cross[1] == approx(100 * 5 * exp(-0.3) * (move**2 - loading**2 * 0.01 * 0.03 / 4) / 2)


def test_a_shock_on_a_contract_date_revalues_the_policies_that_are_expected_to_stay(ledger, put):
    shock = {"at": 1, "curve": {"tenors": [1], "changes": [0.02]}}
    keys = {"market__shocks": [shock], "simulation": {"paths": 1, "steps_per_year": 1, "horizon": 1}}
    keys |= {"mortality": NOBODY_DIES | {"a": -log(0.9)}, "lapse": {"base": 0.2}, "contract__term": 2}
    run = ledger(rate=0.04, **keys, **FINE)
    rise = put(run.index[1], 100, 1, rate=0.06) - put(run.index[1], 100, 1, rate=0.04)
    assert run.curve_basis[1] == approx(-0.9 * 0.8 * 0.9 * rise * exp(-0.04), rel=1e-3)


def test_the_liability_has_its_gamma_up_to_the_last_week(ledger, put, greeks):
    run = ledger([100] * 53, per_year=52, contract__term=1, valuation__moneyness_step=0.01)
    owed = greeks(lambda s, v, r: put(s, 100, 1 / 52, v, r), 100, 0.04, 0)
    assert [run.liability[51], run.liability_gamma[51]] == approx([owed.value, owed.gamma], rel=0.01)
