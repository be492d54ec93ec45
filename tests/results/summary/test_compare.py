import math

import pytest

from results.display.summary import change_tables
from results.summary.comparison import compare


def test_a_run_does_not_differ_from_itself(made_up_run):
    run = made_up_run()
    comparison = compare(run, run)
    assert (comparison["inputs"], comparison["warnings"]) == ({}, [])
    change = comparison["strategies"]["half"]["change"]
    assert (change["std"], change["std_error"], change["significant"]["std"]) == (0, 0, False)


def test_strategies_are_matched_by_name_and_paired(made_up_run):
    first = made_up_run(strategies={"old": 1, "kept": 0.5})
    second = made_up_run(strategies={"kept": 0.25, "new": 0})
    comparison = compare(first, second)
    assert comparison["inputs"]["strategies.kept.hedge_ratio"] == {"a": 0.5, "b": 0.75}
    assert comparison["inputs"]["strategies.new.type"] == {"a": None, "b": "delta"}
    assert "strategies.kept.type" not in comparison["inputs"]
    before, after = (
        run.paths(pandas=True).query("strategy == 'kept'").pnl.reset_index(drop=True)
        for run in (first, second)
    )
    change = comparison["strategies"]["kept"]["change"]
    assert (change["mean"], change["mean_error"]) == pytest.approx(
        ((after - before).mean(), (after - before).sem())
    )
    assert change["std"] == pytest.approx(after.std() - before.std())
    assert comparison["strategies"]["old"]["change"] is None
    assert change_tables(comparison)[0].note == "Run B has no such strategy."


def test_other_seeds_and_lengths_get_the_error_of_independent_runs(made_up_run):
    entry = compare(made_up_run(1000), made_up_run(500, seed=2))["strategies"]["half"]
    independent = math.hypot(entry["a"]["mean_error"], entry["b"]["mean_error"])
    assert entry["change"]["mean_error"] == pytest.approx(independent, rel=0.05)


def test_changed_files_and_unlike_horizons_are_pointed_out(made_up_run):
    first = made_up_run(40, inputs={"/one/vix.csv": "a" * 64, "/one/rate.csv": "c" * 64})
    second = made_up_run(40, inputs={"/two/vix.csv": "b" * 64, "/two/rate.csv": "c" * 64}, horizon=5)
    comparison = compare(first, second)
    assert list(comparison["inputs"]) == ["SHA-256 of vix.csv"]
    assert comparison["warnings"] == ["The horizons differ (2 and 5), so the amounts are not like for like."]


def test_one_path_and_overlapping_windows_get_no_verdict(made_up_run):
    history, rolling = made_up_run(1, kind="history"), made_up_run(120, kind="rolling")
    for pair in ((history, made_up_run(1, seed=2)), (history, rolling), (rolling, made_up_run(120, seed=2))):
        comparison = compare(*pair)
        assert set(comparison["strategies"]["half"]["change"]["significant"].values()) == {None}
        assert all(row[-1] is None for row in change_tables(comparison)[0].rows)


def test_both_runs_are_shown_at_the_first_ones_levels(made_up_run):
    first = made_up_run()
    second = made_up_run(study=first.manifest["study"] | {"report": {"var_level": 0.8, "cte_level": 0.7}})
    for entry in compare(first, second)["strategies"].values():
        for key in ("var", "cte", "cte_error"):
            assert entry["b"][key] == pytest.approx(entry["a"][key])
