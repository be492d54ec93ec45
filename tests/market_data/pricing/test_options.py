import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from market_data.base.errors import InputError
from market_data.pricing.exposure import Exposure
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.claims import PutClaim
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.resolution import Resolution
from market_data.pricing.grid.table import tabulate
from market_data.pricing.models import HestonCIR
from market_data.pricing.options import european
from market_data.world.simulation import SimulatedPaths

VARIANCE, RATE = (0.04, 1.5, 0.04, 0.4, -0.7), (0.03, 0.3, 0.035, 0.06)


@pytest.fixture(autouse=True, scope="module")
def _one_blas_thread():
    with threadpool_limits(1, "blas"):
        yield


def model(variance=VARIANCE, rate=RATE):
    names = ("initial", "kappa", "theta", "sigma", "rho")
    return HestonCIR(
        variance=dict(zip(names, variance, strict=True)), rate=dict(zip(names, rate, strict=False))
    )


def black_scholes_put(strikes, years, variance, rate):
    spread, cash = math.sqrt(variance * years), strikes * math.exp(-rate * years)
    d = np.log(100 / cash) / spread + spread / 2
    gamma = np.exp(-d * d / 2) / math.sqrt(2 * math.pi) / 100 / spread
    return cash * ndtr(spread - d) - 100 * ndtr(-d), -ndtr(-d), gamma


def simulated_puts(market, strikes, years, paths):
    *_, end = SimulatedPaths(market, 100.0, 0.0, seed=5).walk(np.array([0.0, years]), np.arange(paths))
    payoffs = np.maximum(np.array(strikes)[:, None] - end.index, 0) / end.money
    return payoffs.mean(axis=1), payoffs.std(axis=1) / math.sqrt(paths)


@pytest.mark.parametrize(
    ("variance", "years", "rate", "dividends", "kind", "prices"),
    [
        ((0.04, 0.5, 0.04, 1, -0.9), 10, 0, 0, "call", {70: 35.849770, 100: 13.084670, 140: 0.295774}),
        ((0.04, 4, 0.25, 1, -0.5), 1, 0.01, 0.02, "put", {80: 7.958878, 100: 17.055271, 120: 29.811026}),
        ((0.0175, 1.5768, 0.0398, 0.5751, -0.5711), 1, 0, 0, "call", {100: 5.785155}),
        ((0.0175, 1.5768, 0.0398, 0.5751, -0.5711), 10, 0, 0, "call", {100: 22.318946}),
    ],
)
def test_published_heston_prices(variance, years, rate, dividends, kind, prices):
    found = european(model(variance, (rate, 0, 0, 0)), 100, list(prices), years, kind, dividends)
    assert found.value == pytest.approx(list(prices.values()), abs=1e-6)


@pytest.mark.parametrize("sigma", [0, 1e-8])
@pytest.mark.parametrize("kappa", [0, 1.5])
@pytest.mark.parametrize("years", [1 / 365, 1, 50])
def test_no_vol_of_variance_gives_black_scholes(sigma, kappa, years):
    strikes = np.array([20.0, 80, 97, 100, 103, 125, 500])
    puts = european(model((0.04, kappa, 0.04, sigma, -0.7), (0.03, kappa, 0.03, sigma)), 100, strikes, years)
    expected = np.array(black_scholes_put(strikes, years, 0.04, 0.03))
    assert np.array([puts.value, puts.delta, puts.gamma]) == pytest.approx(expected, abs=1e-10 + 1e3 * sigma)


def test_one_day_far_from_the_money():
    puts = european(model(), 100, [1, 50, 80], 1 / 365)
    calls = european(model(), 100, [120, 200, 1000], 1 / 365, "call")
    for options in (puts, calls):
        assert (options.value >= 0).all()
        assert np.abs(options.rows[:5]).max() < 1e-9


def ode_put(market, strike, years):
    """Lewis's integral by the trapezium rule, with the Riccati equations stepped: no branch cut to cross."""
    heston, cir = market.variance, market.rate
    z = np.append(0.5 + 1j * np.arange(0, 40, 0.1), 0.0)

    def slopes(_, state):
        _, v, r = state.reshape(3, -1)
        pull = heston.kappa - heston.rho * heston.sigma * z
        return np.concatenate(
            [
                heston.kappa * heston.theta * v + cir.kappa * cir.theta * r,
                heston.sigma**2 * v * v / 2 - pull * v + (z * z - z) / 2,
                cir.sigma**2 * r * r / 2 - cir.kappa * r + z - 1,
            ]
        )

    solved = solve_ivp(
        slopes, (0, years), np.zeros(3 * len(z), complex), t_eval=[years], rtol=1e-9, atol=1e-10
    )
    level, v, r = solved.y.reshape(3, -1)
    transform = np.exp(level + v * heston.initial + r * cir.initial)
    terms = ((100 / strike) ** z[:-1] * transform[:-1] / (z - z * z)[:-1]).real
    return strike * (transform[-1].real - 0.1 * (terms.sum() - terms[0] / 2) / math.pi)


@pytest.mark.parametrize("rho", [-0.7, 0.8])
def test_fifty_years_with_sigma_one(rho):
    market = model((0.04, 0.3, 0.09, 1.0, rho))
    assert european(market, 100, 300, 50).value[0] == pytest.approx(ode_put(market, 300, 50), abs=1e-6)


@pytest.mark.parametrize(
    ("variance", "years", "strikes", "paths"),
    [
        (VARIANCE, 1, [70, 85, 100, 115, 130], 200_000),
        ((0.04, 1.5, 0.04, 0.4, 0.7), 1, [70, 85, 100, 115, 130], 200_000),
        ((0.04, 1.5, 0.04, 1.0, -0.7), 50, [100, 500, 1500], 20_000),
    ],
)
def test_fourier_and_monte_carlo_agree_on_the_skew(variance, years, strikes, paths):
    simulated, error = simulated_puts(model(variance), strikes, years, paths)
    assert (np.abs(european(model(variance), 100, strikes, years).value - simulated) < 4 * error).all()
    no_skew = european(model((*variance[:4], 0.0)), 100, strikes, years).value
    assert (np.abs(no_skew - simulated) > 4 * error).any()


@pytest.mark.parametrize("kind", ["put", "call"])
def test_greeks_are_the_slopes_of_the_price(kind):
    def at(spot=0.0, variance=0.0, rate=0.0):
        market = model((0.04 + variance, *VARIANCE[1:]), (0.03 + rate, *RATE[1:]))
        return european(market, 100 + spot, [70, 100, 130], 2, kind, 0.02)

    slopes = {
        "spot": (1e-3, {"value": "delta", "delta": "gamma"}),
        "variance": (1e-5, {"value": "vega", "delta": "vanna", "vega": "vomma"}),
        "rate": (1e-5, {"value": "rho", "delta": "delta_rho", "vega": "vega_rho", "rho": "rate_convexity"}),
    }
    for factor, (bump, pairs) in slopes.items():
        up, down = at(**{factor: bump}), at(**{factor: -bump})
        for of, slope in pairs.items():
            difference = (getattr(up, of) - getattr(down, of)) / (2 * bump)
            assert getattr(at(), slope) == pytest.approx(difference, rel=1e-5)


@given(
    st.tuples(st.floats(0.001, 1), st.floats(0, 20), st.floats(0, 1), st.floats(0, 3), st.floats(-1, 1)),
    st.tuples(st.floats(0, 0.2), st.floats(0, 5), st.floats(0, 0.2), st.floats(0, 0.5)),
    st.floats(1 / 365, 60),
)
def test_prices_allow_no_arbitrage(variance, rate, years):
    market, strikes = model(variance, rate), np.linspace(10, 400, 40)
    puts, calls = (european(market, 100, strikes, years, kind).value for kind in ("put", "call"))
    bond = FittedModel(market).discount(0, years, market.rate.initial)[0]
    assert puts - calls == pytest.approx(strikes * bond - 100, abs=1e-8)
    assert np.diff(puts).min() > -1e-8
    assert np.diff(puts, 2).min() > -1e-7
    assert (calls <= 100 + 1e-9).all()


@pytest.mark.parametrize("rate", [RATE, (0.01, 0.2, 0.03, 0.25)])
def test_the_bond_agrees_with_monte_carlo(rate):
    market = model(rate=rate)
    *_, end = SimulatedPaths(market, 100.0, 0.0, seed=2).walk(np.array([0.0, 10.0]), np.arange(40_000))
    bond = FittedModel(market).discount(0, 10, market.rate.initial)[0]
    assert np.mean(1 / end.money) == pytest.approx(bond, abs=4 * np.std(1 / end.money) / 200)


def test_the_engines_put_surface_agrees():
    table = tabulate(
        Grid.covering(FittedModel(model()), Resolution(), 1.0, (-4.5, 3.5)), PutClaim(1.0), 1.0, 0.02, 0.0
    )
    strikes, ones = np.linspace(60, 140, 17), np.ones(17)
    for years, variance, rate in [
        (1.0, 0.04, 0.03),
        (0.8, 0.01, 0.005),
        (0.77, 0.2, 0.08),
        (0.1, 0.05, 0.03),
    ]:
        exact = european(model((variance, *VARIANCE[1:]), (rate, *RATE[1:])), 100, strikes, years)
        found = Exposure(
            table.look_up(1 - years, 100 * ones[None], strikes[None], variance * ones, rate * ones)[0][0]
        )
        errors = np.abs(found.rows - exact.rows).max(axis=1) / np.abs(exact.rows).max(axis=1)
        assert np.abs(found.value / strikes - exact.value / strikes).max() < 1e-4
        assert errors[1:4].max() < 0.005
        assert errors[4] < 0.01


@pytest.mark.parametrize("wrong", [{"strikes": [0]}, {"years": 0}, {"spot": math.nan}, {"kind": "Put"}])
def test_bad_terms_are_refused(wrong):
    with pytest.raises(InputError, match="above 0"):
        european(model(), **{"spot": 100, "strikes": [100], "years": 1, **wrong})
