import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtest.stress_testing.reverse import Search
from results.analysis.statistics import Estimate

COSTS = {"hedge.costs": {"index": 0.001, "put": 0.002}}


def breach(test, *which):
    found = test.manifest["breaches"]
    return next(each for each in found if (each["strategy"], each["criterion"], each["direction"]) == which)


def search(curve, limit, factors):
    found = Search("s", "cte95", 1 if factors[-1] > 1 else -1, limit)
    while factors:
        for factor in factors:
            found.learn(factor, Estimate(curve(factor)))
        factors = found.next_factors()
    return found.finding()


@pytest.mark.parametrize("direction", ["down", "up"])
def test_a_run_at_the_factor_found_meets_the_cte_limit(searched, ran, direction):
    found = breach(searched, "full", "cte95", direction)
    assert (found["factor"] > 1) == (direction == "up")
    run = ran(COSTS | {"experience.lapse.level": found["factor"]})
    assert run.summary["strategies"]["full"]["cte95"] == pytest.approx(3.0, abs=0.002)


def test_a_run_at_the_factor_found_meets_the_pass_rate(searched, ran):
    def rate(factor):
        found = ran(COSTS | {"experience.lapse.level": factor}).summary["effectiveness"]
        return found["strategies"]["full"]["prospective"]["whole"]["offset"]

    found, unstressed = breach(searched, "full", "pass_rate", "up"), rate(1.0)
    holds, fails = found["between"]
    assert rate(holds)["pass_rate"] >= 0.83 > rate(fails)["pass_rate"]
    assert holds <= found["factor"] <= fails <= holds + 0.0401
    figures = searched.figures("unstressed", "full", "pass_rate")
    assert (figures["value"], figures["error"]) == pytest.approx(
        (unstressed["pass_rate"], unstressed["pass_rate_error"])
    )


def test_a_strategy_that_fails_with_no_error_gets_no_factor(searched):
    for criterion in ("cte95", "pass_rate"):
        found = breach(searched, "none", criterion, "up")
        assert (found["status"], found["factor"]) == ("fails unstressed", None)


def test_no_breach_says_how_far_it_looked():
    found = search(lambda factor: factor, 10, [1, 2, 3])
    assert (found["status"], found["factor"], found["searched_to"]) == ("no breach in range", None, 3)


@given(st.floats(0.1, 0.95), st.floats(1, 4), st.sampled_from([[1, 0.5, 0], [1, 1.25, 3]]))
def test_the_search_finds_a_known_root(root, power, factors):
    found = search(lambda factor: abs(factor - 1) ** power, root**power, factors)
    assert abs(found["factor"] - 1) == pytest.approx(root, abs=0.007)


def test_the_nearest_of_several_crossings_is_taken():
    found = search(lambda factor: 1 - abs(factor - 1.5), 0.9, [1, 1.5, 2])
    assert found["factor"] == pytest.approx(1.4)


def test_one_step_of_a_pass_rate_is_not_taken_for_its_slope():
    points = {1.0: (0.9, 0.01), 1.5: (0.801, 0.01), 1.501: (0.799, 0.01), 1.75: (0.751, 0.01)}
    assert Search("s", "pass_rate", 1, 0.8, points).finding()["factor_error"] == pytest.approx(0.05)


def test_the_factors_error_is_the_criterions_over_its_slope():
    found = Search("s", "cte95", 1, 2.1, {1.0: (2.0, 0.5), 1.04: (2.2, 0.5)}).finding()
    assert (found["factor"], found["factor_error"]) == pytest.approx((1.02, 0.1))
