"""Paths with curves and implied volatilities of their own, against closed forms and against history."""

import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.stats import norm

from backtest import load_study
from backtest.inputs.paths import path_source
from backtest.study.bundled import bundled_study
from market_data import InputError
from market_data.instruments import terms
from market_data.instruments.base import Marks
from market_data.instruments.lots import contract
from market_data.world.real_world import PRESETS

US = PRESETS["us"]
TODAY = {
    "market.curve": {"tenors": [1, 10, 30], "zero_rates": [0.01, 0.03, 0.035]},
    "market.volatility": {"tenors": [0.25, 2], "vols": [0.25, 0.22]},
}


def world(real_world, horizon=10, **keys):
    keys = {"market.real_world": real_world, "market.equity_premium": 0.0} | keys
    study = load_study(bundled_study("gmab"), keys)
    source = path_source(study, horizon)
    return source, Marks(study.market.pricing, rho=source.facts.rho)


def assert_mean(samples, expected, errors=3.5):
    assert samples.mean() == approx(expected, abs=errors * samples.std() / math.sqrt(samples.size))


def test_it_opens_on_todays_market():
    source, marks = world({"preset": "us"}, **TODAY)
    (first,) = source.walk(np.zeros(1), np.arange(2))
    assert (first.variance, first.rate) == (approx([0.04] * 2), approx([0.03] * 2, abs=1e-8))
    assert marks.discount(first, 10.0)[0] == approx(math.exp(-0.3))
    assert np.ravel(marks.fitted(first).volatilities([0.25, 2], 0.0, first.variance)) == approx(
        [0.25] * 2 + [0.22] * 2
    )


@settings(max_examples=4)
@given(speed=st.floats(0.02, 1), volatility=st.floats(0.002, 0.012), seed=st.integers(0, 99))
def test_one_factor_prices_a_bond_option_as_hull_and_white_do(speed, volatility, seed):
    curve = {"tenors": [5], "speeds": [speed], "volatilities": [volatility], "equity_correlation": 0.6}
    source, marks = world({"curve": curve}, **TODAY, **{"simulation.seed": seed})
    first, last = source.walk(np.array([0.0, 3.0]), np.arange(10_000))
    near, far = (marks.discount(first, years)[0][0] for years in (3.0, 8.0))
    spread = 5 * volatility * math.sqrt(-math.expm1(-6 * speed) / (2 * speed))
    payoff = np.maximum(marks.discount(last, 8.0)[0] - far / near, 0)
    assert_mean(payoff / last.money, far * (2 * norm.cdf(spread / 2) - 1))


def test_every_bond_swap_and_future_earns_nothing_over_ten_years():
    times = np.arange(41) / 4
    source, marks = world({"preset": "us", "volatility": {"premiums": [0, 0]}}, **TODAY)
    marks.dates = times
    kinds = [
        terms.IndexTerms(), terms.FutureTerms(tenor=1), terms.TotalReturnSwapTerms(),
        terms.BondTerms(tenor=30), terms.BondTerms(tenor=2), terms.SwapTerms(tenor=30),
        terms.SwapTerms(tenor=5, coupons_per_year=4), terms.BondFutureTerms(tenor=1),
    ]  # fmt: skip
    gains = np.zeros((len(kinds), 4000))
    for before, after in pairwise(source.walk(times, np.arange(4000))):
        if before.time % 1 == 0:
            lots = [contract("", kind, marks, before, before.time + kind.tenor) for kind in kinds]
        for gain, lot in zip(gains, lots, strict=True):
            gain -= lot.exposure.value / before.money
            lot.move(before, after)
            gain += (lot.exposure.value + (0 if lot.payout is None else lot.payout)) / after.money
    for gain in gains:
        assert_mean(gain, 0.0)
    # Convexity alone is worth far more than that error: the test would notice a missing drift.
    assert gains[3].std() / math.sqrt(4000) < 0.1 * 10 * 0.3 * (30 * 0.009) ** 2 / 2


def test_the_term_premium_is_a_ten_year_bonds_excess_return():
    def returns(premium):
        source, marks = world({"curve": US["curve"] | {"term_premium": premium}})
        first, last = source.walk(np.array([0.0, 1 / 52]), np.arange(200))
        return np.log(marks.discount(last, 10.0)[0] / last.money / marks.discount(first, 10.0)[0])

    assert 52 * (returns(0.015) - returns(0.0)) == approx(0.015, rel=0.01)


def test_implied_variance_settles_at_its_long_run_level_and_premiums():
    source, _ = world({"preset": "us"})
    keys, jumps = US["volatility"], source.model.jumps
    markets = list(source.walk(np.arange(6 * 26 + 1) / 26, np.arange(3000)))[3 * 26 :]
    month, half_year = np.square([market.terms.volatility.volatilities for market in markets]).mean(axis=0)
    realised = 26 * np.square(np.diff(np.log([m.index / m.money for m in markets]), axis=0)).mean(axis=0)
    diffusion = keys["long_run"] ** 2 / (1 + keys["premiums"][1])
    assert_mean(half_year, keys["long_run"] ** 2)
    assert_mean(month, diffusion * (1 + keys["premiums"][0]))
    assert_mean(realised, diffusion + jumps.variance)


def test_without_premiums_variance_follows_todays_forwards():
    keys = {key: value for key, value in US["volatility"].items() if key != "long_run"} | {"premiums": [0, 0]}
    source, _ = world({"volatility": keys}, **TODAY)
    markets = list(source.walk(np.arange(105) / 52, np.arange(4000)))
    returns = np.diff(np.log([market.index / market.money for market in markets]), axis=0)
    assert_mean(np.square(returns).sum(axis=0), 2 * 0.22**2)


def test_the_short_rate_is_the_start_of_each_paths_curve():
    source, marks = world({"preset": "us"}, **TODAY)
    *_, last = source.walk(np.array([0.0, 4.3]), np.arange(200))
    assert last.short_rate.min() < 0 <= last.rate.min()
    assert last.short_rate == approx(-np.log(marks.discount(last, 4.3001)[0]) / 1e-4, abs=1e-5)


def test_a_path_does_not_depend_on_the_others():
    source, marks = world({"preset": "us"}, **TODAY)

    def last(paths):
        *_, market = source.walk(np.arange(20) / 10, paths)
        return np.vstack([market.index, market.variance, market.money, marks.discount(market, 20.0)[0]])

    assert last(np.arange(67))[:, [3, 66]].tolist() == np.hstack([last([3]), last([66])]).tolist()


@pytest.mark.parametrize(
    ("shock", "yields", "volatilities"),
    [
        ({"curve": {"tenors": [1], "changes": [-0.01]}}, [-0.01, -0.01], [0, 0]),
        ({"volatility": {"tenors": [1, 5], "changes": [0, 0.05]}}, [0, 0], [0, 0.05]),
        ({"rate": 0.01}, [0.00885, 0.00367], [0, 0]),
    ],
)
def test_a_shock_moves_each_paths_own_market(shock, yields, volatilities):
    def market(shocks):
        source, marks = world({"preset": "us"}, **{"market.shocks": shocks})
        *_, last = source.walk(np.array([0, 0.02]), np.arange(50))
        zeros = -np.log(marks.discounts(last, 0.02 + np.array([1.0, 10.0]))[0]) / [[1], [10]]
        return np.vstack([zeros, *marks.fitted(last).volatilities([1, 5], 0.02, last.variance)]).mean(axis=1)

    change = market([shock | {"at": 0.02}]) - market([])
    assert change[:2] == approx(yields, abs=2e-5)
    assert change[2:] == approx(volatilities, abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"curve": {"correlations": [0.9, -0.9, 0.9]}}, "correlations cannot hold together"),
        ({"volatility": {"equity_correlations": [-0.8, 0.5]}}, "equity_correlations cannot hold together"),
        ({"curve": {"volatilities": [0.01]}}, "3 tenors and 1 volatilities"),
        ({"curve": {"correlations": [0.5]}}, "Give 3, one for each pair"),
        ({"curve": {"speeds": [0.1, 0.1, 1]}}, "too much alike"),
        ({"curve": {"volatilities": [67, 84, 92]}}, "must be at most 0.05"),
        ({"curve": {"volatilities": [0.04] * 3}}, "Shorten simulation.horizon"),
        ({"volatility": {"premiums": [3, -0.5]}}, "forward variance is negative"),
        ({"preset": "mars"}, "preset"),
    ],
)
def test_a_world_that_cannot_be_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        world({"preset": "us"} | keys)
