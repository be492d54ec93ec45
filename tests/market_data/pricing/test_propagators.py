"""The grid's matrix exponentials, against SciPy's."""

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm

from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid import propagators
from market_data.pricing.grid.grid import Grid, _in_rate, _in_variance
from market_data.pricing.grid.resolution import Resolution
from market_data.pricing.models import HestonCIR

RATE = {"initial": 0.03, "kappa": 0.3, "theta": 0.035, "sigma": 0.06}
VARIANCES = {
    "mild": {"initial": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.4, "rho": -0.7},
    "fitted to options": {"initial": 0.03, "kappa": 3.76, "theta": 0.062, "sigma": 1.36, "rho": -0.82},
    "constant": {"initial": 0.04, "kappa": 0.0, "theta": 0.04, "sigma": 0.0},
}


def grid_and_put(name):
    fitted = FittedModel(HestonCIR(variance=VARIANCES[name], rate=RATE))
    grid = Grid.covering(fitted, Resolution(moneyness_step=0.02), 10.0, (-2.0, 2.0), fund=(0.8, 0.02, 1.0))
    plane = np.ones((grid.variance.size, grid.rate.size))
    return grid, grid.spectrum(np.maximum(1 - np.exp(grid.moneyness.nodes), 0)[:, None, None] * plane, plane)


@pytest.mark.parametrize("years", [1 / 365, 0.3, 1.0])
@pytest.mark.parametrize("name", VARIANCES)
def test_a_put_moves_as_by_exact_exponentials_of_every_wave(name, years):
    grid, put = grid_and_put(name)
    exact = expm(years * _in_variance(grid, 1.0)) @ put @ expm(years * _in_rate(grid))
    usual = grid.variance.nodes < 0.5
    found, expected = (
        grid.values(each, grid.moneyness.core)[:, usual] for each in (grid.earlier(put, years, 1.0), exact)
    )
    assert np.abs(found - expected).max() == approx(0, abs=2e-7 if years < 0.01 else 1e-8)


def test_what_was_solved_before_changes_no_bit():
    grid, put = grid_and_put("mild")
    propagators.forget()
    afresh = grid.earlier(put, 1.0, 1.0)
    propagators.forget()
    for years in (0.25, 0.5):
        grid.earlier(put, years, 1.0)
    assert (grid.earlier(put, 1.0, 1.0) == afresh).all()
