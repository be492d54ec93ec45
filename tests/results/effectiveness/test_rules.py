import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx

from results.effectiveness import Rules
from results.effectiveness.rules import TESTS, Verdicts, by_quarter, pass_statistics, quarterly_test
from results.effectiveness.runs import coverage


def noisy(paths, months, noise=0.45):
    liability, error = np.random.default_rng(2).standard_normal((2, paths, months))
    return liability + noise * error, liability


def test_a_short_last_quarter_is_kept():
    assert by_quarter(np.arange(1.0, 9)[None]).tolist() == [[6, 15, 15]]


def test_offsets_of_a_worked_case():
    liability = np.array([[4.0, 3, 3, 1, 1, 0, 0.1, 0, 0]])
    hedge = np.array([[10.0, 0, 0, 0, 0, 1, 0, 0, -0.1]])
    assert quarterly_test(hedge, liability, 0.2, Rules(), "offset").words() == ["pass", "fail", "not tested"]
    assert quarterly_test(hedge, liability, 0.2, Rules(), "cumulative").words() == ["pass"] * 3


@pytest.mark.parametrize("window", [12, 13, 14])
def test_rolling_regressions_match_statsmodels(window):
    hedge, liability = noisy(6, 31)
    expected = []
    for path in range(6):
        expected += ["not tested"] * (3 if window == 12 else 4)
        for end in (12, 15, 18, 21, 24, 27, 30, 31)[window > 12 :]:
            line = sm.OLS(
                hedge[path, end - window : end], sm.add_constant(liability[path, end - window : end])
            ).fit()
            expected.append("pass" if line.rsquared >= 0.8 and 0.8 <= line.params[1] <= 1.25 else "fail")
    assert set(expected) == {"pass", "fail", "not tested"}
    assert quarterly_test(hedge, liability, 0.0, Rules(window=window), "regression").words() == expected


@pytest.mark.parametrize("test", TESTS)
def test_no_verdict_sees_the_future(test):
    hedge, liability = noisy(20, 36)
    early = quarterly_test(hedge[:, :24], liability[:, :24], 0.1, Rules(), test)
    assert (quarterly_test(hedge, liability, 0.1, Rules(), test).failed[:, :8] == early.failed).all()


def pass_rate(hedge, liability, negligible, test="offset"):
    found = pass_statistics(quarterly_test(hedge, liability, negligible, Rules(), test), np.arange(1, 9) / 4)
    return found.get("pass_rate"), found.get("pass_rate_error")


@pytest.mark.parametrize("test", TESTS)
def test_nothing_passes_without_a_hedge_or_a_liability(test):
    liability = noisy(5, 24)[1]
    assert pass_rate(0 * liability, liability, 0.02, test) == (0, 0)
    assert pass_rate(0 * liability, 0 * liability, 0.02, test) == (None, None)


def test_pass_rate_meets_its_closed_form():
    # hedge / liability is 1 + 0.45 x a Cauchy variable.
    hedge, liability = noisy(2000, 24)
    exact = (np.arctan(0.25 / 0.45) + np.arctan(0.2 / 0.45)) / np.pi
    rate, error = pass_rate(hedge, liability, 0.0)
    assert error == approx(np.sqrt(exact * (1 - exact) / 16_000), rel=0.05)
    assert rate == approx(exact, abs=3 * error)


def test_pass_statistics_of_a_worked_case():
    outcomes = np.array([list(path) for path in ("pppp", "p-fp", "fppf", "----")])
    found = pass_statistics(Verdicts(outcomes == "p", outcomes == "f"), np.array([0.25, 0.5, 0.75, 1.0]))
    assert found["pass_rate"] == approx(8 / 11)
    assert (found["quarters_tested"], found["quarters_not_tested"]) == (11, 5)
    assert found["paths_never_failing"] == approx(1 / 3)
    assert found["median_years_to_failure"] == 0.75


def test_coverage_of_a_worked_case():
    liability = np.array([[1.0, -2, 4, 0.001], [-1, 2, -4, 5]])
    hedge = liability * [[0.5, 0.9, 1.0, 9.0], [1.1, 1.2, 1.3, 0.7]]
    found = coverage(hedge, liability, 0.01, Rules())
    assert (found["median_ratio"], found["share_in_band"]) == approx((1.0, 4 / 7))
    assert found["r_squared"] == approx(np.corrcoef(hedge.ravel(), liability.ravel())[0, 1] ** 2)
    assert coverage(0 * hedge, liability, 0.01, Rules())["r_squared"] is None
    assert list(coverage(hedge, 0 * liability, 0.01, Rules())) == ["reason"]
