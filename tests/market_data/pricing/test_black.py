import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from market_data.pricing.black import HIGHEST_VOLATILITY, black_time_value, black_vega, implied_volatility


@given(st.floats(0.7, 1.4), st.floats(0.5, 30), st.floats(0.1, 1))
def test_implied_volatility_inverts_the_price(strike, years, volatility):
    terms = np.array([strike]), np.array([years])
    value = black_time_value(*terms, np.array([volatility]))
    assert implied_volatility(*terms, value) == pytest.approx([volatility])


@pytest.mark.parametrize("years", [0.25, 2.0, 30.0])
def test_a_put_by_the_textbook_formula_gives_its_volatility_and_vega(years):
    strikes, deviation = np.array([0.6, 0.95, 1.0, 1.05, 1.6]), 0.3 * years**0.5
    d1 = deviation / 2 - np.log(strikes) / deviation
    value = strikes * ndtr(deviation - d1) - ndtr(-d1) - np.maximum(strikes - 1, 0)
    assert implied_volatility(strikes, np.full(5, years), value) == pytest.approx(np.full(5, 0.3), rel=1e-9)
    vega = 100 * np.sqrt(years / (2 * np.pi)) * np.exp(-(d1**2) / 2)
    assert black_vega(np.full(5, 100.0), 100 * strikes, 100 * value, years) == pytest.approx(vega, rel=1e-3)


@pytest.mark.parametrize("years", [1e-9, 1.0, 30.0])
def test_an_impossible_price_gives_an_end_of_the_range(years):
    found = implied_volatility(np.full(5, 1.3), np.full(5, years), np.array([np.nan, -1.0, 0.0, 1.0, 2.0]))
    assert found == pytest.approx([0, 0, 0, HIGHEST_VOLATILITY, HIGHEST_VOLATILITY])
    assert (found > 0).all()
