import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtest.liability.contracts import ContractDate
from backtest.liability.lapse import (
    Academy,
    Banded,
    Custom,
    LapseState,
    Logistic,
    Optimal,
    OptionValue,
    Static,
)
from market_data.base.errors import InputError

LOGISTIC = {"base": 0.06, "floor": 0.01, "cap": 0.11, "slope": 6.0}


def state(moneyness=1.0, year=0, last=False, **more):
    date = ContractDate(4 * year + 1, year + 0.25, 0.25, year, anniversary=False, last=last)
    return LapseState(date, 2, np.atleast_1d(moneyness), np.array([0.09]), np.array([0.05]), **more)


def test_logistic_responds_to_moneyness_rate_and_variance():
    model = Logistic(**LOGISTIC, rate_slope=20.0, rate_pivot=0.03, variance_slope=-3.0, variance_pivot=0.04)
    rate = 0.01 + 0.1 / (1 + math.exp(-(6 * math.log(1.2) + 0.4 - 0.15)))
    assert model.share(state(1.2)) == pytest.approx(1 - (1 - rate) ** 0.25)


def test_the_academy_multiplier_with_its_defaults():
    rates = Academy(base=0.1).annual_rate(state([2.0, 1 / 1.1, 1 / 1.3, 0.5]))
    assert rates == pytest.approx([0.1, 0.1, 0.075, 0.05])


def test_a_table_by_band_and_phase():
    model = Banded(
        base=0.1, bands=[0.9], during_charges=[0.01, 0.02], year_after_charges=[0.1, 0.3], later=[0.04, 0.08]
    )
    found = [model.annual_rate(state([0.8, 1.0], year)) for year in (1, 2, 3)]
    np.testing.assert_allclose(found, [[0.01, 0.02], [0.1, 0.3], [0.04, 0.08]])


def test_rational_models_weigh_the_guarantee():
    known = state([1.0] * 3, worth=np.array([-0.05, -0.01, 0.02]), surrender_charge=0.03)
    assert OptionValue(base=0.1, low=0.02, high=0.2).annual_rate(known) == pytest.approx([0.2, 0.2, 0.02])
    assert Optimal(base=0.1).annual_rate(known) == pytest.approx([1, 0, 0])


def test_base_rates_by_year_with_a_shock_when_charges_end():
    model = Static(base=[0.01, 0.02, 0.05], shock_lapse=0.3)
    assert [float(model.annual_rate(state(year=year))) for year in range(5)] == [0.01, 0.02, 0.3, 0.05, 0.05]
    assert Logistic(**LOGISTIC, shock_lapse=0.3).annual_rate(state(year=2)) == pytest.approx(0.3)


def test_nobody_lapses_on_the_last_date():
    assert Logistic(**LOGISTIC).share(state(last=True)) == 0


@given(moneyness=st.floats(0.05, 20), rationality=st.floats(0, 1), steepness=st.floats(0, 3))
def test_rationality_blends_and_steepness_scales_the_slope(moneyness, rationality, steepness):
    rational = Logistic(**LOGISTIC | {"slope": 6 * steepness}).annual_rate(state(moneyness))
    blended = Logistic(**LOGISTIC, rationality=rationality, steepness=steepness, level=1.5)
    assert blended.annual_rate(state(moneyness)) == pytest.approx(
        1.5 * (0.06 + rationality * (rational - 0.06))
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, m, v, r: 5.0, "0.05 for 5%"),
        (lambda t, m, v, r: m * np.nan, "nan"),
        (lambda m: m, "It takes"),
    ],
)
def test_a_faulty_lapse_function_is_named(function, message):
    with pytest.raises(InputError, match=message):
        Custom(base=0.05, function=function).annual_rate(state())
