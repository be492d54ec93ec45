"""A book's time and memory in `gimmel run` and `gimmel value`, and its grouping's error.

`book.py INFORCE FUNDMAP` takes CSV files in Gan and Valdez's layout. It runs 1,000 paths, monthly over five
years, with no stored surfaces. `--error` instead values every policy by itself, which takes some minutes.
To measure another version, give `--without AB IB --gimmel ITS_COMMAND`.
"""

import argparse
import json
import os
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
from measuring import process
from rich import print as show

from backtest.inputs.book.loading import grouped
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from backtest.valuation.book import book_tables
from results.display.book import book_displays


def settings(in_force: Path, fund_map: Path) -> list[str]:
    return [f"book = {{ file = '{in_force}', fund_map = '{fund_map.resolve()}' }}", "simulation.horizon = 5"]


def several_indices() -> list[str]:
    """Puts the fund map's five columns on the indices of a bundled study."""
    indices = tomllib.loads(bundled_study("glwb_funds").read_text())["market"]["indices"]
    keys = {"market.indices": indices, "book.indices": ["index", "small", "foreign", "bonds", "cash"]}
    # But for its colons, the JSON of numbers and names is TOML.
    return [f"{key} = {json.dumps(value).replace(':', ' =')}" for key, value in keys.items()]


def prepared(in_force: Path, without: list[str], rows: int | None, out: Path) -> Path:
    """The policies that are kept. If there are to be more rows, copies with their own fund values."""
    policies = pl.read_csv(in_force, infer_schema_length=None)
    named = {column.lower(): column for column in policies.columns}
    for benefit in without:
        policies = policies.filter(pl.col(named["producttype"]).str.find(benefit).fill_null(1) % 2 == 1)
    if rows:
        rng = np.random.default_rng(1)
        funds = [column for name, column in named.items() if name.startswith("fundvalue")]
        policies = policies[np.arange(rows) % len(policies)].with_columns(
            pl.int_range(rows).alias(named["recordid"]),
            *((pl.col(fund) * rng.lognormal(0, 0.1, rows)).round(2) for fund in funds),
        )
    policies.write_csv(out)
    return out


def measure(gimmel: Path, action: list[str], changes: list[str]) -> None:
    command = [str(gimmel), *action, str(bundled_study("book")), *(f"--set={change}" for change in changes)]
    before = os.times()
    seconds, megabytes, _ = process(command, GIMMEL_CACHE="off")
    processor = sum(os.times()[2:4]) - sum(before[2:4])
    print(
        f"{action[0]}: {seconds:.0f} s, {processor:.0f} s of processor time, {megabytes:,.0f} MB", flush=True
    )


def grouping_error(changes: list[str]) -> None:
    study = load_study(bundled_study("book"), [changes[0], "book.check_policies = all", *changes[1:]])
    if grouped(study).exact:
        sys.exit("So few policies are not grouped. Lower book.max_cohorts with --set.")
    show(*book_displays({"book_grouping": book_tables(study)["book_grouping"]}.get))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("in_force", type=Path)
    parser.add_argument("fund_map", type=Path)
    parser.add_argument("--error", action="store_true")
    parser.add_argument("--several-indices", action="store_true")
    parser.add_argument("--without", nargs="+", default=[], metavar="BENEFIT", help="Such as AB and IB.")
    parser.add_argument("--rows", type=int, help="Repeat the policies up to this many.")
    parser.add_argument("--only", choices=["run", "value"])
    parser.add_argument("--gimmel", type=Path, default=Path(sys.executable).with_name("gimmel"))
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="Change a study key.")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        in_force = prepared(given.in_force, given.without, given.rows, Path(folder, "policies.csv"))
        changes = [
            *settings(in_force, given.fund_map),
            *several_indices() * given.several_indices,
            *given.set,
        ]
        if given.error:
            grouping_error(changes)
            return
        for action in (["run", "--out", f"{folder}/run"], ["value"]):
            if given.only in (None, action[0]):
                measure(given.gimmel, action, changes)


if __name__ == "__main__":
    main()
