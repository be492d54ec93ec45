import io
import json
import subprocess
import sys

import polars as pl
import pytest

from backtest.cli import main
from backtest.cli.common import say
from backtest.runner.running import run


@pytest.fixture
def gimmel(capsys):
    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return call


def test_a_plain_run_prints_its_table_and_skips_the_slow_imports(study_file, tmp_path):
    (tmp_path / "results").mkdir()
    slow = {"pandas", "pyarrow", "matplotlib", "scipy.stats", "scipy.optimize", "dask", "fsspec"}
    script = (
        "import atexit, sys; from backtest.cli import main; "
        f"atexit.register(lambda: print('slow:', sorted({slow} & set(sys.modules)))); main()"
    )
    command = [sys.executable, "-c", script, "run", study_file, "--out", "results", "--no-report"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert all(
        word in done.stdout for word in ("Std dev", "unhedged", "full", "mine", "Effectiveness", "slow: []")
    )
    assert not (tmp_path / "results/report.html").exists()


def test_run_takes_overrides_and_prints_json(gimmel, study_file, out):
    command = ("run", study_file, "--out", out, "--set", "simulation.paths=30", "--no-report", "--json")
    status, printed, _ = gimmel(*command)
    assert (status, json.loads(printed)["paths"]) == (0, 30)
    status, printed, said = gimmel(*command)
    assert (status, printed, said.count("\n")) == (2, "", 1)
    assert gimmel(*command, "--overwrite", "--resume")[0] == 2
    assert gimmel(*command, "--overwrite")[0] == 0


def test_sentences_wrap_at_words_in_a_terminal_only(capsys, monkeypatch):
    sentence = "The lapse-induced part of a/very/long/path/to/a/file is shown."
    monkeypatch.setenv("COLUMNS", "20")
    say(sentence)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    say(sentence)
    wrapped = ["The lapse-induced", "part of", "a/very/long/path/to/a/file", "is shown."]
    assert capsys.readouterr().out.splitlines() == [sentence, *wrapped]


def test_replay_takes_the_overrides_of_a_given_study(gimmel, study_file, out, tmp_path):
    run(study_file, out, {"simulation.seed": 5, "simulation.paths": 4}, report=False)
    command = ("replay", out, "--path", 3, "--study", study_file, "--out", tmp_path / "three.csv")
    assert gimmel(*command)[0] == 2
    assert gimmel(*command, "--set", "simulation.seed=5")[0] == 0


def test_replay_writes_parquet_or_csv_and_replaces_neither_unasked(gimmel, unbroken, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command, ledger = ("replay", unbroken.location, "--path", 3), unbroken.ledger().filter(path=3)
    assert gimmel(*command, "--out", "three.parquet")[0] == gimmel(*command)[0] == 0
    assert pl.read_parquet("three.parquet").equals(ledger)
    assert pl.read_csv("path-3.csv", schema=ledger.schema).equals(ledger)
    assert gimmel(*command)[0] == gimmel(*command, "--out", "three.txt")[0] == 2


def test_a_strategys_name_is_no_formula_in_a_replayed_csv(gimmel, study, out, tmp_path):
    run(study({"strategies": [{"name": "=1+1", "type": "delta"}]}), out, report=False)
    gimmel("replay", out, "--path", 0, "--out", tmp_path / "ledger.csv")
    assert set(pl.read_csv(tmp_path / "ledger.csv")["strategy"]) == {"'=1+1"}


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_a_pipe_gets_signs_that_its_code_page_lacks_spelt_out(study_file, out, monkeypatch, encoding):
    pipe = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", pipe)
    name = "strategies.mine.name=\N{MINUS SIGN}1 Dvořak δ"
    with pytest.raises(SystemExit) as stop:
        main(["run", str(study_file), "--out", str(out), "--no-report", "--set", name])
    printed = pipe.buffer.getvalue().decode(encoding)
    assert stop.value.code == 0
    assert "-1 Dvorak" in printed and ("+/-" if encoding == "ascii" else "±") in printed
