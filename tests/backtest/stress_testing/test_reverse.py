import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtest.stress_testing.reverse import Search
from results import plots
from results.analysis.statistics import Estimate
from results.display.stress import reverse_tables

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


UNLOCKED = {
    "unlocks": [{"at": 0.25, "lapse": {"level": 0.3}}],
    "report.cte_level": 0.9,
    "simulation": {"paths": 100, "horizon": 1},
}


def test_under_unlocks_and_at_another_level_it_scales_the_lapses_that_a_run_has(stressed, ran):
    reverse = {"cte_limit": 1000, "pass_rate": 0.01, "lowest": 0.95, "highest": 1.05}
    test = stressed(UNLOCKED | {"stress": {"standard": [], "reverse": reverse, "pass_rates": True}})
    summary = ran(UNLOCKED).summary
    passing = summary["effectiveness"]["strategies"]["full"]["prospective"]["whole"]["offset"]["pass_rate"]
    assert breach(test, "full", "cte", "up")["unstressed"] == summary["strategies"]["full"]["cte"]
    assert breach(test, "full", "pass_rate", "up")["unstressed"] == pytest.approx(passing)
    # Policyholders still follow the unlock, so the effect of a small error is in proportion to it.
    near, far = (test.figures(f"actual lapses x {x}", "none", "cte")["change"] for x in (1.00625, 1.05))
    assert near == pytest.approx(far / 8, rel=0.05)
    assert test.manifest["format_version"] == 2
    assert reverse_tables(test)[0].title.endswith("limit on CTE90")
    assert plots.reverse(test).axes[0].get_title("left") == "CTE90 of “full”"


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
