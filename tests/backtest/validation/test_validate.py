import json
import math
from dataclasses import replace

import pandas as pd
import pytest

from backtest.api.validate import Validation, validate
from backtest.api.value import value
from backtest.cli import main
from backtest.inputs.policies import cohorts_of
from backtest.presentation.validation import failures_table, group_table
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from backtest.validation import grid_checks, martingales, published
from backtest.validation.checks import Check, Group
from backtest.validation.sample_policy import sample_policies
from backtest.valuation import greeks
from backtest.valuation.monte_carlo import SampleMean
from market_data.base.errors import InputError
from market_data.base.threads import single_threaded_blas
from market_data.pricing.exposure import GAMMA
from market_data.pricing.grid import grid, propagators
from market_data.pricing.grid.table import SplineTable

GMAB, SHORT = bundled_study("gmab"), ["contract.term=2", "contract.events_per_year=1"]


def sample(*changes):
    study = load_study(GMAB, [*SHORT, *changes])
    return sample_policies(study, cohorts_of(study))[0]


def failed(checks):
    return {check.figure for check in checks if not check.passed}


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["validate", *map(str, arguments)])
    return stop.value.code


def short_study(*arguments):
    return command(GMAB, "--paths", 4000, "--set", SHORT[0], "--set", SHORT[1], *arguments)


@pytest.fixture
def planted(monkeypatch):
    """Changes the product without leaving wrong surfaces in any cache."""
    monkeypatch.setenv("GIMMEL_CACHE", "off")
    propagators.forget()
    with single_threaded_blas():
        yield monkeypatch.setattr
    propagators.forget()


def test_the_published_cases_pass_and_say_what_was_not_run():
    found = validate(paths=2000)
    assert found.failures == []
    assert [len(group.checks) for group in found.groups] == [10, 32, 18, 2, 23]
    assert "Not run: the two lifetime fair fees" in found.notes[0]


def test_the_lifetime_fair_fees(shared, monkeypatch):
    cases = list(published._fee_cases(shared("data/dav2004r_male.csv")))
    monkeypatch.setattr(published, "_fee_cases", lambda _: cases[2:])
    assert [check.passed for check in published.fair_fees({}, None).checks] == [True, True]


def test_a_sound_study_passes_and_its_report_is_written(tmp_path, capsys):
    assert short_study("--out", tmp_path) == 0
    assert "No check failed" in capsys.readouterr().out
    report = json.loads((tmp_path / "validation.json").read_text())
    assert len(report["groups"]) == 5
    assert all(group["checks"] for group in report["groups"])
    assert "Grid against Monte Carlo" in (tmp_path / "validation.html").read_text("utf-8")
    assert short_study("--out", tmp_path) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_a_coarse_grid_fails_a_study(capsys):
    assert short_study("--set", "valuation.moneyness_step=0.25", "--json") == 1
    report = json.loads(capsys.readouterr().out)
    failing = {group["title"] for group in report["groups"] if not all(c["passed"] for c in group["checks"])}
    assert {"Grid against Monte Carlo", "Grid refinement"} <= failing


def test_a_coarse_grid_fails_the_published_cases():
    assert "gamma" in failed(published.two_year_example({"valuation.moneyness_step": 0.2}).checks)


def test_a_wrong_sign_in_a_greek_fails(planted):
    sound = greeks.read_greeks
    planted(greeks, "read_greeks", lambda *at: [replace(one, rho=-one.rho) for one in sound(*at)])
    assert failed(grid_checks.against_monte_carlo(sample(), 2000)) == {"rho"}
    assert failed(grid_checks.against_chain_rule(sample(), 2000)) == {"rho"}


def test_a_wrong_sign_in_the_grids_correlation_fails(planted):
    sound = grid.FactorAxis.generator
    planted(grid.FactorAxis, "generator", lambda axis, process, tilt=0.0: sound(axis, process, -tilt))
    assert {"value", "delta"} <= failed(grid_checks.against_monte_carlo(sample(), 2000))


def test_wrong_tables_fail(planted):
    sound = SplineTable.look_up

    def wrong(table, time, *state):
        rows, outside = sound(table, time, *state)
        rows[:, GAMMA] *= 1.02
        return rows * (1 + 0.003 * time), outside

    planted(SplineTable, "look_up", wrong)
    assert {"value", "gamma"} <= failed(grid_checks.tables_against_series(sample()))


def test_paths_that_drift_fail_the_martingale_tests(planted):
    sound = martingales.SimulatedPaths
    planted(
        martingales,
        "SimulatedPaths",
        lambda model, spot, _, seed, **keys: sound(model, spot, 0.01, seed, **keys),
    )
    assert "index" in failed(martingales.market_martingales(sample(), 10_000))


def test_a_book_is_checked_on_a_few_different_cohorts():
    study = load_study(bundled_study("book"))
    cohorts = cohorts_of(study)
    chosen = sample_policies(study, cohorts)
    kinds = {type(cohort.contract) for cohort in cohorts}
    assert len({type(one.cohort.contract) for one in chosen}) == min(3, len(kinds))


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_engine_is_checked_on_a_cohorts_own_survival_curve():
    grid = {"moneyness_step": 0.05, "variance_nodes": 8, "rate_nodes": 4}
    study = load_study(bundled_study("book"), {"valuation": grid, "simulation.horizon": 0.25})
    assert not failed(martingales.engine_martingales(sample_policies(study, cohorts_of(study))[0], 200))


def test_a_figure_that_is_not_a_number_fails_and_text_stays_text():
    found = Validation("<b>study</b>", [Group("kind", "how", [Check("case", "value", 1.0, math.nan, 0.1)])])
    assert not found.passed
    assert (
        json.loads(json.dumps(found.to_dict(), allow_nan=False))["groups"][0]["checks"][0]["obtained"] is None
    )
    assert "<b>study" not in found.to_html()


def test_a_table_of_greeks_is_compared_row_by_row(tmp_path, capsys):
    file = tmp_path / "mine.csv"
    file.write_text(
        "Hedger,Basis,Volatility,Value,Delta,Gimmel\n"
        "a,dynamic,20%,2.428,-0.2483,0.002719\n"
        "b,static,20%,-0.351,-0.2083,\n"
    )
    assert command(GMAB, "--against", file, "--json") == 1
    report = json.loads(capsys.readouterr().out)
    checks = report["groups"][0]["checks"]
    assert len(checks) == 5
    assert [(check["case"], check["figure"]) for check in checks if not check["passed"]] == [
        ("row 3, static", "delta")
    ]
    assert "not read: Hedger" in report["notes"][0]
    assert command(GMAB, "--against", file, "--tolerance", 0.05) == 0


@pytest.mark.parametrize(
    "change", ["unlocks=[{at=0.5, lapse={level=0}}]", "instruments.put={type=put, cost=0.02}"]
)
def test_the_engines_martingale_test_has_no_unlocks_or_costs(change):
    assert not failed(martingales.engine_martingales(sample(change), 1000))


def test_a_row_may_have_a_lower_benefit_base_beside_a_death_base():
    keys = [
        *SHORT,
        "mortality={model=makeham, a=0.05, b=0, c=1}",
        "contract.age=60",
        "contract.death_base=100",
    ]
    keys += ["valuation={moneyness_step=0.02, variance_nodes=8, rate_nodes=6}"]
    ours = value(GMAB, [*keys, "contract.benefit_base=50"]).dynamic
    row = {"benefit_base": 50, "value": ours["value"], "delta": ours["delta"]}
    assert validate(GMAB, keys, against=pd.DataFrame([row])).passed
    with pytest.raises(InputError, match=r"below 1/5 of contract\.death_base"):
        validate(GMAB, keys, against=pd.DataFrame([row | {"benefit_base": 1}]))


def test_a_frame_of_hedge_ratios_at_a_later_state():
    # Without fees or lapses, a guarantee with a year to run is exactly the hedge's put, on A / S units.
    keys = [*SHORT, "contract.rider_fee=0", "contract.account_fee=0"]
    state = {"time": 1.0, "index": 80.0, "account": 160.0, "benefit_base": 160.0, "policies": 5, "rate": 0.05}
    frame = pd.DataFrame(
        [{**state, "variance": 0.09, "basis": "no_lapse", "puts": puts} for puts in (10, 10.5)]
    )
    frame[["index_units", "bonds", "cash"]] = 0.0
    assert [(check.case, check.figure) for check in validate(GMAB, keys, against=frame).failures] == [
        ("row 2, no_lapse", "puts")
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,variance,delta\n0,20,-0.2\n", r"(?s)variance.*0\.04 for a volatility"),
        ("time,delta\n10,-0.2\n", "below 10"),
        ("basis,delta\nflat,-0.2\n", "not one of no_lapse"),
        ("time,dleta\n0,-0.2\n", "no figures to compare"),
        ("time,delta\n0,abc\n", "not a number"),
        ("variance,volatility,delta\n0.04,0.2,-0.2\n", "Keep one"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, message):
    (tmp_path / "mine.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        validate(GMAB, against=tmp_path / "mine.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"against": "mine.csv"}, "Name the study"),
        ({"study": GMAB, "tolerance": 0.02}, "--against"),
        ({"study": GMAB, "against": "mine.csv", "tolerance": 2}, "0.02 for 2%"),
        ({"paths": 10}, "out of range"),
        ({"dav_table": "absent.csv"}, "no file absent.csv"),
        ({"overrides": ["lapse.slope=2"]}, "would change the published cases"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        validate(**options)


def test_a_greek_in_other_units_has_the_stated_tolerance():
    grid = {"valuation": {"moneyness_step": 0.1, "variance_nodes": 6, "rate_nodes": 4}, "book.max_cohorts": 6}
    book, names = bundled_study("book"), ["rho_per_bp", "vega_per_point"]
    first = validate(book, grid, against=pd.DataFrame({name: [1.0] for name in names}))
    for check in first.checks:
        assert check.tolerance == pytest.approx(0.005 * abs(check.expected))
    off = pd.DataFrame(
        {check.figure: [1.014 * check.expected, 1.004 * check.expected] for check in first.checks}
    )
    found = validate(book, grid, against=off)
    assert sorted((check.case, check.figure) for check in found.failures) == [
        ("row 1, dynamic", name) for name in names
    ]


def test_a_users_table_is_headed_ours_yours_and_the_difference():
    group = Group("mine", "how", [Check("row 1", "delta", 2.0, 2.5, 0.1)], users_figures=True)
    for table in (group_table(group), failures_table(Validation("study", [group]))):
        assert table.headings[2:5] == ["Ours", "Yours", "Difference"]
        assert table.rows[0][2:5] == ["2.00", "2.50", "0.50"]


def test_the_chain_rule_is_inconclusive_unless_it_would_see_a_missing_lapse_response(planted):
    few = list(grid_checks.against_chain_rule(sample(), 2000))
    assert [check.inconclusive for check in few] == [True] * 3
    found = Validation("study", [Group("The chain rule", "how", few)])
    assert found.verdict == "No check failed: 0 passed and 3 inconclusive."
    assert {row[-1] for row in group_table(found.groups[0]).rows} == {"inconclusive"}

    strong = ("lapse.cap=0.9", "lapse.slope=8", "contract.rider_fee=0.1", "contract.account=130")
    delta = next(grid_checks.against_chain_rule(sample(*strong), 16_000))
    assert delta.passed and not delta.inconclusive
    sound = grid_checks.chain_rule

    def without_response(*arguments):
        found = sound(*arguments)
        greeks = {
            name: replace(own, lapse_induced=SampleMean(0.0, 0.0)) for name, own in found.greeks.items()
        }
        return replace(found, greeks=greeks)

    planted(grid_checks, "chain_rule", without_response)
    assert "delta" in failed(grid_checks.against_chain_rule(sample(*strong), 16_000))
