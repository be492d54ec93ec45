"""What the cache keeps of a book: the proxy model's figures, and those of its tables."""

import numpy as np
import polars as pl
import pytest

from backtest.inputs.book import loading
from backtest.inputs.book.proxy import Proxy
from backtest.valuation import book

POLICIES = pl.DataFrame(
    {"type": "gmab", "account": [80.0, 95.0, 120.0], "benefit_base": 100.0, "term": [2, 3, 3]}
    | {"age": 60.0, "sex": "F", "mix.index": 0.6, "mix.small": 0.3}
)
SMALL = {"beta": 1.2, "tracking_error": 0.1}
BOTH = {"proxy", "grid"}


@pytest.fixture
def solved(book_study, tmp_path, monkeypatch):
    """Gives the tables as a new process would, and which models had to solve for them."""
    made = set()
    monkeypatch.setenv("GIMMEL_CACHE", str(tmp_path / "cache"))
    for owner, name in ((Proxy, "proxy"), (book, "grid")):
        solve = owner._solved
        monkeypatch.setattr(owner, "_solved", lambda *given, n=name, s=solve: made.add(n) or s(*given))

    def tables(changes, policies=POLICIES, most=1):
        made.clear()
        loading._matched.cache_clear()
        study = book_study(policies, {"market.indices": {"small": SMALL}} | changes, max_cohorts=most)
        return book.book_tables(study, map), set(made)

    return tables


def test_other_strategies_and_seeds_solve_nothing_again(solved):
    first, made = solved({})
    assert made == BOTH
    second, made = solved({"simulation.seed": 9, "strategies": [{"name": "a", "type": "delta"}]})
    assert not made
    assert all(table.equals(second[name]) for name, table in first.items())


def test_figures_from_the_cache_give_the_same_bits_with_many_model_points(solved):
    rng = np.random.default_rng(1)
    policies = POLICIES[rng.integers(3, size=200)].with_columns(account=rng.uniform(50, 150, 200))
    (first, _), (second, made) = (solved({"book.check_policies": 0}, policies, most=4) for _ in range(2))
    assert not made
    assert first["book_cohorts"].equals(second["book_cohorts"])


@pytest.mark.parametrize(
    ("changes", "cells", "again"),
    [
        ({"lapse.base": 0.11}, {}, BOTH),
        ({"mortality": {"model": "makeham", "a": 0.01, "b": 3e-6, "c": 1.12}}, {}, BOTH),
        ({"market.variance.initial": 0.09}, {}, BOTH),
        ({"market.curve": {"tenors": [1, 5], "zero_rates": [0.01, 0.05]}}, {}, BOTH),
        ({"market.indices": {"small": SMALL | {"beta": 0.7}}}, {}, BOTH),
        ({"market.spot": 250.0}, {}, {"grid"}),
        ({"valuation.moneyness_step": 0.04}, {}, {"grid"}),
        ({}, {"account": pl.col("account") + 1}, BOTH),
        ({}, {"policies": 2}, BOTH),
        ({}, {"rider_fee": 0.01}, BOTH),
    ],
)
def test_a_changed_input_is_solved_again(solved, changes, cells, again):
    before, _ = solved({})
    after, made = solved(changes, POLICIES.with_columns(**cells))
    assert made == again
    assert not after["book_grouping"].equals(before["book_grouping"])


def test_nothing_is_kept_of_a_users_code(solved):
    custom = {"lapse": {"model": "custom", "base": 0.05, "function": lambda t, m, v, r: 0.05 * m / (1 + m)}}
    assert [solved(custom)[1] for _ in range(2)] == [BOTH, BOTH]
