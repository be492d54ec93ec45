import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from market_data.pricing.exposure import DELTA, GAMMA, VALUE
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.claims import PutClaim
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.resolution import Resolution
from market_data.pricing.grid.splines import fitting, spline_on
from market_data.pricing.grid.table import tabulate
from market_data.pricing.models import HestonCIR
from market_data.pricing.options import european

MODEL = HestonCIR(
    variance={"initial": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.4, "rho": -0.7},
    rate={"initial": 0.03, "kappa": 0.3, "theta": 0.035, "sigma": 0.06},
)


@pytest.fixture(scope="module")
def table():
    return tabulate(
        Grid.covering(FittedModel(MODEL), Resolution(moneyness_step=0.02), 1.0, (-4.5, 3.5)),
        PutClaim(1.0),
        1.0,
        0.5,
        0.0,
    )


def read(table, accounts, variance=0.04):
    ones = np.ones(len(accounts))
    rows, off_grid = table.look_up(0.3, np.array([accounts]), ones[None], variance * ones, 0.03 * ones)
    return rows[0], off_grid


def test_the_splines_are_scipys_not_a_knot_splines():
    points = np.array([0.0, 0.05, 0.1, 0.4, 0.5, 1.1, 1.5, 2.0])
    knots, values = np.delete(points, [1, -2]), np.sin(3 * points)
    spline = spline_on(knots)
    coefficients, reference = fitting(spline, points) @ values, CubicSpline(points, values)
    for cell, pieces in enumerate(spline.pieces.reshape(-1, 4, 4)):
        assert 0.03 ** np.arange(4) @ pieces @ coefficients[cell : cell + 4] == pytest.approx(
            reference(knots[cell] + 0.03)
        )


def test_beyond_the_grid_a_put_follows_its_asymptotes_and_is_counted(table):
    rows, off_grid = read(table, [1e-4, 1.0, 500.0])
    level, duration = MODEL.rate.bond_terms(0.7)
    assert off_grid == 2
    assert rows[VALUE, 0] == pytest.approx(np.exp(level - 0.03 * duration) - 1e-4, abs=1e-4)
    assert rows[VALUE, 2] / 500 == pytest.approx(0, abs=1e-6)
    assert rows[DELTA, [0, 2]] == pytest.approx([-1, 0], rel=0.005, abs=1e-6)  # the stated accuracy of delta
    assert not rows[GAMMA, [0, 2]].any()
    assert read(table, [1.0], variance=5.0)[1] == 1


def test_an_empty_account_is_a_state_of_its_own(table):
    rows, off_grid = read(table, [0.0])
    level, duration = MODEL.rate.bond_terms(0.7)
    assert rows[VALUE, 0] == pytest.approx(np.exp(level - 0.03 * duration), abs=1e-5)
    assert (rows[DELTA, 0], rows[GAMMA, 0], off_grid) == (0, 0, 0)


@pytest.mark.parametrize(("compact", "tolerance"), [(False, 1e-5), (True, 5e-5)])
def test_short_runs_read_the_same_put_up_to_their_horizons(compact, tolerance):
    grid = Grid.covering(FittedModel(MODEL), Resolution(moneyness_step=0.01), 8.0, (-4.5, 3.5))
    short, longer = (tabulate(grid, PutClaim(8.0, 1.0), years, 0.02, 0.1, compact) for years in (0.3, 2.0))
    strikes = 1 / np.array([0.7, 1.0, 1.3])
    found = read(short, 1 / strikes)[0]
    assert found[VALUE] == pytest.approx(european(MODEL, 1.0, strikes, 7.7).value / strikes, abs=tolerance)
    assert found[:2] == pytest.approx(read(longer, 1 / strikes)[0][:2], abs=1e-6 if compact else 1e-9)
    with pytest.raises(ValueError, match="up to year"):
        short.look_up(0.5, *np.ones((2, 1, 1)), np.array([0.04]), np.array([0.03]))
