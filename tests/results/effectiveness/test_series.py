import json

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from results.effectiveness import Rules, assess
from results.effectiveness.rules import regress
from results.effectiveness.series import looks_like_levels, looks_reversed
from results.errors import ResultsError


def history(periods, seed=0, memory=0.0, noise=0.4):
    shocks = np.random.default_rng(seed).standard_normal((2, periods))
    for period in range(1, periods):
        shocks[:, period] += memory * shocks[:, period - 1]
    liability = shocks[0] + 0.3
    return 0.9 * liability + noise * shocks[1] + 0.1, liability


def test_dollar_offset_of_a_worked_case():
    #            80%  125%  79%  126%  tiny   hedge alone  wrong way
    hedge = [2.4, -5.0, 7.9, -12.6, 0.03, 1.0, -2.0]
    liability = [3.0, -4.0, 10.0, -10.0, -0.01, 0.0, 2.0]
    report = assess(hedge, liability)

    assert report["negligible"] == approx(0.05 * 3.0)
    periods = report["by_period"]
    assert [row["verdict"] for row in periods] == [
        "pass",
        "pass",
        "fail",
        "fail",
        "not tested",
        "fail",
        "fail",
    ]
    assert [row["ratio"] for row in periods] == approx([0.8, 1.25, 0.79, 1.26, None, None, -1.0])
    assert report["dollar_offset"] == {
        "passed": 2, "failed": 4, "not_tested": 1, "pass_rate": approx(1 / 3), "first_failure": "3",
    }  # fmt: skip
    to_date = [0.8, 2.6, 5.3 / 9, 7.3, 7.27 / 1.01, 6.27 / 1.01, -8.27 / 0.99]
    assert [row["cumulative_ratio"] for row in periods] == approx(to_date)
    assert report["cumulative_offset"]["verdict"] == "fail"


def test_risk_reduction_of_a_worked_case():
    liability = np.arange(40.0) - 19  # the two worst losses are 20 and 19
    hedge = 0.75 * liability
    hedge[0] = -26.0  # leaves a loss of 7, beside the 5 that is left of the worst
    report = assess(hedge, liability)
    assert report["cte95_reduction"] == approx(1 - (7 + 5) / (20 + 19))
    assert report["variance_reduction"] == approx(1 - np.var(hedge - liability) / ((40**2 - 1) / 12))


@pytest.mark.parametrize(("periods", "lags", "used"), [(12, None, 2), (100, None, 4), (36, 0, 0), (36, 7, 7)])
def test_regression_matches_statsmodels(periods, lags, used):
    hedge, liability = history(periods, memory=0.6)
    ours = assess(hedge, liability, lags=lags)["regression"]
    theirs = sm.OLS(hedge, sm.add_constant(liability)).fit(
        cov_type="HAC", cov_kwds={"maxlags": used, "use_correction": True}, use_t=True
    )
    assert ours["lags"] == used
    assert ours["r_squared"] == approx(theirs.rsquared, rel=1e-10)
    for place, name in enumerate(["intercept", "slope"]):
        assert ours[name] == approx(theirs.params[place], rel=1e-10)
        assert ours[f"{name}_error"] == approx(theirs.bse[place], rel=1e-10)
        assert ours[f"{name}_interval"] == approx(theirs.conf_int()[place], rel=1e-10)


def test_r_squared_interval_is_fishers_on_independent_normals():
    line = regress(*history(20_000), lags=0)
    margin = 1.96 / np.sqrt(20_000 - 3)
    low, high = np.tanh(np.arctanh(line["correlation"]) + np.array([-margin, margin])) ** 2
    assert line["r_squared_interval"] == approx([low, high], abs=0.03 * (high - low))


def test_intervals_allow_for_autocorrelation():
    truth = 0.81 / (0.81 + 0.16)

    def coverage(lags):
        lines = [regress(*history(240, seed, memory=0.6), lags) for seed in range(300)]
        return np.mean(
            [line["r_squared_interval"][0] < truth < line["r_squared_interval"][1] for line in lines]
        )

    assert coverage(0) < 0.87 < coverage(8)


@pytest.mark.parametrize(
    ("slope", "noise", "verdict"),
    [(1.0, 0.1, "pass"), (0.5, 0.0, "fail"), (-1.0, 0.0, "fail"), (1.0, 1.0, "fail")],
)
def test_regression_needs_both_slope_and_fit(slope, noise, verdict):
    liability, error = np.random.default_rng(1).standard_normal((2, 200))
    assert assess(slope * liability + noise * error, liability)["regression"]["verdict"] == verdict


def test_a_short_regression_gives_no_verdict():
    liability = history(8)[1]
    report = assess(liability, liability)
    assert report["regression"]["verdict"] == "not tested"
    assert "Too few periods" in report["regression"]["reason"]
    assert report["cte95_reduction"] is None and "20 periods" in report["reason"]


@pytest.mark.parametrize(
    ("hedge", "liability", "options", "message"),
    [
        ([1, 2, 3], [1, 2, 3], {}, "Too few periods"),
        ([0.1] * 12, range(12), {}, "the hedge is 0.1 in every period"),
        (range(12), [0] * 12, {}, "the liability is 0 in every period"),
        ([1, 2, np.nan, 4, 5, np.inf], range(6), {}, "gaps in the hedge: no number for period 3, 6"),
        (range(7), range(6), {}, "one value of each"),
        (range(8), range(8), {"lags": 5}, "from 0 to 4"),
        (range(8), range(8), {"negligible": 10}, "nothing to test"),
    ],
)
def test_untestable_series_are_refused(hedge, liability, options, message):
    with pytest.raises(ResultsError, match=message):
        assess(hedge, liability, **options)


@given(st.integers(0, 1000), st.integers(6, 60), st.sampled_from([2.0**-20, -1.0, 2.0**30]))
def test_units_change_no_verdict(seed, periods, scale):
    hedge, liability = history(periods, seed)
    plain, scaled = assess(hedge, liability), assess(scale * hedge, scale * liability)
    json.dumps(scaled, allow_nan=False)
    assert scaled["dollar_offset"] == plain["dollar_offset"]
    for key in ("slope_interval", "r_squared_interval"):
        assert scaled["regression"][key] == approx(plain["regression"][key])


def test_a_narrower_band_fails_more():
    liability = history(24)[1]
    assert assess(0.85 * liability, liability)["dollar_offset"]["failed"] == 0
    assert assess(0.85 * liability, liability, Rules(low=0.9))["dollar_offset"]["passed"] == 0


def test_warnings():
    hedge, liability = history(36)
    assert looks_reversed(regress(-hedge, liability, 3)) and not looks_reversed(regress(hedge, liability, 3))
    assert looks_like_levels(liability.cumsum()) and not looks_like_levels(liability)


def test_a_series_padded_with_quiet_periods_does_not_pass():
    with pytest.raises(ResultsError, match="only 1 of 24"):
        assess([0] * 23 + [1], [0] * 23 + [1])
    changes = [0] * 16 + [1, -2, 3, -1, 2, -3, 4, -4]
    assert assess(changes, changes)["regression"]["verdict"] == "not tested"


@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_changes_beyond_arithmetic_are_refused(unit):
    changes = [unit * change for change in (1, -2, 3, -1, 2, -3)]
    with pytest.raises(ResultsError, match="Rescale"):
        assess(changes, changes)
