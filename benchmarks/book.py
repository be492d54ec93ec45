"""A book's run time and memory as it grows fifty-fold, and its grouping's error.

`book.py INFORCE FUNDMAP` takes CSV files in Gan and Valdez's layout. It runs 1,000 paths, monthly over five
years, with no stored surfaces. `--error` instead values every policy by itself, which takes some minutes.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measuring import process
from rich import print as show

from backtest.inputs.book.loading import grouped
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from backtest.valuation.book.tables import book_tables
from results.display.book import book_displays

COPIES = 50


def settings(in_force: Path, fund_map: Path) -> list[str]:
    files = f"file = '{in_force.resolve()}', fund_map = '{fund_map.resolve()}'"
    return [f"book = {{ {files}, leave_out_unsupported = true }}", "simulation.horizon = 5"]


def enlarge(in_force: Path, out: Path) -> Path:
    """Copies of each policy, each with its own number and fund values."""
    rows = pl.concat([pl.read_csv(in_force, infer_schema_length=None)] * COPIES)
    rng = np.random.default_rng(1)
    funds = [column for column in rows.columns if column.lower().startswith("fundvalue")]
    rows.with_columns(
        pl.int_range(len(rows)).alias(rows.columns[0]),
        *((pl.col(fund) * rng.lognormal(0, 0.1, len(rows))).round(2) for fund in funds),
    ).write_csv(out)
    return out


def measure(label: str, changes: list[str], out: Path) -> None:
    command = [str(Path(sys.executable).with_name("gimmel")), "run", str(bundled_study("book"))]
    command += ["--out", str(out), "--overwrite", *(f"--set={change}" for change in changes)]
    before = os.times()
    seconds, megabytes = process(command, GIMMEL_CACHE="off")
    processor = sum(os.times()[2:4]) - sum(before[2:4])
    print(f"{label}: {seconds:.0f} s, {processor:.0f} s of processor time, {megabytes:,.0f} MB", flush=True)


def grouping_error(changes: list[str]) -> None:
    study = load_study(bundled_study("book"), [*changes, "book.check_policies = all"])
    if grouped(study).exact:
        sys.exit("So few policies are not grouped. Lower book.max_cohorts with --set.")
    show(*book_displays({"book_grouping": book_tables(study)["book_grouping"]}.get))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("in_force", type=Path)
    parser.add_argument("fund_map", type=Path)
    parser.add_argument("--error", action="store_true")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="Change a study key.")
    given = parser.parse_args()
    changes = [*settings(given.in_force, given.fund_map), *given.set]
    if given.error:
        grouping_error(changes)
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        measure("As given", changes, folder / "run")
        larger = settings(enlarge(given.in_force, folder / "larger.csv"), given.fund_map)
        measure(f"{COPIES} times as many", [*larger, *given.set], folder / "run")


if __name__ == "__main__":
    main()
