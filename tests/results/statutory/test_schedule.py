import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pytest import approx

from results.statutory.schedule import amortise, offsetting_part, proportion, qualifying

DEFERRED, YEARS = np.array([[8.0, -3.0, 0.0]]), np.array([[1.0, 0.375, 5.0]])


def test_only_what_meets_the_reserve_offsets_it():
    hedge, reserve = np.array([[5.0, 3], [2, 3], [-5, -3], [-2, -3], [5, -3], [-5, 3], [5, 0]]).T
    assert offsetting_part(hedge, reserve).tolist() == [3, 2, -3, -2, 0, 0, 0]


def test_layers_of_a_worked_case():
    # 8 runs off by 2 a quarter; -3 over a quarter and a half, by -2 and -1.
    found = amortise(DEFERRED, YEARS)
    assert found.balance[0] == approx([8, 3, 3, 2, 0])
    assert found.amortised[0] == approx([0, 2, 0, 1, 2])


def test_a_pool_restarts_with_each_deferral():
    assert amortise(DEFERRED, YEARS, pooled=True).balance[0] == approx([8, 3, 1, 0])


def test_a_write_off_releases_the_balance():
    found = amortise(DEFERRED, YEARS, write_off=np.array([[False, False, True]]))
    assert (found.balance[0].tolist(), found.amortised[0].tolist()) == ([8, 3, 0], [0, 2, 3])


@pytest.mark.parametrize(
    ("rule", "expected"),
    [("suspend", [1, 0, 1]), ("end", [1, 0, 0]), ("write_off", [1, 0, 0]), ("ignore", [1, 1, 1])],
)
def test_what_follows_a_failed_test(rule, expected):
    assert qualifying(np.array([[False, True, False]]), rule).tolist() == [expected]


@given(
    arrays(float, (3, 9), elements=st.floats(-1e9, 1e9)),
    arrays(float, (3, 9), elements=st.floats(0, 10)),
    st.booleans(),
    st.none() | arrays(bool, (3, 9)),
)
def test_deferrals_amortise_to_exactly_zero(deferred, years, pooled, write_off):
    found = amortise(deferred, years, pooled=pooled, write_off=write_off)
    assert (found.balance[:, -1] == 0).all()
    assert found.balance.shape[1] <= 9 + 40
    assert found.amortised.sum(axis=1) == approx(
        deferred.sum(axis=1), abs=1e-12 * (1 + np.abs(deferred).sum())
    )


@pytest.mark.parametrize("pooled", [False, True])
def test_a_run_off_shortens_only_what_would_outlast_five_years(pooled):
    # Failures in the third and fourth quarters; the first of them starts the five years.
    deferred, years = np.array([[40.0, 0, 0, 0]] * 3), np.array([[10.0] * 4, [2.0] * 4, [10.0] * 4])
    failed = np.array([[False, False, True, True]] * 2 + [[False] * 4])
    long, short, passing = amortise(deferred, years, pooled=pooled, run_off=failed).balance
    assert long[:24] == approx([40, 39, *np.linspace(38, 0, 21), 0])
    assert short[:9] == approx(np.linspace(40, 0, 9))
    assert passing == approx(np.linspace(40, 0, 41))


def test_a_hedged_items_share_is_from_0_to_1():
    part, whole = np.array([[3.0, 4], [-3, -4], [5, 4], [-1, 4], [1, 0]]).T
    assert proportion(part, whole) == approx([0.75, 0.75, 1, 0, 0])
