"""A warning stands beside its result, wherever that is shown."""

import json

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.cli import main
from backtest.study.bundled import bundled_study
from results.display.answer import answer

STILL = {"market__variance__sigma": 0.0, "market__variance__kappa": 0.0}
VEGA = "hedges a vega that cannot move"


def test_a_run_and_a_stress_test_in_a_notebook(small_study):
    run = backtest.run(small_study(**STILL), report=False)
    assert VEGA in str(run) and VEGA in run._repr_html_()
    sweep = {"stress.sweep": {"lapse.level": [0.5]}}
    assert VEGA in backtest.stress(small_study(**STILL), None, sweep, report=False)._repr_html_()


@pytest.mark.parametrize(("kind", "said"), [("augmented", False), ("delta", True)])
def test_puts_are_still_options_where_variance_stands_still(small_study, kind, said):
    run = backtest.run(small_study(**STILL, strategies=[{"name": "only", "type": kind}]), report=False)
    assert ("holds no options" in " ".join(answer(run.summary))) == said


def test_json_leaves_out_no_warning_about_the_figures(tmp_path, capsys):
    keys = ["--set=simulation.paths=31", "--set=contract.term=1", "--no-report", "--json"]
    with pytest.raises(SystemExit):
        main(["run", str(bundled_study("gmab")), "--out", str(tmp_path), *keys])
    printed = capsys.readouterr()
    assert json.loads(printed.out)["paths"] == 31
    assert "Run more paths" in printed.err


def test_a_value_on_history_warns_of_its_data(small_study):
    days = pd.bdate_range("2010-01-04", periods=600)
    closes = 1000 * np.exp(np.random.default_rng(1).normal(0, 0.01, 600).cumsum())
    closes[100:130] = closes[100]
    history = {
        "equity": pd.DataFrame({"date": days, "close": closes}),
        "rate": pd.DataFrame({"date": days, "rate": np.linspace(2.0, 3.0, 600)}),
    }
    assert any("looks stale" in own for own in backtest.value(small_study(market__history=history)).warnings)
