import numpy as np
import pytest
from scipy.optimize import minimize

from market_data.base.errors import InputError
from market_data.world.history.style import Periods, common_periods, fit_style
from market_data.world.series import Series

DAYS = np.arange("2019-01-01", "2021-01-01", dtype="datetime64[D]")
DAYS = DAYS[np.is_busday(DAYS)]


def priced(name, days):
    """A price that tells its day."""
    return Series(name, name, days, 1.001 ** (days - DAYS[0]).astype(float))


@pytest.mark.parametrize("seed", range(5))
def test_the_weights_are_those_of_a_general_solver(seed):
    random, periods = np.random.default_rng(seed), Periods(DAYS[0] + 7 * np.arange(201))
    indices, cash = 0.02 * random.normal(size=(4, 200)) + 0.02 * random.normal(size=200), np.full(200, 4e-4)
    fund = random.uniform(-0.3, 0.6, 4) @ indices + 0.005 * random.normal(size=200) - 0.001
    best = minimize(
        lambda weights: 1e4 * np.var(fund - weights @ np.vstack([indices, cash])),
        np.full(5, 0.2),
        bounds=[(0, 1)] * 5,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        tol=1e-12,
    )
    style = fit_style(periods, fund, indices, cash)
    assert style.weights == pytest.approx(best.x, abs=1e-5)
    assert style.r_squared == pytest.approx(1 - best.fun / 1e4 / fund.var())
    assert style.tracking_error == pytest.approx(np.sqrt(best.fun / 1e4 * 365.25 / 7), rel=0.02)


def test_a_holiday_in_one_file_moves_the_week_and_carries_no_price():
    good_friday = np.datetime64("2019-04-19")
    files = priced("a", DAYS), priced("b", DAYS[good_friday != DAYS])
    periods = common_periods(files, np.datetime64("2019-02-01"), np.datetime64("2019-06-05"), "")
    assert list(map(str, periods.days[~np.is_busday(periods.days, "Fri")])) == ["2019-04-18", "2019-06-05"]
    assert periods.returns(files[1]) == pytest.approx(1.001 ** (365.25 * periods.years) - 1)


def test_a_monthly_file_sets_the_dates_and_its_weekends_are_fridays():
    ends = np.arange("2019-02", "2021-02", dtype="datetime64[M]").astype("datetime64[D]") - 1
    periods = common_periods([priced("a", DAYS), priced("b", ends)], None, None, "")
    assert (periods.days == DAYS[np.searchsorted(DAYS, ends, side="right") - 1]).all()


def test_a_short_overlap_names_each_file_s_span():
    with pytest.raises(InputError, match=r"give 4 returns.*b covers 2020-12-04 to 2020-12-31\)\. Mend it"):
        common_periods([priced("a", DAYS), priced("b", DAYS[-20:])], None, None, "Mend it.")
