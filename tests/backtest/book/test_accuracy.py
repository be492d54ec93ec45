"""Grouped books against their policies, each valued on its own terms."""

from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from backtest.inputs.book import matching, sampling
from backtest.inputs.book.loading import grouped
from backtest.inputs.book.proxy import FIGURES, Proxy
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Fund
from backtest.liability.lapse import NO_LAPSE
from backtest.liability.riders import GMAB
from backtest.stress_testing.cells import Cell
from backtest.study.loading import load_study
from backtest.valuation.book import book_tables, by_model_point, cohort_figures, grouping_warnings
from backtest.valuation.cohorts import cohort_valuations
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.fitted import FittedModel
from market_data.pricing.indices import Index, Indices
from market_data.pricing.models import HestonCIR
from market_data.pricing.options import european

LIMITS = {"benefits": 0.01, "delta": 0.01, "gimmel": 0.03}
GRID = {"valuation": {"moneyness_step": 0.04, "variance_nodes": 8, "rate_nodes": 4}}
RIDERS = {
    "plain": {"type": "gmab"},
    "roll-up": {"type": "gmab", "rollup": 0.04, "rollup_type": "simple", "rider_fee_on": "benefit_base"},
    "renewal": {"type": "gmab", "renewals": "3"},
    "ratchet": {"type": "gmdb", "ratchet": True},
    "term": {"type": "gmwb", "withdrawal_rate": 0.16},
    "death base": {"type": "gmwb", "withdrawal_rate": 0.12, "death_base": 1.0},
    "starts": {"type": "glwb", "withdrawal_rate": 0.1, "starts": "0:0.5 3:0.5", "ratchet": True},
    "income": {"type": "gmib", "income_rate": 0.07, "rollup": 0.03},
    "window": {"type": "gmib", "income_rate": 0.075, "exercise_from": 3, "exercise_rates": "0.7:0.3 1:0"},
}
TABLE = {"model": "table", "base": 0.05, "bands": [0.85, 1.1], "later": [0.01, 0.05, 0.12]}
SHAPES = {
    "mixed": (["plain", "renewal", "ratchet", "starts", "income"], 0.95, 0.25, 0.6, {}),
    "after a crash": (
        ["roll-up", "term", "window"],
        0.6,
        0.3,
        0.6,
        {"lapse": {"model": "aaa", "base": 0.08}},
    ),
    "a few large": (["plain", "death base", "starts"], 1.15, 0.2, 1.8, {"lapse": TABLE}),
}


def seeded(shape, seed, rows=2000, sets=50):
    """Policies that share `sets` sets of terms, so that each set is one solve."""
    names, moneyness, spread, sizes, _ = SHAPES[shape]
    rng, terms = np.random.default_rng(seed), []
    for name in rng.choice(names, sets):
        term = int(rng.integers(4, 8))
        own = {"product": name, "term": term, "years_in_force": rng.integers(0, 12 * term) / 12}
        own |= {"age": rng.uniform(55, 80), "sex": rng.choice(["F", "M"]), "beta": rng.choice([0.4, 0.7, 1])}
        own |= {"rider_fee": rng.uniform(0.004, 0.012), "account_fee": rng.uniform(0.005, 0.02)}
        terms.append({"rider_fee_on": "account"} | own | RIDERS[name])
    base = 100 * rng.lognormal(0, sizes, rows)
    policies = pl.DataFrame(terms, infer_schema_length=None)[rng.integers(sets, size=rows)]
    policies = policies.with_columns(
        benefit_base=base, account=base * moneyness * rng.lognormal(0, spread, rows)
    )
    return policies.with_columns(pl.col("^death_base$") * base * rng.uniform(0.7, 1.1, rows))


def errors(study):
    return {row["figure"]: row for row in book_tables(study)["book_grouping"].iter_rows(named=True)}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_grouped_book_is_within_the_limits(book_study, shape):
    study = book_study(seeded(shape, seed=1), GRID | SHAPES[shape][-1], cohorts=20, check_policies="all")
    found = errors(study)
    for figure, limit in LIMITS.items():
        assert abs(found[figure]["error"]) < limit


INDICES = {
    "small": {"beta": 1.2, "tracking_error": 0.1},
    "foreign": {"beta": 0.9, "tracking_error": 0.08},
    "bonds": {"duration": 10.0, "tracking_error": 0.02},
}


def with_mixes(policies, seed):
    """Each set of terms has a mix of its own, and those with a low beta hold more bonds."""
    rng, sets = np.random.default_rng(seed), policies["age"].rank("dense").to_numpy() - 1
    shares = rng.dirichlet([1, 0.4, 0.4], sets.max() + 1)[sets] * policies["beta"].to_numpy()[:, None]
    weights = dict(zip(("mix.index", "mix.small", "mix.foreign"), shares.T, strict=True))
    return policies.with_columns(**weights, **{"mix.bonds": 0.9 * (1 - pl.col("beta"))}).drop("beta")


def test_a_grouped_book_keeps_its_dollar_delta_in_each_index(book_study):
    policies = with_mixes(seeded("after a crash", seed=6, rows=600, sets=30), seed=6)
    study = book_study(policies, GRID | {"market.indices": INDICES}, cohorts=12, check_policies="all")
    found = errors(study)
    for name in ("index", *INDICES):
        assert abs(found[f"dollar_delta_{name}"]["error"]) < 0.01


def test_the_default_grouping_of_400_policies_and_its_check():
    # The totals of the 400 policies valued alone, from book.max_cohorts = 400.
    alone = {"benefits": 4019970.0, "delta": -97257.9, "gimmel": 156.435}
    # The rate is not random here, so few nodes are enough.
    tables = book_tables(load_study(Path(__file__).with_name("book400.toml"), {"valuation.rate_nodes": 4}))
    for row in tables["book_grouping"].filter(pl.col("figure").is_in(list(LIMITS))).to_dicts():
        error, limit = row["grouped"] / alone[row["figure"]] - 1, LIMITS[row["figure"]]
        assert abs(error) < limit
        assert abs(row["error"] - error * np.sign(row["grouped"])) < 3 * row["standard_error"]
        assert row["figure"] == "gimmel" or 3 * row["standard_error"] < limit
    assert not list(grouping_warnings(tables))


def test_the_default_check_tells_one_percent_in_delta_from_its_noise(book_study, monkeypatch):
    scales = matching._scales
    monkeypatch.setattr(matching, "_scales", lambda *given: 1.02 * scales(*given))
    tables = book_tables(book_study(seeded("after a crash", seed=2), GRID, cohorts=12))
    delta = tables["book_grouping"].row(by_predicate=pl.col("figure") == "delta", named=True)
    assert 3 * delta["standard_error"] < 0.01
    assert delta["error"] == pytest.approx(-0.02, abs=0.005)
    assert "% in delta" in next(grouping_warnings(tables))


@pytest.mark.parametrize("keys", [{}, {"market.indices": INDICES}], ids=["one index", "several"])
def test_a_sample_of_a_huge_book_finds_its_total_within_its_standard_error(book_study, monkeypatch, keys):
    policies = seeded("mixed", seed=3, rows=800, sets=2000).filter(pl.col("type") != "gmib")
    policies = with_mixes(policies, seed=3) if keys else policies
    whole = grouped(book_study(policies, keys, cohorts=8, model_points=4)).match
    monkeypatch.setattr(sampling, "MOST_DATES", 4000)
    sampled = grouped(book_study(policies, keys, cohorts=8, model_points=5)).match
    assert not whole.standard_error.any()
    assert (np.abs(sampled.total - whole.total) < 3.5 * sampled.standard_error).all()
    assert sampled.standard_error[0] < 0.02 * whole.total[0]


def deferred_glwbs(rows, seed):
    """One product, in which no two policies share their terms."""
    rng = np.random.default_rng(seed)
    base = 100 * rng.lognormal(0, 0.6, rows)
    drawn = {"years_in_force": (0, 3), "age": (60, 70), "rider_fee": (0.004, 0.008), "beta": (0.7, 0.9)}
    return pl.DataFrame(
        {"type": "glwb", "term": 10, "sex": "F", "deferral": 3, "withdrawal_rate": 0.14, "ratchet": True}
        | {"benefit_base": base, "account": base * rng.lognormal(-0.2, 0.15, rows)}
        | {key: rng.uniform(*ends, rows) for key, ends in drawn.items()}
    )


def test_a_sample_that_is_sharp_enough_stands_for_the_book_and_its_standard_error_is_honest(book_study):
    study = book_study(deferred_glwbs(1300, seed=7), cohorts=6)
    book = grouped(study)
    rows = sampling._Rows(book.policies, list(book.members), study.mortality, Indices(), book.match.proxy)
    whole = rows.valued(np.arange(1300)).sum(axis=0)
    for name, limit in LIMITS.items():
        column = FIGURES.index(name)
        assert 0 < book.match.standard_error[column] < limit / 4 * abs(whole[column])
    assert (np.abs(book.match.total - whole) < 3.5 * book.match.standard_error).all()
    samples = [rows.estimated(90, np.random.default_rng(seed)) for seed in range(12)]
    misses = [(by_row.sum(axis=0) - whole) / np.sqrt(variance) for by_row, variance in samples]
    assert 0.6 < np.sqrt(np.mean(np.square(misses))) < 1.5


def test_every_row_is_valued_where_a_sample_is_too_noisy(book_study, monkeypatch):
    monkeypatch.setattr(sampling, "FIRST_SAMPLE", 30)
    book = grouped(book_study(seeded("a few large", seed=8, rows=200, sets=100), max_cohorts=6))
    assert not book.match.standard_error.any()


@pytest.mark.parametrize("lapse", [{"model": "aaa", "base": 0.08}, TABLE], ids=["smooth", "in steps"])
def test_a_longer_step_on_later_dates_hardly_moves_the_figures(book_study, lapse):
    study = book_study(deferred_glwbs(2, seed=9), {"lapse": lapse, "valuation.moneyness_step": 0.025})
    for valuation in cohort_valuations(study):
        solve = partial(valuation.series, valuation.plain_grid)
        series = solve(study.lapse, "benefits"), solve(study.lapse), solve(study.lapse.on("static"))
        expected, found = by_model_point(valuation.position, *series), cohort_figures(valuation, study.lapse)
        assert found[0, :4] == pytest.approx(expected[0, :4], rel=0.002)
        assert found[0, 4] == pytest.approx(expected[0, 4], rel=0.01)


def test_the_proxy_model_prices_a_put_and_its_greeks():
    model = HestonCIR(
        variance={"initial": 0.06, "kappa": 1.0, "theta": 0.03, "sigma": 0.5, "rho": -0.6},
        rate={"initial": 0.02, "kappa": 0.3, "theta": 0.04, "sigma": 0.08},
        jumps={"rate": 0.2, "mean": -0.1, "volatility": 0.1},
    )
    fitted = FittedModel(model).shifted(0.0, ZeroCurve.flat(0.01))
    cohort = Cohort.of(GMAB(account=1, benefit_base=1.1, term=7, events_per_year=2), None)
    found = dict(zip(FIGURES, Proxy(fitted, NO_LAPSE).figures([cohort])[0][0], strict=True))
    put = european(model, 1.0, 1.1, 7.0, fitted=fitted)
    for name in ("value", "delta", "gamma", "vega", "rho"):
        assert found[name] == pytest.approx(getattr(put, name)[0], rel=0.005)


def test_the_proxy_model_prices_a_put_on_a_fund_with_long_bonds(monkeypatch):
    # So calm a fund needs a finer step to show the formula apart from the smoothing of the kink.
    monkeypatch.setattr("backtest.inputs.book.proxy._STEPS", (0.005, 0.01))
    model = HestonCIR(
        variance={"initial": 0.04, "kappa": 1.0, "theta": 0.03, "sigma": 0.5, "rho": -0.6},
        rate={"initial": 0.03, "kappa": 0.1, "theta": 0.03, "sigma": 0.12},
    )
    fund, indices = Fund(mix={"index": 0.3, "bonds": 0.7}), Indices.of({"bonds": Index(duration=14.0)})
    cohort = Cohort.of(GMAB(account=1, benefit_base=1.2, term=7, fund=fund), None, indices)
    figures = Proxy(FittedModel(model), NO_LAPSE).figures([cohort])[0][0]
    found = dict(zip((*FIGURES, "index", "bonds"), figures, strict=True))
    loading = 0.7 * model.rate.bond_terms(14.0)[1]
    put = european(model, 1.0, 1.2, 7.0, fund=(0.3, 0.0, loading))
    assert found["value"] == pytest.approx(put.value[0], rel=0.005)
    assert found["bonds"] == pytest.approx(0.7 * put.delta[0], rel=0.005)
    # The bonds offset nine tenths of the put's rho, so the two parts set the scale.
    assert found["rho"] + loading * put.delta[0] == pytest.approx(put.rho[0], rel=0.005)


def test_a_stress_keeps_the_model_points_and_another_study_has_its_own(book_study):
    study, keys = book_study(seeded("mixed", seed=4, rows=200, sets=20), cohorts=8), {"lapse.slope": 2.0}
    assert grouped(Cell.of(study, "flatter", "lapse", keys).study) is grouped(study)
    assert (grouped(load_study(study, keys)).cohorts[0].account != grouped(study).cohorts[0].account).any()


def test_a_book_with_few_sets_of_terms_is_valued_whole(book_study):
    policies = seeded("after a crash", seed=5, rows=12, sets=3)
    shared, apart = (book_study(policies, max_cohorts=most) for most in (3, 12))
    assert grouped(shared).exact
    assert len(grouped(shared).cohorts) == 3
    totals = [
        book_tables(own)["book_products"].select("value", "gimmel").sum().row(0) for own in (shared, apart)
    ]
    assert totals[0] == pytest.approx(totals[1])
