"""Each strategy through four real markets. Give the folder that holds the data files."""

import sys
import tempfile
from pathlib import Path

import polars as pl

import backtest
from backtest.study.bundled import bundled_study

PERIODS = {
    "September and October 2008": ("2008-08-29", "2008-10-31"),
    "2011": ("2010-12-31", "2011-12-30"),
    "2013": ("2012-12-31", "2013-12-31"),
    "March 2020": ("2020-02-28", "2020-03-31"),
}

if __name__ == "__main__":
    data = Path(sys.argv[1]).resolve()
    history = {
        "equity": data / "yahoo_GSPC_1927_2020.csv",
        "vix": data / "VIX_History.csv",
        "volatility": [{"file": data / "VIX6M_History.csv", "tenor": 0.5}],
        "curve": data / "yield-curve-rates-1990-2024.csv",
        "funds": [{"file": data / "VFINX.csv", "weight": 0.6}, {"file": data / "VBMFX.csv", "weight": 0.4}],
    }
    print("| Period | Unhedged | Delta | Delta-rho | Full |\n|---|--:|--:|--:|--:|")
    for name, (start, end) in PERIODS.items():
        keys = {"market.history": history | {"start": start, "end": end}, "hedge.rebalances_per_year": 252}
        with tempfile.TemporaryDirectory() as folder:
            run = backtest.run(bundled_study("glwb"), f"{folder}/run", keys, report=False)
            rows = run.paths().select("pnl", -pl.col("hedge_pnl") / pl.col("liability_pnl")).rows()
        cells = [f"{pnl:+.2f} ({offset:.0%})" for pnl, offset in rows[1:]]
        print(f"| {name} | {rows[0][0]:+.2f} | {' | '.join(cells)} |", flush=True)
