"""Strategies through real markets, as a table for the manual. Give the folder that holds the data files.

Without `--block` it is the bundled GLWB on two real funds. With it, it is the book in the folder `block` on
several indices, which takes a few minutes.
"""

import argparse
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

import backtest
from backtest.study.bundled import bundled_study

PERIODS = {
    "September and October 2008": ("2008-08-29", "2008-10-31"),
    "2011": ("2010-12-31", "2011-12-30"),
    "2013": ("2012-12-31", "2013-12-31"),
    "March 2020": ("2020-02-28", "2020-03-31"),
}
YEARS = {
    "2008": ("2008-01-02", "2008-12-31"),
    "2020": ("2019-12-31", "2020-12-31"),
    "2022": ("2021-12-31", "2022-12-30"),
}


def replays(study: Any, periods: dict[str, tuple[str, str]]) -> Iterator[tuple[str, Any]]:
    for name, (start, end) in periods.items():
        keys = {"market.history.start": start, "market.history.end": end}
        with tempfile.TemporaryDirectory() as folder:
            yield name, backtest.run(study, f"{folder}/run", keys, report=False)


def contract(data: Path) -> None:
    history = {
        "equity": data / "yahoo_GSPC_1927_2020.csv",
        "vix": data / "VIX_History.csv",
        "volatility": [{"file": data / "VIX6M_History.csv", "tenor": 0.5}],
        "curve": data / "yield-curve-rates-1990-2024.csv",
        "funds": [{"file": data / "VFINX.csv", "weight": 0.6}, {"file": data / "VBMFX.csv", "weight": 0.4}],
    }
    keys = {"market.history": history, "hedge.rebalances_per_year": 252}
    print("| Period | Unhedged | Delta | Delta-rho | Full |\n|---|--:|--:|--:|--:|")
    for name, run in replays(backtest.load_study(bundled_study("glwb"), keys), PERIODS):
        rows = run.paths().select("pnl", -pl.col("hedge_pnl") / pl.col("liability_pnl")).rows()
        cells = [f"{pnl:+.2f} ({offset:.0%})" for pnl, offset in rows[1:]]
        print(f"| {name} | {rows[0][0]:+.2f} | {' | '.join(cells)} |", flush=True)


def block(data: Path) -> None:
    folder = Path(__file__).with_name("block")
    study = tomllib.loads((folder / "block_2022.toml").read_text().replace("../data", data.as_posix()))
    study["book"] |= {key: folder / study["book"][key] for key in ("file", "fund_map")}
    print("| Year | Futures | P&L | Yearly deviation | Small and foreign shares | Bonds |")
    print("|---|---|--:|--:|--:|--:|")
    for name, run in replays(study, YEARS):
        ledger = run.ledger()
        for hedge, strategy in zip(("no hedge", "one", "three"), run.strategies, strict=True):
            steps = ledger.filter(strategy=strategy)
            totals, moves = (
                steps.select("pnl", "^delta_.*$").sum().row(0, named=True),
                steps["pnl"].to_numpy()[1:],
            )
            deviation = moves.std(ddof=1) * (len(moves) / steps["time"][-1]) ** 0.5 / 1e6
            pnl, bonds = totals["pnl"] / 1e6, totals["delta_bonds"] / 1e6
            shares = (totals["delta_small"] + totals["delta_foreign"]) / 1e6
            cells = f"{pnl:+.1f} | {deviation:.1f} | {shares:+.1f} | {bonds:+.1f}"
            print(f"| {name} | {hedge} | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--block", action="store_true")
    given = parser.parse_args()
    (block if given.block else contract)(given.data.resolve())
