"""The typed shapes say what the files and results really hold: no key more, and none less."""

import json
from pathlib import Path

import numpy as np
import pytest
from pydantic import TypeAdapter, ValidationError

import backtest
import results
from results.effectiveness import assess
from results.effectiveness.runs import run_effectiveness
from results.storage.manifest import RunManifest, StressManifest
from results.storage.shapes import Assessment, Effectiveness, Summary
from results.summary.comparison import Comparison

STORED = Path(__file__).parents[1] / "stored_run"
FILES = {"manifest.json": RunManifest, "summary.json": Summary, "stress/stress.json": StressManifest}


def checked(shape, content):
    return TypeAdapter(shape).validate_python(content, strict=True, extra="forbid")


def read(file):
    return json.loads(file.read_text("utf-8"))


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    folder, study = tmp_path_factory.mktemp("fresh"), STORED / "study.toml"
    backtest.run(study, folder, report=False)
    reverse = {"standard": [], "reverse": {"cte_limit": 0.8}}
    backtest.stress(study, folder / "stress", {"stress": reverse}, report=False)
    return folder


@pytest.mark.parametrize("name", FILES)
def test_files_of_format_1_and_of_today_conform(fresh, name):
    for folder in (STORED, fresh):
        # The reader adds the keys of the study's own levels to a summary of format 1.
        old_summary = (folder, name) == (STORED, "summary.json")
        content = results.load(folder).summary if old_summary else read(folder / name)
        assert checked(FILES[name], content) == content


def test_the_fresh_stress_test_has_each_kind_of_finding(fresh):
    breaches = read(fresh / "stress/stress.json")["breaches"]
    assert {"between", "searched_to"} <= {key for breach in breaches for key in breach}


@pytest.mark.parametrize(("paths", "kind"), [(1, "history"), (10, "simulated"), (40, "rolling")])
def test_summaries_and_comparisons_with_missing_figures_conform(made_up_run, paths, kind):
    run, other = made_up_run(paths, kind=kind), made_up_run(paths, {"half": 0.4, "new": 0.1}, kind=kind)
    assert checked(Summary, run.summary) == run.summary
    comparison = results.compare(run, other)
    assert checked(Comparison, comparison) == comparison


def test_a_look_back_on_one_path_conforms():
    found = run_effectiveness(results.load(STORED), path=1)
    assert checked(Effectiveness, found) == found


@pytest.mark.parametrize("periods", [6, 120])
def test_an_assessment_conforms(periods):
    liability, noise = np.random.default_rng(1).standard_normal((2, periods))
    found = assess(liability + 0.1 * noise, liability)
    assert checked(Assessment, found) == found


def test_a_key_too_many_or_too_few_is_noticed_at_any_depth():
    summary = results.load(STORED).summary
    line = summary["strategies"]["full"]["lines"]["gimmel"]
    line["average"] = line.pop("mean")
    with pytest.raises(ValidationError) as refusal:
        checked(Summary, summary)
    assert {error["type"] for error in refusal.value.errors()} == {"missing", "extra_forbidden"}
