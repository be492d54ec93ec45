import hashlib
import json
import re
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import results
from backtest.runner import sizes
from backtest.runner.running import run
from market_data.base.errors import InputError
from results import ResultsError
from results.storage import columns
from results.summary.run import summarise
from strategies import Strategy

OUTPUTS = Path(__file__).resolve().parents[3] / "docs" / "reference" / "outputs.md"


class Half(Strategy):
    instruments = ("index",)

    def target(self, view):
        return {"index": 0.5 * view.liability.delta}


class Broken(Strategy):
    def target(self, view):
        return {"index": 1 / 0}


def test_a_run_writes_the_promised_files_and_nothing_else(study_file, out):
    run(study_file, out)
    assert {file.name for file in out.iterdir()} == {
        *("manifest.json", "summary.json", "report.html", "paths.parquet", "gimmel_map.parquet"),
        *("monthly", "ledger", ".gimmel-output"),
    }
    manifest = json.loads((out / "manifest.json").read_text())
    code = study_file.with_name("hedge.py")
    assert manifest["inputs"] == {str(code): hashlib.sha256(code.read_bytes()).hexdigest()}
    assert (manifest["status"], manifest["paths"], manifest["steps"]) == ("complete", 240, 12)


def test_tables_have_the_documented_columns(unbroken):
    instruments = {f"{name}_{part}" for name in ("index", "put", "bond") for part in columns.INSTRUMENT}
    instruments |= {f"{name}_{part}" for name in ("put", "bond") for part in columns.LOT}
    assert unbroken.paths().columns == list(columns.PATHS)
    assert set(unbroken.monthly().columns) == set(columns.MONTHLY) - {"date"}
    assert set(unbroken.ledger().columns) == (set(columns.LEDGER) | instruments) - {"date"}


def test_the_manual_describes_every_column_and_manifest_key(unbroken):
    parts = OUTPUTS.read_text(encoding="utf-8").split("### In `gaap/`")
    rows, of_gaap = (dict(re.findall(r"^\| `([^`]+)` \| (.+) \|$", part, re.MULTILINE)) for part in parts)
    assert all(
        of_gaap.get(name) == text for name, text in columns.GAAP.items() if name not in columns.MONTHLY
    )
    wanted = columns.PATHS | columns.MONTHLY | columns.LEDGER
    wanted |= {f"<instrument>_{part}": text for part, text in columns.INSTRUMENT.items()}
    assert {name: rows.get(name) for name in wanted} == wanted
    manifest = OUTPUTS.read_text(encoding="utf-8").partition("## The manifest")[2].partition("\n## ")[0]
    assert set(unbroken.manifest) <= set(re.findall(r"`(\w+)`", manifest))


@pytest.mark.parametrize("table", ["paths.parquet", "monthly", "ledger"])
def test_other_tools_read_the_tables_as_they_are(unbroken, table):
    file, ours = Path(unbroken.location) / table, unbroken.table(table.removesuffix(".parquet"))
    assert ours.schema["strategy"] == pl.String
    assert pl.read_parquet(file).equals(ours)
    pd.testing.assert_frame_equal(pd.read_parquet(file), ours.to_pandas())


def test_the_ledger_holds_the_sample_and_each_worst_path(unbroken):
    lowest = unbroken.paths().sort("pnl").unique("strategy", keep="first")
    worst = dict(lowest.select("strategy", "path").iter_rows())
    assert unbroken.manifest["worst_paths"] == worst
    paths = {*range(5), *worst.values()}
    assert set(unbroken.ledger()["path"]) == paths
    assert unbroken.ledger().height == len(paths) * 3 * 13


def test_without_room_a_worst_path_is_kept_for_its_own_strategy_only(study, out, monkeypatch):
    monkeypatch.setattr(sizes, "LEAST_SAMPLES", 0)
    stored = run(study({"simulation.ledger_paths": 0}), out, report=False)
    kept = stored.ledger().select("strategy", "path").unique().rows()
    assert sorted(kept) == sorted(stored.manifest["worst_paths"].items())


def test_the_summary_follows_from_the_stored_files(unbroken):
    assert summarise(results.load(unbroken.location)) == unbroken.summary


@pytest.mark.parametrize(("workers", "chunk_size"), [(2, 100), (5, 33), (3, 239)])
def test_workers_and_chunk_size_change_no_bit(study, out, assert_same_figures, workers, chunk_size):
    assert_same_figures(run(study(), out, workers=workers, chunk_size=chunk_size, report=False))


def test_output_may_be_an_fsspec_url(study, tmp_path, assert_same_figures):
    url = f"memory://{tmp_path.name}/run"
    run(study(), url, chunk_size=100, report=False)
    assert_same_figures(results.load(url))


def test_everything_is_recorded_on_request(study, out):
    everything = {"simulation.monthly_paths": "all", "simulation.ledger_paths": "all"}
    stored = run(study(everything), out, report=False)
    assert stored.monthly().height == stored.ledger().height == 240 * 3 * 13


@pytest.mark.parametrize("paths", [1, 2])
def test_the_least_that_can_be_recorded_still_gives_a_summary(study, out, paths):
    least = {"simulation.paths": paths, "simulation.monthly_paths": 0, "simulation.ledger_paths": 0}
    stored = run(study(least), out, report=False)
    assert stored.summary["paths"] == paths
    assert stored.table("monthly") is None


def test_a_manifest_repeats_its_run_while_the_inputs_are_unchanged(study_file, out, assert_same_figures):
    run(study_file, out, report=False)
    assert_same_figures(run(out / "manifest.json", out, overwrite=True, report=False))
    with study_file.with_name("hedge.py").open("a") as code:
        code.write("# changed")
    with pytest.raises(InputError, match=r"hedge\.py has moved or changed"):
        run(out / "manifest.json", out, overwrite=True)


def test_a_strategy_from_python_joins_the_studys(study, out):
    pnl = run(study(), out, strategies={"half": Half()}, report=False).paths()
    assert pnl.filter(strategy="half")["pnl"].equals(pnl.filter(strategy="mine")["pnl"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategies": {"full": Half()}}, 'already has a strategy called "full"'),
        ({"strategies": {"odd": 3}}, "derived from strategies.Strategy"),
        ({"strategies": [Half()]}, "must map names"),
        ({"strategies": {"bad": Broken()}}, "ZeroDivisionError"),
        ({"workers": 0}, "workers is 0"),
        ({"chunk_size": 10**9}, "chunk_size is"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_folder(study, out, options, message):
    with pytest.raises(InputError, match=message):
        run(study(), out, **options)
    assert not out.exists()


def test_a_run_is_replaced_only_on_request_and_only_by_one_that_works(study, out, assert_same_figures):
    run(study(), out, chunk_size=30, report=False)
    (out / "notes.txt").write_text("mine")
    with pytest.raises(ResultsError, match="--overwrite"):
        run(study(), out)
    with pytest.raises(InputError):
        run(study(), out, strategies={"bad": Broken()}, overwrite=True)
    assert_same_figures(results.load(out))

    run(study({"simulation.paths": 20}), out, overwrite=True, report=False)
    assert pl.read_parquet(out / "monthly")["path"].n_unique() == 20
    assert (out / "notes.txt").read_text() == "mine"


def test_too_large_an_output_is_refused_before_any_valuation(study, out, monkeypatch):
    monkeypatch.setattr("backtest.runner.running.prepare", None)
    with pytest.raises(InputError, match=r"simulation\.ledger_paths: .* limit is 50 GB"):
        run(study({"simulation.paths": 5_000_000, "simulation.ledger_paths": "all"}), out)


def test_a_run_shows_as_its_table(unbroken):
    assert "unhedged" in str(unbroken)
    assert "<td" in unbroken._repr_html_()


def test_a_run_needs_no_folder_and_takes_numpy_numbers(study, tmp_path, monkeypatch, assert_same_figures):
    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)
    first, second = (run(study(), workers=np.int8(2), chunk_size=np.uint8(200), report=False) for _ in "12")
    assert_same_figures(first)
    assert_same_figures(second)
    assert [file.name for file in tmp_path.iterdir()] == ["inputs"]
    assert signal.getsignal(signal.SIGTERM) == handler
    with pytest.raises(ResultsError, match="nothing to resume"):
        run(study(), resume=True)
