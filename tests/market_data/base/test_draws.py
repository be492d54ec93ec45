import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from market_data.base.draws import Risk, binomials, normals, uniforms

PATHS = np.arange(20_000)


def words(uniform):
    return [int(number * 2**32) for number in uniform[:, 0]]


def test_philox_gives_its_published_known_answers():
    assert words(uniforms(0, 0, np.array([0]), 0)) == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]
    digits_of_pi = uniforms(0x299F31D0A4093822, 0x03707344, np.array([0x243F6A88]), 0x85A308D3, 0x13198A2E)
    assert words(digits_of_pi) == [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1]


def test_normal_quantiles_match_scipy_into_the_far_tails():
    uniform = np.concatenate([np.linspace(1e-4, 1 - 1e-4, 9999), [2.0**-33, 1 - 2.0**-33]])
    np.testing.assert_allclose(normals(uniform), stats.norm.ppf(uniform), rtol=2e-9, atol=1e-12)


def test_neighbouring_seeds_steps_and_risks_are_unrelated():
    first = uniforms(1, Risk.MARKET, PATHS, 0)
    others = [
        uniforms(2, Risk.MARKET, PATHS, 0),
        uniforms(1, Risk.FUND, PATHS, 0),
        uniforms(1, Risk.MARKET, PATHS, 1),
    ]
    correlations = np.corrcoef(np.concatenate([first, *others]))
    assert np.abs(correlations - np.eye(16)).max() < 4.5 / np.sqrt(len(PATHS))
    assert not {tuple(path) for path in first.T} & {tuple(path) for path in others[0].T}


@given(st.lists(st.integers(0, len(PATHS) - 1), min_size=1, max_size=40))
def test_a_path_has_its_draws_whatever_its_company(chosen):
    everyone = normals(uniforms(7, Risk.MARKET, PATHS, 3))
    assert np.array_equal(normals(uniforms(7, Risk.MARKET, np.array(chosen), 3)), everyone[:, chosen])


@pytest.mark.parametrize(
    ("trials", "chance"), [(1, 0.3), (40, 0.0), (40, 1.0), (50, 0.98), (1000, 0.015), (9000, 0.1)]
)
def test_binomials_are_the_exact_quantiles(trials, chance):
    uniform = uniforms(3, Risk.SAMPLING, PATHS[:2000], 0)[0]
    found = binomials(uniform, np.full(2000, float(trials)), np.array(chance))
    assert np.array_equal(found, stats.binom.ppf(uniform, trials, chance))


def test_large_binomials_are_within_one_life():
    uniform = uniforms(3, Risk.SAMPLING, PATHS[:2000], 0)[0]
    miss = binomials(uniform, np.full(2000, 1e6), np.array(0.01)) - stats.binom.ppf(uniform, 10**6, 0.01)
    assert np.abs(miss).max() <= 1
    assert np.mean(miss != 0) < 0.01
