"""The model on a curve and on quoted volatilities, against the quotes themselves and against simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import quad

from market_data.pricing.curves import ZeroCurve
from market_data.pricing.exposure import Risks
from market_data.pricing.fitted import FittedModel
from market_data.pricing.models import HestonCIR
from market_data.pricing.options import european
from market_data.world.simulation import SimulatedPaths

KEYS = {
    "variance": {"initial": 0.05, "kappa": 1.5, "theta": 0.04, "sigma": 0.4, "rho": -0.7},
    "rate": {"initial": 0.01, "kappa": 0.3, "theta": 0.035, "sigma": 0.06},
}
JUMPS = {"rate": 0.3, "mean": -0.15, "volatility": 0.12}
PLAIN, BATES = HestonCIR(**KEYS), HestonCIR(**KEYS, jumps=JUMPS)
CURVE, TENORS, VOLS = ZeroCurve((1, 2, 10), (-0.005, 0.001, 0.03)), (0.25, 1, 3), (0.35, 0.27, 0.3)


def fitted(model):
    return FittedModel(model).on_curve(CURVE, 0.0, 0.01).on_volatilities(TENORS, VOLS, 0.0, 0.05)


@given(st.lists(st.floats(-0.03, 0.1), min_size=3, max_size=3), st.floats(0.01, 60))
def test_the_models_bonds_are_the_curves(rates, years):
    model = FittedModel(PLAIN).on_curve(ZeroCurve((1, 5, 30), tuple(rates)), 0.0, 0.01)
    assert model.discount(0, years, 0.01)[0] == approx(np.exp(-years * np.interp(years, (1, 5, 30), rates)))


@pytest.mark.parametrize("model", [PLAIN, BATES])
def test_the_scale_meets_every_quote_and_is_one_after_the_last(model):
    fit, from_jumps = fitted(model), 0.3 * (0.15**2 + 0.12**2) * (model is BATES)
    for tenor, quote in zip(TENORS, VOLS, strict=True):
        total = quad(
            lambda t: fit.mean_scale(t, t + 1e-9) * (0.04 + 0.01 * np.exp(-1.5 * t)), 0, tenor, points=TENORS
        )[0]
        assert total / tenor + from_jumps == approx(quote**2)
    assert fit.mean_scale(3, 9) == approx(1)


def test_a_bump_moves_one_quote_alone():
    fit = fitted(BATES)
    for place, bump in enumerate(fit.volatility_rises(TENORS, np.eye(len(TENORS)), 0.4, 0.09)):
        before, after = (own.volatilities(TENORS, 0.4, 0.09) for own in (fit, fit.scaled(bump, 1e-6)))
        assert (np.array(after) - before) / 1e-6 == approx(np.eye(3)[place], abs=1e-4)


def test_key_rates_add_up_to_the_parallel_shift():
    parallel, *keys = (bump.at(np.linspace(0, 50, 77)) for bump in Risks((2, 7, 30)).curve_moves)
    assert sum(keys) == approx(parallel)


@pytest.mark.parametrize(("years", "strike", "price"), [(1, 80, 1.90904), (10, 100, 12.94421)])
def test_bates_puts_meet_quantlibs(years, strike, price):
    rate = {"initial": 0.03, "kappa": 0, "theta": 0.03, "sigma": 0}
    model = HestonCIR(variance=KEYS["variance"] | {"initial": 0.04}, rate=rate, jumps=JUMPS)
    assert european(model, 100, strike, years).value[0] == approx(price, abs=1e-5)


@pytest.mark.parametrize("model", [PLAIN, BATES])
def test_paths_price_the_index_the_curve_and_puts(model):
    fit, strikes = fitted(model), np.array([70.0, 100.0, 130.0])
    source = SimulatedPaths(model, 100.0, 0.0, 3, fits=(fit,))
    first, *_, end = source.walk(np.linspace(0, 2, 25), np.arange(100_000))
    payoffs = np.vstack([end.index, np.ones_like(end.index), np.maximum(strikes[:, None] - end.index, 0)])
    prices = [100, np.exp(-0.002), *european(model, 100, strikes, 2, fitted=fit).value]
    errors = (payoffs / end.money).std(axis=1) / np.sqrt(len(end.index))
    assert (np.abs((payoffs / end.money).mean(axis=1) - prices) < 4 * errors).all()
    assert first.short_rate == approx(-0.005, abs=1e-6)
