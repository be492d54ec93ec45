import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from backtest.api.value import value
from backtest.inputs.book.loading import grouped
from backtest.inputs.policies import cohorts_of
from backtest.runner.running import run
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from backtest.valuation.book import FIGURES, book_tables, grouping_notes, grouping_warnings
from backtest.valuation.resolution import resolution_of
from market_data.pricing.grid.resolution import Resolution
from results.report.sections import report_sections


def made_up(rows, seed=0, kinds=("gmab", "gmdb", "gmwb", "glwb")):
    rng = np.random.default_rng(seed)
    kind, base, in_force = rng.choice(kinds, rows), rng.uniform(50, 150, rows), rng.uniform(0, 3, rows)
    withdraws = np.isin(kind, ("gmwb", "glwb"))
    return pl.DataFrame(
        {
            "type": kind,
            "sex": rng.choice(["F", "M"], rows),
            "age": rng.uniform(50, 80, rows),
            "policies": rng.integers(1, 4, rows),
            "years_in_force": in_force,
            "term": rng.integers(4, 8, rows),
            "benefit_base": base,
            "account": base * rng.lognormal(-0.1, 0.2, rows) * (~withdraws | (rng.random(rows) > 0.1)),
            "rider_fee": rng.uniform(0.005, 0.01, rows),
            "withdrawal_rate": 0.12 * withdraws,
            "deferral": rng.integers(0, 3, rows) * withdraws,
            "beta": rng.uniform(0.6, 1, rows),
        }
    )


def errors(study):
    return {row["figure"]: row for row in book_tables(study)["book_grouping"].iter_rows(named=True)}


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(
    seed=st.integers(0, 999), cohorts=st.integers(4, 30), points=st.integers(1, 6), events=st.integers(1, 13)
)
def test_grouping_keeps_totals_whole_policies_and_whole_months(book_study, seed, cohorts, points, events):
    policies = made_up(40, seed)
    found = cohorts_of(book_study(policies, max_cohorts=cohorts, model_points=points, events_per_year=events))
    assert len(found) == cohorts
    for key in ("account", "benefit_base"):
        total = (policies[key] * policies["policies"]).sum()
        assert sum(cohort.policies @ getattr(cohort, key) for cohort in found) == pytest.approx(total)
    empty = policies.filter(pl.col("account") == 0)["policies"].sum()
    assert sum(cohort.policies[cohort.account == 0].sum() for cohort in found) == empty
    for cohort in found:
        assert (cohort.policies % 1 == 0).all()
        assert (cohort.account > 0).sum() <= points
        assert 12 * cohort.contract.remaining_term == pytest.approx(
            round(12 * cohort.contract.remaining_term)
        )
        assert len(cohort.death_shares()) == len(cohort.contract.dates())


def test_order_and_repetition_of_rows_change_no_cohort(book_study):
    policies = made_up(150)
    once = cohorts_of(book_study(policies, max_cohorts=12))
    fifty = cohorts_of(
        book_study(pl.concat([policies] * 50).sample(fraction=1, shuffle=True, seed=1), max_cohorts=12)
    )
    for one, other in zip(once, fifty, strict=True):
        assert other.policies == pytest.approx(50 * one.policies)
        assert other.account == pytest.approx(one.account)
        assert other.death_shares() == pytest.approx(one.death_shares())


def test_lives_of_any_age_and_sex_share_a_cohort_without_error(book_study):
    same = {"term": 6, "years_in_force": 2, "rider_fee": 0.01, "beta": 1}
    policies = made_up(8, kinds=["gmdb"]).with_columns(account=0.9 * pl.col("benefit_base"), **same)
    for row in errors(book_study(policies, max_cohorts=1)).values():
        assert abs(row["error"]) < 1e-8


@pytest.mark.parametrize(
    "terms", [{"type": "gmwb", "withdrawal_rate": 0.1}, {"type": "gmab", "rollup": 0.05}]
)
def test_a_cohort_has_as_much_left_to_pay_as_its_policies(book_study, terms):
    def guaranteed(cohort):
        paid, base = 0.0, cohort.benefit_base
        for date in cohort.contract.dates():
            outcome = cohort.contract.on_date(date, 0 * base, base)
            paid, base = paid + cohort.policies @ outcome.claim, outcome.benefit_base
        return paid

    policies = made_up(30, kinds=["gmab"]).with_columns(
        **{key: pl.lit(value) for key, value in terms.items()}
    )
    (cohort,) = cohorts_of(book_study(policies, max_cohorts=1))
    assert guaranteed(cohort) == pytest.approx(
        sum(map(guaranteed, cohorts_of(book_study(policies)))), rel=0.005
    )


def test_policies_that_share_their_dates_keep_them(book_study):
    policies = made_up(20, kinds=["gmab"]).with_columns(pl.col("years_in_force").floor() + 0.25)
    for cohort in cohorts_of(book_study(policies, max_cohorts=3)):
        assert cohort.contract.dates()[0].time == pytest.approx(0.75)


def test_a_crude_grouping_raises_a_warning(book_study):
    tables = book_tables(book_study(made_up(12, kinds=["gmab"]), max_cohorts=1, model_points=1))
    assert "book.max_cohorts" in next(grouping_warnings(tables))


def test_a_sample_is_not_passed_off_as_the_policies_value(book_study):
    tables = book_tables(book_study(made_up(40, kinds=["gmab"]), max_cohorts=4, check_policies=10))
    assert tables["book_grouping"]["policy_by_policy"].is_null().all()


@pytest.mark.parametrize(("noise", "noted"), [(0.003, False), (0.004, True)])
def test_a_sample_that_could_miss_an_error_says_so(noise, noted):
    rows = [{"figure": name, "grouped": 1, "error": 0, "standard_error": noise} for name in FIGURES]
    assert any("could miss" in note for note in grouping_notes(pl.DataFrame(rows))) == noted


@pytest.mark.parametrize(("error", "warned"), [(0.06, False), (0.08, True), (None, False)])
def test_a_samples_noise_raises_no_warning(error, warned):
    row = {"figure": "benefits", "policy_by_policy": None, "error": error, "standard_error": 0.02}
    assert bool(list(grouping_warnings({"book_grouping": pl.DataFrame([row])}))) == warned


def test_a_valuation_at_the_opening_has_the_books_tables_and_warnings(book_study):
    study = book_study(made_up(6, kinds=["gmab"]), max_cohorts=1, model_points=1)
    found = value(study)
    assert found.book["book_products"]["benefits"].sum() == pytest.approx(found.dynamic["benefits"])
    assert found.to_dict()["book_products"][0]["gimmel"] == pytest.approx(found.gimmel)
    assert "The book by product" in repr(found)
    assert any("book.max_cohorts" in warning for warning in found.warnings)
    assert not value(study, index=90.0).book


def test_gimmel_has_no_relative_error_without_dynamic_lapse(book_study):
    study = book_study(made_up(3, kinds=["gmab"]), {"lapse": {"base": 0.05}}, max_cohorts=1)
    assert errors(study)["gimmel"]["error"] is None


def test_only_a_large_book_has_a_coarser_grid_and_given_sizes_stand(book_study):
    assert resolution_of(book_study(made_up(10), {"valuation": {}})) == Resolution()
    assert resolution_of(book_study(made_up(11), {"valuation": {}}, coarse_grid=False)) == Resolution()
    large = book_study(made_up(11), {"valuation": {"rate_nodes": 9}})
    assert resolution_of(large) == Resolution(moneyness_step=0.025, variance_nodes=12, rate_nodes=9)


def test_a_book_of_one_policy_equals_the_single_contract_run(book_study, tmp_path):
    terms = {"type": "gmwb", "account": 80, "benefit_base": 100, "term": 4, "years_in_force": 1.3, "age": 70}
    terms |= {
        "withdrawal_rate": 0.2,
        "ratchet": True,
        "rider_fee": 0.01,
        "events_per_year": 2,
        "policies": 50,
    }
    fund = {"beta": 0.8, "tracking_error": 0.03}
    law = {"model": "makeham", "a": 0.001, "b": 3e-6, "c": 1.12}
    common = {"mortality": law, "simulation": {"paths": 20, "horizon": 1}, "experience.sampling": True}
    book = book_study(pl.DataFrame([terms | fund]), common)
    single = load_study(book, {"book": None, "contract": terms | {"fund": fund}})
    first, second = (run(s, tmp_path / name, report=False) for s, name in ((book, "b"), (single, "s")))
    assert first.table("paths").equals(second.table("paths"))
    assert first.table("paths")["fund_basis"].std() > 0


def test_a_run_stores_and_reports_the_book(book_study, tmp_path):
    policies = made_up(8, kinds=["gmab", "gmdb"])
    policies[0, "type"] = "gmib"
    changes = {"simulation": {"paths": 20, "horizon": 0.5}}
    study = book_study(policies, changes, max_cohorts=3, leave_out_unsupported=True)
    stored = run(study, tmp_path / "run", report=False)
    products, opening = stored.table("book_products"), stored.manifest["opening"]
    assert products["policies"].sum() == opening["policies"] == policies["policies"][1:].sum()
    assert products["delta"].sum() == pytest.approx(opening["dynamic"]["delta"], rel=0.005)
    assert products["gimmel"].sum() == pytest.approx(opening["gimmel"], rel=0.03)
    assert any("Left out" in warning and "GMIB" in warning for warning in stored.manifest["warnings"])
    titles = {getattr(block, "title", "") for section in report_sections(stored) for block in section.blocks}
    assert {
        "The book by product",
        "Policies left out",
        "The grouping's error",
        "How the book was read",
    } < titles


def test_the_bundled_book_is_grouped():
    book = grouped(load_study(bundled_study("book")))
    assert not book.exact
    assert not book.warnings
