import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import backtest
from backtest.cli import main
from backtest.optimisation.objectives import Objective
from backtest.runner.batch import Batch
from backtest.study.bundled import bundled_study
from market_data import InputError

SMALL = {"contract.term": 1, "simulation.paths": 1200, "hedge.rebalances_per_year": 12}
SMALL |= {"valuation": {"moneyness_step": 0.02, "variance_nodes": 10}}
OWN = """
from strategies import Strategy

class Scaled(Strategy):
    instruments = ("index",)

    def __init__(self, share=0.3):
        self.share = share

    def target(self, view):
        return {"index": self.share * view.liability.delta}
"""


def optimise(out=None, keys=(), name="demo", **options):
    return backtest.optimise(bundled_study(name), out, SMALL | dict(keys), **{"report": False} | options)


@given(st.sampled_from(["std", "rmse", "cte90", "mean-2std", "mean - 0.5 cte99"]), st.integers(0, 9))
def test_the_smooth_objective_is_the_objective_and_has_its_slopes(name, seed):
    objective, (pnl, move) = Objective.read(name), np.random.default_rng(seed).standard_t(5, (2, 4000))
    var = np.quantile(-pnl, objective.level)
    value, slopes, _ = objective.smooth(pnl, var, 0.01)
    assert value == approx(objective.of(pnl).value, 0.005)
    assert (objective.smooth(pnl + 1e-7 * move, var, 0.01)[0] - value) / 1e-7 == approx(
        slopes @ move, abs=1e-4
    )


def test_a_users_parameter_is_fitted_to_its_regression_slope(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    own = {"name": "own", "type": f"{tmp_path / 'own.py'}:Scaled"}
    found = optimise(
        None,
        {"strategies": [own], "hedge.costs": {}},
        strategy="own",
        parameters=["share"],
        training_paths=6000,
    )
    totals = (
        backtest.run(found.study, None, {"simulation.paths": 6000}, report=False)
        .paths()
        .filter(strategy="own")
    )
    slope = -np.polyfit(totals["hedge_pnl"] / 0.3, totals["liability_pnl"], 1)[0]
    assert found.values["params.share"] == approx(slope, abs=0.03)
    assert found.improvement["significant"]


def test_the_command_writes_a_study_that_gives_the_fresh_figures(tmp_path, capsys):
    settings = [text for key in list(SMALL)[:3] for text in ("--set", f"{key}={SMALL[key]}")]
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "optimise",
                str(bundled_study("demo")),
                "--out",
                str(tmp_path),
                "--strategy",
                "delta-rho",
                "--objective",
                "cte90",
                *settings,
            ]
        )
    assert "which is beyond sampling error" in " ".join(capsys.readouterr().out.split())
    stored = json.loads((tmp_path / "optimisation.json").read_text())
    summary = backtest.run(tmp_path / "study.toml", report=False).summary["strategies"]
    assert list(summary)[-2:] == ["full", "optimised"]
    assert summary["optimised"]["std"] == approx(stored["fresh"]["optimised"]["std"])
    assert stored["training"]["optimised"]["std"] != approx(stored["fresh"]["optimised"]["std"], 1e-4)
    assert "Optimised hedge" in (tmp_path / "report.html").read_text("utf-8")


def test_a_fit_repeats_on_any_workers_and_after_an_interruption(tmp_path, monkeypatch):
    options = {"strategy": "delta", "parameters": ["hedge_ratio", "band"]}
    keep, kept, stop_after = Batch._keep, [], None

    def watched(batch, stage, task, pieces):
        keep(batch, stage, task, pieces)
        kept.extend((stage, case, path) for case in task.cases for path in task.paths)
        if len({stage for stage, *_ in kept}) == stop_after:
            raise KeyboardInterrupt

    monkeypatch.setattr(Batch, "_keep", watched)
    whole, all_work = optimise(workers=1, **options), sorted(kept)
    kept, stop_after = [], 3
    with pytest.raises(KeyboardInterrupt):
        optimise(tmp_path, **options)
    with pytest.raises(InputError, match="objective was"):
        optimise(tmp_path, resume=True, objective="rmse", **options)
    stop_after = None
    resumed = optimise(tmp_path, resume=True, workers=3, **options)
    assert (resumed.values, resumed.fresh) == (whole.values, whole.fresh)
    assert sorted(kept) == all_work


def test_a_fit_that_gains_nothing_says_so():
    found = optimise(strategy="unhedged", parameters=["band"])
    assert any("does no better" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategy": "best"}, "Use one of: unhedged"),
        ({"objective": "cte99"}, "1,200 paths are too few to estimate CTE99, which needs 5,000"),
        ({"objective": "var95"}, "is unknown"),
        ({"parameters": ["lag"]}, "Use one of: hedge_ratio, band, speed"),
        ({"parameters": ["band=0:3"]}, "Narrow the parameter's range"),
        ({"strategy": "unhedged"}, "holds nothing"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        optimise(**{"strategy": "delta"} | options)
