import json
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from backtest.stress_testing import passes
from backtest.stress_testing.running import stress
from backtest.study.loading import load_study
from market_data.base.errors import InputError
from strategies import Strategy

GRID = {"stress.sweep": {"lapse.level": [1.0, 1.5], "experience.lapse.level": [1.0, 1.5]}}


class Half(Strategy):
    instruments = ("index",)

    def target(self, view):
        return {"index": view.liability.delta / 2}


@pytest.fixture(scope="module")
def grid(stressed):
    return stressed(GRID, workers=1, strategies={"half": Half()})


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    folder = tmp_path_factory.mktemp("history")
    days = [date(2001, 1, 1) + timedelta(days) for days in range(900)]
    days = [day for day in days if day.weekday() < 5]
    noise = np.random.default_rng(3).standard_normal(len(days))
    series = {
        "equity": ("Close", 100 * np.exp(0.01 * noise.cumsum())),
        "vix": ("Close", 20 + 4 * np.sin(np.arange(len(days)) / 30)),
        "rate": ("DGS3MO", 3 + np.sin(np.arange(len(days)) / 90)),
    }
    for name, (column, values) in series.items():
        pl.DataFrame({"Date": days, column: values}).write_csv(folder / f"{name}.csv")
    return {name: str(folder / f"{name}.csv") for name in series}


def test_a_sweep_replaces_the_standard_set_and_names_each_cells_question(grid):
    rows = grid.table().filter(strategy="half", measure="mean")
    assert rows.select("part", "lapse.level", "experience.lapse.level", "question").rows() == [
        ("unstressed", None, None, None),
        ("sweep", 1.0, 1.0, None),
        ("sweep", 1.0, 1.5, "assumption is wrong"),
        ("sweep", 1.5, 1.0, "assumption changes and is wrong"),
        ("sweep", 1.5, 1.5, "assumption changes"),
    ]


def test_workers_chunks_and_passes_change_no_figure(grid, stressed, monkeypatch):
    monkeypatch.setattr(passes, "SURFACE_BYTES", 0)
    assert stressed(GRID, workers=3, chunk_size=150, strategies={"half": Half()}).table().equals(grid.table())


def test_a_dask_cluster_changes_no_figure(grid, stressed):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert stressed(GRID, scheduler=client, strategies={"half": Half()}).table().equals(grid.table())


def test_cells_share_passes_and_equal_cells_run_once(stressed, monkeypatch):
    sizes, prepare = [], passes.prepare

    def counted(studies, mapper):
        sizes.extend([len(studies)] * hasattr(mapper, "__self__"))
        return prepare(studies, mapper)

    monkeypatch.setattr(passes, "prepare", counted)
    test = stressed({"stress.standard": ["lapse"], "simulation.paths": 20})
    assert (len(test.cells()), len(sizes), sum(sizes)) == (17, 2, 15)


def test_a_sweep_of_frequency_stays_on_common_market_dates(stressed):
    test = stressed({"stress.sweep": {"hedge.rebalances_per_year": [4, 12, 24]}})
    rows = test.table().filter(part="sweep", measure="std")
    assert rows["common_draws"].all()
    assert set(rows["reference"]) == {"unstressed, 24 market dates a year"}
    assert rows.filter(strategy="none")["change"].to_list() == [0, 0, 0]
    quarterly, monthly, twice = rows.filter(strategy="full")["change"]
    assert quarterly > monthly == 0 > twice


def test_cells_off_the_common_random_numbers_are_flagged(stressed):
    keys = {"seed": 2, "steps_per_year": 24, "paths": 100, "horizon": 1}
    scenarios = [{"name": key, "set": {"simulation": {key: value}}} for key, value in keys.items()]
    test = stressed({"stress.scenarios": scenarios})
    rows = test.table().filter(part="scenario", strategy="none", measure="mean")
    assert rows["common_draws"].to_list() == [False, False, True, True]
    assert "“seed”, “steps_per_year”, so the random numbers" in test.manifest["warnings"][-1]
    own, other = (test.figures(cell, "none", "mean") for cell in ("unstressed", "seed"))
    assert other["change_error"] == pytest.approx(np.hypot(own["error"], other["error"]), rel=0.1)


def test_trading_more_costs_more_and_leaves_less_risk(searched):
    def figure(cell, measure):
        return searched.figures(cell, "full", measure)["value"]

    often, seldom, banded = "12 a year, band 0", "4 a year, band 0", "12 a year, band 0.3"
    assert figure(often, "std") == figure("unstressed", "std")
    for other in (seldom, banded):
        assert figure(other, "costs") < figure(often, "costs")
        assert figure(other, "std") > figure(often, "std")


def test_one_history_has_no_shocks_no_tail_and_no_nan(stressed, history):
    keys = {"market.history": history | {"end": date(2001, 9, 28)}, "stress.reverse": {}}
    test = stressed(keys | {"stress.standard": ["market"], "stress.trade_off.bands": [0]}, report=True)
    notes, table = " ".join(test.manifest["notes"]), test.table()
    assert "Skipped the market stresses" in notes
    assert "sets no hedge.costs" in notes
    assert "ends before the contract" in notes
    assert not table["value"].is_nan().any()
    assert table.filter(pl.col("value").is_null())["reason"].null_count() == 0
    assert {each["status"] for each in test.manifest["breaches"] if each["criterion"] == "cte95"} == {
        "not tested"
    }


def test_overlapping_windows_get_no_errors_and_their_own_opening_liabilities(stressed, ran, history):
    keys = {"market.history": history | {"mode": "rolling"}, "simulation.horizon": 0.5}
    test = stressed(keys | {"stress.sweep": {"lapse.level": [1.5]}})
    assert test.table().select("error", "change_error").null_count().row(0) == (test.table().height,) * 2
    opening = ran(keys).monthly().filter(strategy="none", month=0)["liability"]
    assert opening.std() > 0.01
    assert test.figures("unstressed", "none", "liability")["value"] == pytest.approx(opening.mean())


def test_too_short_a_run_gets_no_pass_rate(stressed):
    test = stressed({"stress.pass_rates": True, "stress.sweep": {"simulation.horizon": [0.25]}})
    assert test.figures("unstressed", "full", "pass_rate")["value"] > 0.5
    short = test.figures("simulation.horizon = 0.25", "full", "pass_rate")
    assert short["value"] is None
    assert "six months" in short["reason"]


def test_a_users_own_lapse_function_is_stressed_like_a_built_in_one(stressed, standard, tmp_path):
    file = tmp_path / "mine.py"
    file.write_text(
        "def rate(time, moneyness, variance, rate):\n    return 0.02 + 0.26 / (1 + moneyness**-6)\n"
    )
    lapse = {"model": "custom", "base": 0.15, "function": f"{file}:rate"}
    test = stressed(
        {"lapse": lapse, "stress": {"standard": ["matrix"], "matrix": ["steeper"]}, "simulation.paths": 2000}
    )
    where = ("assumed steeper response, actual as in the study", "full", "cte95")
    assert test.figures(*where) == pytest.approx(standard.figures(*where))
    assert json.loads(test.cells()[-1]["keys"])["lapse"]["function"] == lapse["function"]


def test_the_manifest_repeats_the_test(stressed, tmp_path):
    test = stressed({"stress.sweep.experience.lapse.level": np.linspace(0.5, 1.5, 2)})
    assert json.loads(test.cells("sweep")[0]["keys"]) == {"experience.lapse.level": 0.5}
    assert stress(Path(test.location) / "stress.json", tmp_path, report=False).table().equals(test.table())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sweep": {"lapse.slope": [*range(30)], "lapse.cap": [*range(30)]}}, "900 cells .* limit is 500"),
        ({"sweep": {"lapse.slop": [1]}}, 'cell "lapse.slop = 1": lapse.slop is not .* mean slope'),
        ({"sweep": {"lapse.cap": [0.2, 20]}}, 'cell "lapse.cap = 20": .* write 0.2'),
        ({"sweep": {"lapse.cap": 0.2}}, "lapse.cap has no list"),
        ({"sweep": {"lapse.cap": []}}, "lapse.cap has no list"),
        ({"sweep": {"lapse.cap": [0.2, 0.2]}}, "more than once"),
        ({"sweep": {"stress.level": [0.2]}}, "changes no stress result"),
        ({"sweep": {"simulation.horizon": [1, 5]}}, 'cell "simulation.horizon = 5": .* beyond'),
        (
            {"sweep": {"simulation.paths": [10**7], "lapse.slope": [*range(99)], "contract.term": [50]}},
            "2e.11",
        ),
        ({"trade_off": {"bands": [n / 600 for n in range(600)]}}, "1,200 cells"),
        ({"scenarios": [{"name": "unstressed", "set": {"lapse.level": 2}}]}, "is taken"),
        ({"standard": []}, "nothing to run"),
        ({"mass_lapse": 40}, "write 0.4"),
    ],
)
def test_a_bad_request_is_refused_before_anything_is_written(study_file, tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        stress(load_study(study_file, {"stress": keys}), tmp_path / "out")
    assert not (tmp_path / "out").exists()
