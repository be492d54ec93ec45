import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from market_data.pricing.models import HestonCIR
from market_data.world.shocks import MarketShock
from market_data.world.simulation import SimulatedPaths

FELLER_VIOLATED = HestonCIR(
    variance={"initial": 0.09, "kappa": 0.5, "theta": 0.04, "sigma": 1.0, "rho": -0.9},
    rate={"initial": 0.01, "kappa": 0.2, "theta": 0.04, "sigma": 0.25},
)


def walk(model, times, paths, premium=0.0, seed=1, shocks=()):
    return list(
        SimulatedPaths(model, 100.0, premium, seed, shocks).walk(np.array(times, float), np.arange(paths))
    )


def within_error(sample, expected):
    return abs(sample.mean() - expected) < 4 * sample.std() / np.sqrt(len(sample))


@pytest.mark.parametrize("steps", [1, 5, 260])
def test_with_feller_violated_levels_stay_positive_and_keep_their_moments(steps):
    states = walk(FELLER_VIOLATED, np.linspace(0, 5, steps + 1), 40_000)
    for name in ("variance", "rate"):
        p, last = getattr(FELLER_VIOLATED, name), getattr(states[-1], name)
        decay = np.exp(-5 * p.kappa)
        mean = p.theta + (p.initial - p.theta) * decay
        variance = p.sigma**2 / p.kappa * (1 - decay) * (p.initial * decay + p.theta * (1 - decay) / 2)
        assert min(getattr(state, name).min() for state in states) >= 0
        assert within_error(last, mean)
        assert within_error((last - mean) ** 2, variance)
    level, duration = FELLER_VIOLATED.rate.bond_terms(5)
    assert within_error(1 / states[-1].money, np.exp(level - duration * 0.01))
    assert within_error(states[-1].index / states[-1].money, 100)


def test_the_premium_is_the_excess_return():
    plain, rewarded = (walk(FELLER_VIOLATED, [0, 1, 3], 50, premium)[-1] for premium in (0.0, 0.04))
    np.testing.assert_allclose(rewarded.index / plain.index, np.exp(0.12))


@pytest.mark.parametrize("sigma", [0.0, 1e-8, 1e-5])
def test_without_noise_in_variance_returns_are_lognormal(sigma):
    model = HestonCIR(
        variance={"initial": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": sigma, "rho": -0.7},
        rate={"initial": 0.03, "kappa": 0.0, "theta": 0.0, "sigma": 0.0},
    )
    last = walk(model, [0, 2], 50_000)[-1]
    returns = np.log(last.index / 100)
    np.testing.assert_allclose(last.money, np.exp(0.06))
    assert within_error(returns, 0.02)
    assert within_error((returns - 0.02) ** 2, 0.08)


@given(
    kappa=st.floats(0, 20),
    sigma=st.floats(0, 3),
    rho=st.floats(-1, 1),
    initial=st.floats(0, 1),
    step=st.floats(1e-4, 2),
)
def test_any_valid_parameters_give_finite_positive_paths(kappa, sigma, rho, initial, step):
    model = HestonCIR(
        variance={"initial": initial, "kappa": kappa, "theta": 0.04, "sigma": sigma, "rho": rho},
        rate={"initial": 0.0, "kappa": kappa, "theta": 0.03, "sigma": sigma / 6},
    )
    last = walk(model, step * np.arange(4), 300)[-1]
    assert np.isfinite(last.index).all()
    assert min(last.index.min(), last.variance.min(), last.rate.min()) >= 0


def test_more_paths_and_a_longer_horizon_keep_the_paths_already_there():
    short, long = walk(FELLER_VIOLATED, [0, 0.1, 0.2], 7), walk(FELLER_VIOLATED, [0, 0.1, 0.2, 0.3], 100)
    assert np.array_equal(short[2].index, long[2].index[:7])


def test_neighbouring_seeds_share_no_path():
    first, second = (walk(FELLER_VIOLATED, [0, 0.05], 5000, seed=seed)[-1].index for seed in (1, 2))
    assert len({*first, *second}) == 10_000


@pytest.mark.parametrize(("at", "step"), [(0.0, 1), (0.2, 2), (0.25, 3)])
def test_a_shock_falls_once_on_the_first_date_from_its_time(at, step):
    times = [0, 0.1, 0.2, 0.3, 0.4]
    calm, hit = (
        walk(FELLER_VIOLATED, times, 5),
        walk(FELLER_VIOLATED, times, 5, shocks=(MarketShock(at=at, equity=-0.3),)),
    )
    ratios = [after.index[0] / before.index[0] for before, after in zip(calm, hit, strict=True)]
    np.testing.assert_allclose(ratios, [1] * step + [0.7] * (5 - step))
