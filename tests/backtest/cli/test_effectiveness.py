import csv
import json

import numpy as np
import pytest
import typer
from pytest import approx
from typer.testing import CliRunner

from backtest.cli.effectiveness import command
from market_data.base.errors import InputError

RISES = np.random.default_rng(3).standard_normal(24).round(3)
COLUMNS = ["--hedge", "hedge gain", "--liability", "change in liability"]


def gimmel(*arguments):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def file(tmp_path):
    def write(hedge, liability):
        rows = [
            f"{month},{gain},{rise}" for month, (gain, rise) in enumerate(zip(hedge, liability, strict=True))
        ]
        (tmp_path / "changes.csv").write_text("\n".join(["Month,Hedge gain,Change in liability", *rows]))
        return tmp_path / "changes.csv"

    return write


def test_a_hedge_that_gains_as_the_liability_rises_passes(file):
    found = json.loads(gimmel(file(0.9 * RISES, RISES), *COLUMNS, "--json").stdout)
    assert (found["regression"]["slope"], found["cumulative_offset"]["ratio"]) == approx((0.9, 0.9))
    assert (found["regression"]["verdict"], found["warnings"]) == ("pass", [])
    assert "rise in the liability" in found["convention"]


def test_a_reversed_file_fails_with_a_warning_and_passes_with_the_flag(file):
    reversed_file = file(0.9 * RISES, -RISES)
    result = gimmel(reversed_file, *COLUMNS, "--json")
    assert json.loads(result.stdout)["dollar_offset"]["passed"] == 0
    assert "--liability-sign gain" in result.stderr
    mended = json.loads(gimmel(reversed_file, *COLUMNS, "--liability-sign", "gain", "--json").stdout)
    assert (mended["dollar_offset"]["failed"], mended["warnings"]) == (0, [])


def exported(source, tmp_path):
    gimmel(source, *COLUMNS, "--out", tmp_path / "out.csv")
    return list(csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines()))


def test_dated_months_are_exported_by_calendar_quarter(tmp_path):
    months = zip(range(2, 9), [9, 1, 2, 3, -4, 5, 6], [10, 1, 2, 3, 5, 4, 6], strict=True)
    lines = [f"2025-{month:02}-28,{gain},{rise}" for month, gain, rise in months]
    (tmp_path / "dated.csv").write_text("\n".join(["Date,Hedge gain,Change in liability", *lines]))
    assert [list(row.values())[:6] for row in exported(tmp_path / "dated.csv", tmp_path)] == [
        ["2025 Q1", "2", "10.0", "11.0", str(10 / 11), "pass"],
        ["2025 Q2", "3", "1.0", "10.0", "0.1", "fail"],
        ["2025 Q3", "2", "11.0", "10.0", "1.1", "pass"],
    ]


def test_periods_without_dates_are_exported_as_they_are_and_never_over_the_file(file, tmp_path):
    source = file(RISES, RISES)
    assert [row["Period"] for row in exported(source, tmp_path)] == list(map(str, range(24)))
    with pytest.raises(InputError, match="is the file being tested"):
        gimmel(source, *COLUMNS, "--out", source, "--overwrite")


def test_the_cte_level_is_the_users(file):
    hedge, arguments = np.roll(RISES, 1), [*COLUMNS, "--cte-level", 0.75]
    found = json.loads(gimmel(file(hedge, RISES), *arguments, "--json").stdout)
    after, before = (np.sort(losses)[-6:].mean() for losses in (RISES - hedge, RISES))
    assert found["cte_reduction"] == approx(1 - after / before) != found["cte95_reduction"]
    assert "CTE75 reduction" in gimmel(file(hedge, RISES), *arguments).stdout


def test_levels_get_a_warning(file):
    levels = 100 + (RISES + 1).cumsum()
    assert "levels or running totals" in gimmel(file(levels, levels), *COLUMNS).stderr


def test_modelled_against_actual(file):
    shown = gimmel(
        file(1.1 * RISES, RISES), *COLUMNS[:2], "--modelled", COLUMNS[3], "--band", 0.95, 1.05
    ).stdout
    assert "Modelled gain" in shown and "110.0%" in shown and "95-105%" in shown and "fail" in shown


@pytest.mark.parametrize(
    ("hedge", "liability", "arguments", "message"),
    [
        (RISES[:3], RISES[:3], COLUMNS, "changes.csv: Too few periods"),
        (RISES, [2.0] * 24, COLUMNS, 'constant series.*"Change in liability"'),
        ([1, 2, "", 4, 5, "x", 7], RISES[:7], COLUMNS, "(?s)row 4.*row 7"),
        (RISES, RISES, ["--hedge", "hedge gian", *COLUMNS[2:]], 'Is it "Hedge gain"'),
        (RISES, RISES, COLUMNS[:2], "--liability or --modelled"),
        (RISES, RISES, [*COLUMNS, "--modelled", "month"], "--liability does not apply"),
        (RISES, RISES, [*COLUMNS, "--band", 80, 125], "--band 0.8 1.25"),
        (RISES, RISES, [*COLUMNS, "--r-squared", 80], "as 0.8"),
        (RISES, RISES, [*COLUMNS, "--negligible", "nan"], "0 or more"),
        (RISES, RISES, [*COLUMNS, "--path", 0], "not a run"),
        (RISES, RISES, [*COLUMNS, "--cte-level", 99], "as 0.99"),
        (RISES, RISES, [*COLUMNS, "--out", "quarters.pdf"], "neither CSV nor Excel"),
    ],
)
def test_bad_input_gets_one_message(file, hedge, liability, arguments, message):
    with pytest.raises(InputError, match=message):
        gimmel(file(hedge, liability), *arguments)
