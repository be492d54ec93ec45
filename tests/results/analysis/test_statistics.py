import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from results.analysis import statistics
from results.analysis.statistics import Tail, covariance, cte, mean, std, var, variance, variance_reduction
from results.errors import ResultsError

samples = st.lists(st.integers(-50, 50).map(float), min_size=20, max_size=200).map(np.array)


def test_a_small_case_worked_on_paper():
    pnl = -np.arange(1.0, 51)
    assert mean(pnl).value == -25.5
    assert std(pnl).value == pytest.approx((50 * 51 / 12) ** 0.5)
    assert (var(pnl, 0.9).value, cte(pnl, 0.9).value) == (45, pytest.approx(48))
    # The worst 5% is two and a half paths.
    assert (var(pnl).value, cte(pnl).value) == (48, pytest.approx((50 + 49 + 48 / 2) / 2.5))
    assert variance_reduction(pnl / 10, pnl).value == pytest.approx(0.99)


def test_normal_results_meet_the_closed_forms():
    paths, z = 400_000, stats.norm.ppf(0.95)
    pnl = np.random.default_rng(1).normal(0, 2, paths)
    shortfall = stats.norm.pdf(z) / 0.05
    tail_variance = 1 + z * shortfall - shortfall**2
    expected = {
        mean: (0, 2),
        std: (2, 2 / 2**0.5),
        var: (2 * z, 2 * (0.95 * 0.05) ** 0.5 / stats.norm.pdf(z)),
        cte: (2 * shortfall, 2 * ((tail_variance + 0.95 * (shortfall - z) ** 2) / 0.05) ** 0.5),
    }
    for statistic, (value, spread) in expected.items():
        estimate = statistic(pnl)
        assert abs(estimate.value - value) < 3 * estimate.error
        assert estimate.error == pytest.approx(spread / paths**0.5, rel=0.1 if statistic is var else 0.02)


PAIRED = {
    "std": lambda line, rest: std(line + rest),
    "var": lambda line, rest: var(line + rest),
    "cte": lambda line, rest: cte(line + rest),
    "variance reduction": lambda line, rest: variance_reduction(rest, line + rest),
    "difference in std": lambda line, rest: std(line + rest) - std(line + 0.8 * rest),
    "difference in cte": lambda line, rest: cte(line + rest) - cte(line + 0.8 * rest),
    "variance share": lambda line, rest: covariance(line, line + rest) / variance(line + rest),
    "tail contribution": lambda line, rest: Tail(line + rest).contribution(line),
    "runs of two lengths": lambda line, rest: mean(line) - mean(line[:1500]).among(line.size),
}


@pytest.mark.parametrize("statistic", PAIRED)
def test_errors_match_the_spread_over_repeated_heavy_tailed_samples(statistic):
    generator = np.random.default_rng(2)
    draws = [(-generator.gamma(0.5, size=4000), 0.5 * generator.laplace(size=4000)) for _ in range(400)]
    estimates = [PAIRED[statistic](*draw) for draw in draws]
    claimed = np.mean([estimate.error**2 for estimate in estimates]) ** 0.5
    # 400 repeats know their own spread to 3.5%.
    assert claimed == pytest.approx(np.std([estimate.value for estimate in estimates]), rel=0.11)


@given(samples, st.sampled_from([0.5, 0.7, 0.9, 0.95]))
def test_tail_statistics_match_a_plain_sort_even_with_ties(pnl, level):
    # Twenty copies of each path make the tail a whole number of them.
    losses = np.sort(np.repeat(-pnl, 20))
    start = round(level * losses.size)
    assert var(pnl, level).value == losses[start - 1]
    assert cte(pnl, level).value == pytest.approx(losses[start:].mean(), abs=1e-9)


@given(samples)
def test_contributions_add_up_to_the_cte(pnl):
    tail, part = Tail(pnl), np.cos(np.arange(pnl.size))
    whole = tail.contribution(part) + tail.contribution(pnl - part)
    assert whole.value == pytest.approx(tail.cte().value, abs=1e-9)


@pytest.mark.parametrize("paths", [1, 2, 19, 29, 99])
@pytest.mark.parametrize("statistic", [mean, std, var, cte])
def test_too_few_paths_give_a_reason_instead_of_a_figure(statistic, paths):
    estimate = statistic(np.random.default_rng(0).normal(size=paths))
    fewest = {mean: (1, 30), std: (2, 30), var: (20, 100), cte: (20, 100)}[statistic]
    assert (estimate.value is None, estimate.error is None) == (paths < fewest[0], paths < fewest[1])
    assert bool(estimate.reason) == (estimate.error is None)


def test_a_constant_has_no_spread_and_no_variance_to_reduce():
    constant = np.full(101, 0.1)
    assert (std(constant).value, std(constant).error) == (0, 0)
    reduction = variance_reduction(constant, constant)
    assert (reduction.value, reduction.reason) == (None, "the unhedged result does not vary")


def test_rounding_is_no_significant_difference():
    pnl = np.random.default_rng(0).normal(size=1000)
    assert (std(pnl * (1 + 1e-15)) - std(pnl)).significant is False
    reduction = variance_reduction(pnl * (1 + 1e-15), pnl)
    assert (reduction.value, reduction.error) == (0, 0)
    assert (std(pnl * 1.001) - std(pnl)).significant is True


@pytest.mark.parametrize("pnl", [[], [1.0, np.nan], [np.inf], [[1.0, 2.0]]])
def test_unusable_results_are_refused(pnl):
    with pytest.raises(ResultsError, match="one finite result for each path"):
        statistics.mean(pnl)


def test_a_percentage_for_a_level_and_unequal_pairs_are_refused():
    with pytest.raises(ResultsError, match=r"Write 95% as 0\.95"):
        cte(np.ones(100), 95)
    with pytest.raises(ResultsError, match="same number of paths"):
        mean(np.ones(100)) - mean(np.ones(50))
