"""Each instrument's price, Greeks, cash flows, cost and margin, held at fixed units beside no liability."""

from math import exp, pi, sqrt

import numpy as np
import pytest
from pytest import approx
from scipy.stats import ncx2

from market_data import Derivative

INDEX = np.array([100.0, 90.0, 105.0, 80.0, 95.0])
RATE = np.array([0.04, 0.06, 0.03, 0.05, 0.08])
VARIANCE = np.array([0.04, 0.06, 0.03, 0.05, 0.04])
MONEY = np.exp(np.cumsum([0, *RATE[:-1]]) / 4)
"""The market of five quarter ends. Where a rate does not revert, the curve is flat at it."""
CIR = {"market__rate": {"initial": 0.04, "kappa": 0.3, "theta": 0.05, "sigma": 0.1}}
HESTON = {"market__variance": {"initial": 0.04, "kappa": 2.0, "theta": 0.05, "sigma": 0.3}}
FINE = {"valuation": {"moneyness_step": 0.01, "variance_nodes": 8, "rate_nodes": 6}}
BASIS_POINT = 0.01
"""Of the index: how near to the exact price the grid is said to come."""


def bond(rate, years):
    """Cox, Ingersoll and Ross."""
    h = sqrt(0.3**2 + 2 * 0.1**2)
    below = 2 * h + (0.3 + h) * (np.exp(h * years) - 1)
    level = (2 * h * np.exp((0.3 + h) * years / 2) / below) ** (2 * 0.3 * 0.05 / 0.1**2)
    return level * np.exp(-2 * (np.exp(h * years) - 1) / below * rate)


@pytest.fixture(scope="module")
def held(ledger, holding):
    """A year of holding these units of one instrument, "x", which is offered once unless it says more."""

    def run(terms, units=2.0, views=None, **keys):
        keys = {"contract__type": "gmdb", "mortality": {"model": "makeham", "a": 0, "b": 0, "c": 1}} | keys
        name = terms if isinstance(terms, str) else "x"
        keys |= {"instruments": {"x": {"tenor": 2.0, "rolls_per_year": 1} | terms}} if name == "x" else {}
        return ledger(INDEX, RATE, VARIANCE, 4, strategies=holding({name: units}, 4, views), **keys)

    return run


def test_the_index_is_bought_with_cash_and_pays_a_share_of_each_trade(held):
    run = held("index", [2, 3, -1, -1], hedge__costs={"index": 0.01}, hedge__funding_spread=0.1)
    traded = np.array([2, 1, -4, 0, 1])
    assert run.index_traded == approx(traded)
    assert run.costs == approx(-0.01 * abs(traded) * INDEX / MONEY)
    assert run.cash == approx(np.cumsum(-(traded + 0.01 * abs(traded)) * INDEX / MONEY) * MONEY)
    assert run.hedge_pnl[1:] == approx([2, 3, -1, -1] * np.diff(INDEX / MONEY))
    assert run.pnl == approx(run.hedge_pnl + run.costs)
    assert run.cash_need == approx(0)


def test_a_bond_is_sold_and_bought_anew_on_a_roll(held):
    run = held("bond", hedge__bond={"tenor": 5, "rolls_per_year": 2}, hedge__costs={"bond": 0.01}, **CIR)
    assert run.bond_price == approx(bond(RATE, np.array([5, 4.75, 5, 4.75, 4.5])))
    old, new = bond(0.03, 4.5), bond(0.03, 5)
    assert run.bond_proceeds == approx([0, 0, 2 * old, 0, 0])
    assert run.bond_traded == approx([2, 0, 2, 0, -2])
    assert run.costs * MONEY == approx(-0.02 * np.array([bond(0.04, 5), 0, old + new, 0, bond(0.08, 4.5)]))


def test_futures_settle_daily_post_margin_and_pay_for_the_cash_that_they_take(held):
    terms = {"type": "future", "cost": 0.001, "margin": 0.06}
    run = held(terms, -2.0, hedge__funding_spread=0.02, **CIR)
    discount = bond(RATE, 2 - np.arange(5) / 4)
    gains = np.append(0, -2 * np.diff(INDEX / discount) * discount[1:])
    assert run.x_proceeds == approx(gains)
    assert run.variation_margin == approx(gains / MONEY)
    assert run.initial_margin == approx(0.12 * INDEX * [1, 1, 1, 1, 0])
    need = run.initial_margin / MONEY - np.cumsum(gains / MONEY)
    assert need.min() < 0 < need.max()
    assert run.cash_need == approx(need * MONEY)
    assert run.funding[1:] == approx(-0.02 / 4 * np.maximum(need[:-1], 0))
    assert run.costs - run.funding == approx(-0.002 * INDEX / MONEY * [1, 0, 0, 0, 1])
    assert run.pnl == approx(gains / MONEY + run.costs)


def test_the_peak_cash_need_counts_the_margin_that_is_posted_until_the_close_out(
    study_on, simulated, holding
):
    keys = {"instruments": {"x": {"type": "future", "tenor": 1.0, "margin": 0.1}}}
    study = study_on([[100, 70], [100, 130]], 0.05, strategies=holding({"x": 2.0}), **keys)
    lost = 2 * (100 * exp(0.05) - 70)
    assert simulated(study)["one"]["peak_cash_need"] == approx([(14 + lost) * exp(-0.05), 20])


def test_a_total_return_swap_pays_the_return_less_cash_and_a_spread_on_either_side(held):
    run = held({"type": "total_return_swap", "cost": 0.004, "margin": 0.1}, -2.0)
    assert run.x_price == approx(INDEX - 100 * MONEY)
    assert run.variation_margin[1:] == approx(-2 * np.diff(INDEX / MONEY))
    assert run.costs == approx([0, *(-0.004 / 4 * 2 * INDEX / MONEY)[:-1]])
    assert run.initial_margin[:4] == approx(0.2 * INDEX[:4])


PAR = (1 - bond(0.04, 2)) / (bond(0.04, np.array([0.5, 1, 1.5, 2])).sum() / 2)


def swap(rate, years, floating):
    """With these years to its half-yearly payments, and this growth of cash since the last."""
    return PAR / 2 * bond(rate, np.array(years)).sum() + bond(rate, years[-1]) - floating


def test_a_swap_receives_par_pays_cash_and_has_its_value_as_variation_margin(held):
    run = held({"type": "swap", "coupons_per_year": 2, "cost": 0.0002, "margin": 0.03}, **CIR)
    prices = [
        0,
        swap(0.06, [0.25, 0.75, 1.25, 1.75], MONEY[1]),
        swap(0.03, [0.5, 1, 1.5], 1),
        swap(0.05, [0.25, 0.75, 1.25], MONEY[3] / MONEY[2]),
        swap(0.08, [0.5, 1], 1),
    ]
    coupons = np.array([0, 0, PAR / 2 - (MONEY[2] - 1), 0, PAR / 2 - (MONEY[4] / MONEY[2] - 1)])
    assert run.x_strike == approx(PAR)
    assert run.x_price == approx(prices)
    assert run.x_proceeds == approx(2 * coupons)
    received = 2 * (np.cumsum(coupons / MONEY) + prices / MONEY)
    assert np.cumsum(run.variation_margin) == approx(received)
    assert run.cash_need == approx([0.06, 0.06, 0.06, 0.06, 0] - received * MONEY)
    annuities = [bond(0.04, np.arange(1, 5) / 2).sum() / 2, 0, 0, 0, bond(0.08, np.array([0.5, 1])).sum() / 2]
    assert run.costs == approx(-2 * 0.0002 / MONEY * annuities)


def test_a_swaps_short_period_comes_first(held):
    run = held({"type": "swap", "tenor": 1.25}, **CIR)
    par = (1 - bond(0.04, 1.25)) / (0.25 * bond(0.04, 0.25) + bond(0.04, 1.25))
    assert run.x_proceeds == approx([0, 2 * (par / 4 - (MONEY[1] - 1)), 0, 0, 0])


def test_a_swap_that_is_kept_ends_with_its_last_coupon(held):
    run = held({"type": "swap", "tenor": 0.5, "hold": "expiry", "cost": 0.001}, **CIR)
    assert run.x_proceeds == approx([0, 0, 2 * (1 / bond(0.04, 0.5) - MONEY[2]), 0, 0])
    assert run.costs == approx([-0.001 * bond(0.04, 0.5), 0, 0, 0, 0])


BOND_FUTURE = {"type": "bond_future", "bond_tenor": 1.5, "coupon": 0.08}


def deliverable(rate, years):
    return 0.04 * bond(rate, years + 0.5) + 0.04 * bond(rate, years + 1) + 1.04 * bond(rate, years + 1.5)


def test_bond_futures_settle_the_forward_prices_gain(held):
    run, years = held(BOND_FUTURE | {"cost": 0.001, "margin": 0.02}, **CIR), 2 - np.arange(5) / 4
    forward = deliverable(RATE, years) / bond(RATE, years)
    assert run.x_strike == approx(forward[0])
    assert run.variation_margin[1:] == approx(2 * np.diff(forward) * (bond(RATE, years) / MONEY)[1:])
    assert run.initial_margin[:4] == approx(0.04 * forward[:4])
    assert run.costs == approx(-0.002 * forward / MONEY * [1, 0, 0, 0, 1])


@pytest.mark.parametrize("kind", ["put", "call"])
@pytest.mark.parametrize("cost_on", ["volatility", "premium"])
def test_an_option_costs_its_premium_and_a_spread(held, put, kind, cost_on):
    run = held({"type": kind, "moneyness": 0.9, "cost": 0.01, "cost_on": cost_on, "margin": 0.1}, **FINE)
    years = 2 - np.arange(5) / 4
    price = put(INDEX, 90, years, VARIANCE, RATE) + (INDEX - 90 * np.exp(-RATE * years)) * (kind == "call")
    d1 = (np.log(INDEX / 90) + (RATE + VARIANCE / 2) * years) / np.sqrt(VARIANCE * years)
    vega = INDEX * np.sqrt(years / (2 * pi)) * np.exp(-(d1**2) / 2)
    spread = 0.01 * (vega if cost_on == "volatility" else price)
    assert run.x_price == approx(price, abs=1e-3)
    assert run.premiums == approx(2 * price / MONEY * [-1, 0, 0, 0, 1], abs=2e-3)
    assert run.costs == approx(-2 * spread / MONEY * [1, 0, 0, 0, 1], rel=1e-3)
    assert run.cash_need[:4] == approx((2 * price[0] * MONEY + 0.2 * INDEX)[:4], rel=1e-3)
    assert run.variation_margin == approx(0)


def test_a_ladders_lots_settle_free_at_expiry_and_pay_costs_at_the_close_out(held, put):
    terms = {"type": "put", "tenor": 0.75, "hold": "expiry", "rolls_per_year": 4}
    run = held(terms | {"cost": 0.1, "cost_on": "premium"}, [1, 2, 3, 4], **FINE)
    bought = [1, 2, 3, 4] * put(INDEX, INDEX, 0.75, VARIANCE, RATE)[:4]
    sold = 3 * put(95, 105, 0.25, 0.04, 0.08) + 4 * put(95, 80, 0.5, 0.04, 0.08)
    assert run.x_held == approx([1, 3, 6, 9, 0])
    assert run.x_proceeds == approx([0, 0, 0, 100 - 80, sold], rel=1e-3)
    assert run.costs * MONEY == approx([*(-0.1 * bought), -0.1 * sold], rel=1e-3)
    assert run.premiums * MONEY == approx(run.x_proceeds - [*bought, 0], rel=1e-3)


def test_a_call_that_is_kept_pays_the_index_less_its_strike(held):
    run = held({"type": "call", "tenor": 0.5, "hold": "expiry", "moneyness": 0.9})
    assert run.x_proceeds == approx([0, 0, 2 * (105 - 90), 0, 0])


def variance_to_come(variance, years):
    return 0.05 * years + (variance - 0.05) * (1 - exp(-2 * years)) / 2


@pytest.mark.parametrize("cost_on", ["volatility", "premium"])
def test_a_variance_swap_is_struck_at_the_mean_variance_and_costs_a_spread(held, cost_on):
    run = held({"type": "variance_swap", "cost": 0.01, "cost_on": cost_on, "margin": 0.1}, **HESTON)
    strike, left = variance_to_come(0.04, 2) / 2, variance_to_come(0.04, 1)
    assert [run.x_strike[0], run.x_price[0]] == approx([strike, 0])
    # With a year to go, half of the term is still to be realised.
    spreads = [200 * sqrt(strike), 100 * sqrt(left)] if cost_on == "volatility" else [100 * strike, 50 * left]
    assert (run.costs * MONEY)[[0, 4]] == approx(-0.02 * np.array(spreads))
    assert run.initial_margin[:4] == approx(0.2 * INDEX[:4])


def vix(variance):
    return 100 * np.sqrt(variance_to_come(variance, 30 / 365) * 365 / 30)


def mean_of(payoff, variance, years):
    """Over Heston's variance after these years, which is a scaled non-central chi-square."""
    scale, points = 0.3**2 * (1 - exp(-2 * years)) / 8, np.linspace(0, 0.8, 20_001)
    density = ncx2.pdf(points / scale, 8 * 0.05 / 0.3**2, variance * exp(-2 * years) / scale)
    return payoff(vix(points)) @ density / density.sum()


def test_vix_futures_settle_towards_the_vix_at_expiry(held):
    terms = {"type": "vix_future", "tenor": 0.5, "hold": "expiry", "cost": 0.0005, "margin": 0.3}
    run = held(terms, **HESTON)
    prices = np.array([mean_of(abs, 0.04, 0.5), mean_of(abs, 0.06, 0.25), vix(0.03)])
    assert run.x_proceeds[1:3] == approx(2 * np.diff(prices), abs=2e-3)
    assert run.initial_margin[:2] == approx(0.6 * prices[:2], rel=1e-4)
    assert run.costs == approx([-0.1, 0, 0, 0, 0])


@pytest.mark.parametrize(("kind", "sign", "moneyness"), [("call", 1, 0.7), ("put", -1, 1.1)])
def test_a_vix_option_is_struck_on_the_future_and_pays_on_the_vix(held, kind, sign, moneyness):
    terms = {"type": "vix_option", "kind": kind, "moneyness": moneyness, "tenor": 0.5, "hold": "expiry"}
    run, strike = held(terms, **HESTON), moneyness * mean_of(abs, 0.04, 0.5)
    premium = exp(-0.02) * mean_of(lambda level: np.maximum(sign * (level - strike), 0), 0.04, 0.5)
    assert run.premiums * MONEY == approx([-2 * premium, 0, 2 * sign * (vix(0.03) - strike), 0, 0], abs=3e-3)


class Forward(Derivative):
    def price(self, market, strike):
        return market.index - strike * market.discount(market.years)


def test_ones_own_instrument_is_struck_at_the_index_and_its_cost_and_margin_are_shares_of_it(held):
    run = held({"type": Forward, "cost": 0.01, "margin": 0.1}, **CIR)
    price = INDEX - 100 * bond(RATE, 2 - np.arange(5) / 4)
    assert run.premiums == approx(2 * price / MONEY * [-1, 0, 0, 0, 1])
    assert run.costs == approx(-0.02 * INDEX / MONEY * [1, 0, 0, 0, 1])
    assert run.initial_margin[:4] == approx(0.2 * INDEX[:4])


@pytest.mark.parametrize(
    "kind",
    ["bond", "future", "total_return_swap", "swap", "bond_future", "put", "call", "vix_future", "vix_option"],
)
def test_the_greeks_that_a_strategy_sees_are_the_slopes_of_the_price(held, put, greeks, kind):
    def vix_call(v):
        strike = mean_of(abs, 0.04, 0.5)
        return mean_of(lambda level: np.maximum(level - strike, 0), v, 0.25)

    forward = deliverable(0.06, 1.75) / bond(0.06, 1.75)
    terms, keys, price = {
        "bond": ({}, CIR, lambda s, v, r: bond(r, 1.75)),
        "future": ({}, CIR, lambda s, v, r: s - 90 * bond(r, 1.75) / bond(0.06, 1.75)),
        "total_return_swap": ({}, CIR, lambda s, v, r: s - 100 * MONEY[1]),
        "swap": ({"coupons_per_year": 2}, CIR, lambda s, v, r: swap(r, [0.25, 0.75, 1.25, 1.75], MONEY[1])),
        "bond_future": (BOND_FUTURE, CIR, lambda s, v, r: deliverable(r, 1.75) - forward * bond(r, 1.75)),
        "put": ({}, FINE, lambda s, v, r: put(s, 100, 1.75, v, r)),
        "call": ({}, FINE, lambda s, v, r: put(s, 100, 1.75, v, r) + s - 100 * exp(-1.75 * r)),
        "vix_future": ({}, HESTON, lambda s, v, r: mean_of(abs, v, 0.25) - mean_of(abs, 0.06, 0.25)),
        "vix_option": ({}, HESTON | CIR, lambda s, v, r: bond(r, 0.25) * vix_call(v)),
    }[kind]
    views, short = [], {"tenor": 0.5, "rolls_per_year": 2} if "vix" in kind else {}
    held({"type": kind} | terms | short, views=views, **keys)
    for name, expected in vars(greeks(price, 90, 0.06, 0.06)).items():
        assert getattr(views[1].instruments["x"], name) == approx(expected, rel=5e-3, abs=1e-6), name


def test_a_key_rate_rho_shares_each_payment_between_the_tenors_beside_it(ledger, holding):
    curve = {"tenors": [1, 5], "zero_rates": [0.02, 0.06]}
    instruments = {"zero": {"type": "bond", "tenor": 2}, "par": {"type": "swap", "tenor": 2}}
    instruments |= {"equity": {"type": "future", "tenor": 2}, "mine": {"type": Forward, "tenor": 2}}
    instruments |= {"treasury": {"type": "bond_future", "tenor": 1.0, "bond_tenor": 1.0, "coupon": 0.0}}
    views, keys = [], {"market__curve": curve, "simulation": {"paths": 1, "horizon": 0.1}}
    ledger(instruments=instruments, strategies=holding(dict.fromkeys(instruments, 0), views=views), **keys)
    one, two = exp(-0.02), exp(-0.06)
    at_one, at_two, par = np.array([-1.0, 0.0]), np.array([-1.5, -0.5]), (1 - two) / (one + two)
    expected = {
        "zero": two * at_two,
        "par": par * one * at_one + (1 + par) * two * at_two,
        "equity": -100 * at_two,
        "mine": -100 * two * at_two,
        "treasury": two * (at_two - at_one),
    }
    for name, rhos in expected.items():
        assert views[0].instruments[name].key_rate_rho[:, 0] == approx(rhos, rel=1e-5), name
        assert views[0].instruments[name].parallel_rho == approx(rhos.sum(), rel=1e-5), name


def test_a_put_is_struck_anew_where_it_has_lost_its_vega(ledger, holding, put, greeks):
    keys = {"hedge__put": {"tenor": 2, "rolls_per_year": 1, "moneyness": 0.9, "restrike_below": 0.5}}
    paths = [[100, 125, 125], [100, 140, 140]]
    vega = [
        greeks(lambda s, v, r, t=t: put(s, 90, t, v), s, 0.04, 0).vega
        for s, t in ((100, 2), (125, 1.75), (140, 1.75))
    ]
    assert vega[1] > 0.5 * vega[0] > vega[2]
    run = ledger(paths, per_year=4, strategies=holding({"put": 2.0}), **keys, **FINE)
    assert run.put_strike[:, 1] == approx([90, 126])
    assert run.put_expiry[:, 1] == approx([2, 2])
    assert run.put_proceeds[:, 1] == approx([0, 2 * put(140, 90, 1.75)], abs=2 * BASIS_POINT)
    assert run.put_price[:, 1] == approx([put(125, 90, 1.75), put(140, 126, 1.75)], abs=BASIS_POINT)


@pytest.mark.parametrize("kind", ["put", "call", "bond", "future", Forward])
def test_on_observed_curves_the_rate_in_a_greek_is_the_whole_curve(held, put, greeks, kind):
    price = {
        "put": lambda s, v, r: put(s, 100, 1.75, v, r),
        "call": lambda s, v, r: put(s, 100, 1.75, v, r) + s - 100 * exp(-1.75 * r),
        "bond": lambda s, v, r: exp(-1.75 * r),
        "future": lambda s, v, r: s - 90 * exp(-1.75 * (r - 0.06)),
        Forward: lambda s, v, r: s - 100 * exp(-1.75 * r),
    }[kind]
    views, keys = [], {"market__rate__kappa": 0.3, "market__rate__theta": 0.05} | FINE
    keys |= {"yields": {"3m": RATE, "10y": RATE}, "market__scenarios__curve_quoting": "continuous"}
    held({"type": kind}, views=views, **keys)
    expected = greeks(price, 90, 0.06, 0.06)
    for name, greek in (vars(expected) | {"parallel_rho": expected.rho}).items():
        assert getattr(views[1].instruments["x"], name) == approx(greek, rel=5e-3, abs=1e-4), name


def test_a_variance_swaps_value_and_greeks(held, greeks):
    def price(s, v, r):
        realised = np.log(0.9) ** 2 + np.log(s / 90) ** 2
        return 50 * bond(r, 1.75) * (realised + variance_to_come(v, 1.75) - variance_to_come(0.04, 2))

    views = []
    held({"type": "variance_swap"}, views=views, **HESTON, **CIR)
    for name, expected in vars(greeks(price, 90, 0.06, 0.06)).items():
        assert getattr(views[1].instruments["x"], name) == approx(expected, rel=1e-4, abs=1e-5), name


def test_quoted_volatilities_price_variance_and_the_vix_and_give_their_partial_vegas(ledger, holding):
    instruments = {
        "swap": {"type": "variance_swap", "tenor": 2.0},
        "vix": {"type": "vix_future", "tenor": 1.0},
    }
    instruments["option"] = {"type": "vix_option", "tenor": 1.0, "moneyness": 0.3}
    keys = {"market__volatility": {"tenors": [1, 2], "vols": [0.2, 0.25]}, "instruments": instruments}
    keys |= {"market__variance__theta": 0.05, "simulation": {"paths": 1, "horizon": 0.1}}
    views = []
    run = ledger(rate=0.04, strategies=holding(dict.fromkeys(instruments, 0), views=views), **HESTON | keys)
    seen, forward = views[0].instruments, 2 * 0.25**2 - 0.2**2
    assert run.swap_strike[0] == approx(0.25**2)
    assert seen["swap"].partial_vega[:, 0] == approx([0, 100 * exp(-0.08) * 2 * 0.25], abs=1e-6)
    scale = forward / (variance_to_come(0.04, 2) - variance_to_come(0.04, 1))
    to_one = 0.04 / variance_to_come(0.04, 1)
    vega = 50 * exp(-0.08) * (to_one * (1 - exp(-2)) + scale * (exp(-2) - exp(-4))) / 2
    assert seen["swap"].vega == approx(vega)
    future = sqrt(scale) * mean_of(abs, 0.04, 1.0)
    slopes = future / (2 * forward) * np.array([-2 * 0.2, 4 * 0.25])
    assert run.vix_strike[0] == approx(future, 1e-4)
    assert seen["vix"].partial_vega[:, 0] == approx(slopes, 1e-3)
    assert run.option_price[0] == approx(exp(-0.04) * 0.7 * future, 1e-3)
    assert seen["option"].partial_vega[:, 0] == approx(exp(-0.04) * slopes, 1e-3)


def test_a_contract_lasts_until_it_is_rolled_and_a_kept_one_settles_on_the_nearest_date(held):
    run = held({"type": "bond", "tenor": 0.6, "hold": "expiry", "rolls_per_year": 2}, [1, 0, 3, 0])
    assert run.x_lot1_expiry[:4] == approx([0.5, 0.5, 1.1, 1.1])
    assert run.x_proceeds == approx([0, 0, 1, 0, 3 * exp(-0.008)])
    # Three rolls a year fall on the first, second and fourth of these dates.
    run = held({"type": "bond", "tenor": 0.4, "rolls_per_year": 3})
    assert run.x_expiry == approx([0.4, 0.75, 0.75, 1.15, 1.15])


def test_the_usual_tenor_and_rolls_of_each_type(ledger, holding):
    usual = {"future": (0.25, 4), "total_return_swap": (1, 4), "bond": (10, 1), "swap": (10, 1)}
    usual |= {"bond_future": (0.25, 4), "call": (1, 4), "variance_swap": (0.25, 12), "vix_future": (0.25, 12)}
    keys = {
        "instruments": {kind: {"type": kind} for kind in usual},
        "strategies": holding(dict.fromkeys(usual, 1)),
    }
    run = ledger([100] * 14, per_year=12, **keys, **HESTON)
    for kind, (tenor, rolls) in usual.items():
        assert getattr(run, f"{kind}_expiry")[:13] == approx(np.arange(13) * rolls // 12 / rolls + tenor), (
            kind
        )
    assert run.call_strike == approx(100)
    assert run.bond_future_strike[0] == approx(1 + 10 * 0.06)
    assert np.array([run.costs, run.initial_margin]) == approx(0)


def test_puts_are_priced_on_the_shocked_curve_from_the_date_of_the_shock(ledger, holding, put):
    shock = {"at": 0.5, "curve": {"tenors": [1], "changes": [0.02]}}
    keys = {"market__shocks": [shock], "simulation": {"paths": 1, "steps_per_year": 4, "horizon": 1}}
    run = ledger(
        rate=0.04, strategies=holding({"put": 1.0}), hedge__put={"restrike_below": 0}, **keys, **FINE
    )
    rates = np.array([0.04, 0.04, 0.06, 0.06])
    assert run.put_price[:4] == approx(put(run.index[:4], run.index[:4], 1, rate=rates), abs=BASIS_POINT)


def test_a_put_that_was_struck_anew_is_judged_by_its_new_vega(ledger, holding):
    keys = {"hedge__put": {"tenor": 2, "rolls_per_year": 1, "moneyness": 0.9, "restrike_below": 0.5}}
    paths = [[100, 150, 160, 160], [100, 150, 250, 250]]
    run = ledger(paths, per_year=4, strategies=holding({"put": 2.0}), **keys)
    assert run.put_strike[:, 2] == approx([135, 225])


def test_a_later_swap_pays_its_coupons_from_its_own_start(held):
    run = held(
        {"type": "swap", "tenor": 0.5, "coupons_per_year": 4, "hold": "expiry", "rolls_per_year": 2},
        [0, 0, 2, 0],
    )
    # On a flat curve the par rate is that of cash, so the first coupon nets to nothing.
    assert run.x_lot1_strike[2] == approx(4 * (exp(0.03 / 4) - 1))
    assert run.x_proceeds[3:] == approx([0, 2 * (exp(0.03 / 4) - exp(0.05 / 4))])


def test_a_put_is_priced_on_the_day_of_its_sale_however_near_its_expiry(ledger, holding, put):
    run = ledger([100, 99], per_year=4, strategies=holding({"put": 1.0}), hedge__put={"tenor": 0.27}, **FINE)
    assert run.put_price[1] == approx(put(99, 100, 0.02), abs=BASIS_POINT)
