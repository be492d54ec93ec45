import csv
import json
import shutil

import pytest

from backtest.cli import main
from results import load
from results.display.money import Money

STUDY = """
[market]
variance = { initial = 0.04, kappa = 1.5, theta = 0.04, sigma = 0.0, rho = 0.0 }
rate = { initial = 0.03, kappa = 0.3, theta = 0.03, sigma = 0.0 }
[contract]
type = "gmab"
account = 100.0
benefit_base = 100.0
term = 1
[[strategies]]
name = "delta"
type = "delta"
[simulation]
paths = 100
"""


def gimmel(*arguments):
    with pytest.raises(SystemExit) as ended:
        main([str(argument) for argument in arguments])
    return ended.value.code


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    (folder / "study.toml").write_text(STUDY)
    for name, cost in (("free", 0), ("costly", 0.001)):
        options = ("--out", folder / name, "--no-report", "--set", f"hedge.costs.index={cost}")
        assert gimmel("run", folder / "study.toml", *options) == 0
    return folder / "free", folder / "costly"


def test_the_report_is_rebuilt_from_a_moved_folder(runs, tmp_path):
    moved = shutil.copytree(runs[1], tmp_path / "moved")
    assert gimmel("report", moved) == 0
    entry = json.loads((moved / "summary.json").read_text())["strategies"]["delta"]
    assert f"after costs of {Money().at(entry, 'costs')}." in (moved / "report.html").read_text("utf-8")


def test_compare_finds_that_costs_alone_moved_the_mean(runs, tmp_path, capsys):
    assert gimmel("compare", *runs, "--json") == 0
    comparison = json.loads(capsys.readouterr().out)
    assert comparison["inputs"] == {"hedge.costs.index": {"a": 0, "b": 0.001}}
    change = comparison["strategies"]["delta"]["change"]
    assert change["mean"] == pytest.approx(-change["costs"]) and change["significant"]["mean"]

    page = tmp_path / "both.html"
    assert gimmel("compare", *runs, "--out", page) == 0
    assert "hedge.costs.index" in capsys.readouterr().out
    assert "The runs differ in hedge.costs.index." in page.read_text("utf-8")
    assert gimmel("compare", *runs, "--out", page) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_export_writes_a_stored_table(runs, tmp_path):
    assert gimmel("export", runs[0], "--out", tmp_path, "--data", "paths") == 0
    assert len(next(tmp_path.glob("??-paths.csv")).read_text().splitlines()) == 101


def test_effectiveness_exports_the_quarters_of_the_path_asked_for(runs, tmp_path):
    out = tmp_path / "quarters.csv"
    assert gimmel("effectiveness", runs[0], "--path", 2, "--out", out) == 0
    rows = list(csv.DictReader(out.read_text("utf-8-sig").splitlines()))
    whole = [row for row in rows if row["Hedged item"] == "whole liability"]
    assert [float(row["Quarter ending, year"]) for row in whole] == pytest.approx([0.25, 0.5, 0.75, 1])
    gain = load(runs[0]).paths()["hedge_pnl"][2]
    assert sum(float(row["Hedge gain"]) for row in whole) == pytest.approx(gain)
    assert gimmel("effectiveness", runs[0], "--out", out) == 2


def test_bad_input_gets_one_message(runs, tmp_path, capsys):
    for arguments, message in (
        (("report", tmp_path), "holds no run"),
        (("compare", runs[0], tmp_path), "holds no run"),
        (("compare", *runs, "--out", tmp_path / "both"), "End its name in .html"),
        (("export", runs[0], "--out", tmp_path / "tables.xls"), "ending in .xlsx"),
        (("report", runs[0], "--stress", tmp_path), "holds no finished stress test"),
    ):
        assert gimmel(*arguments) == 2
        assert message in capsys.readouterr().err
