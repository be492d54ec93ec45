"""A put ladder's year on real and on modelled prices. Give the folder that holds the data files."""

import sys
import tempfile
from pathlib import Path

import polars as pl

import backtest
from backtest.study.bundled import bundled_study

LADDER = {"type": "put", "tenor": 1.0, "moneyness": 0.9, "purchases_per_year": 12, "hold": "expiry"}
KEYS = {
    "instruments": {"ladder": LADDER | {"cost": 0.005}},
    "strategies": [
        {"name": "delta-rho", "type": "delta_rho"},
        {"name": "ladder", "type": "match", "params": {"delta": "index", "rho": "bond", "vega": "ladder"}},
    ],
    "hedge.rebalances_per_year": 252,
    "simulation": {"paths": 1},
}


def figures(ledger: pl.DataFrame) -> dict[str, str]:
    plain, ladder = (ledger.filter(strategy=name) for name in ("delta-rho", "ladder"))

    def daily(rows: pl.DataFrame, line: str = "pnl") -> float:
        return float(rows[line].to_numpy()[1:].std())

    return {
        "The first put's price, per 100 of the index": f"{ladder['ladder_price'][0]:.2f}",
        "P&L of delta-rho": f"{plain['pnl'].sum():+.2f}",
        "P&L with the ladder": f"{ladder['pnl'].sum():+.2f}",
        "Of which `skew_basis`": f"{ladder['skew_basis'].sum():+.2f}",
        "Of which `costs`": f"{ladder['costs'].sum():+.2f}",
        "Daily deviation of delta-rho": f"{daily(plain):.3f}",
        "Daily deviation with the ladder": f"{daily(ladder):.3f}",
        "That of its `unexplained`, over delta-rho's": f"{daily(ladder, 'unexplained') / daily(plain):.1%}",
    }


if __name__ == "__main__":
    data = Path(sys.argv[1]).resolve()
    history = {
        "equity": data / "yahoo_GSPC_1927_2020.csv",
        "curve": data / "yield-curve-rates-1990-2024.csv",
        "dividend_yield": 0.019,
        "start": "2019-02-01",
        "end": "2020-01-31",
    }
    prices = {
        "On the surface": {"surface": data / "spx_surface_2019.csv"},
        "Model, on two indices": {
            "vix": data / "VIX_History.csv",
            "volatility": [{"file": data / "VIX6M_History.csv", "tenor": 0.5}],
        },
        "Model, on the VIX": {"vix": data / "VIX_History.csv"},
    }
    columns = []
    for files in prices.values():
        with tempfile.TemporaryDirectory() as folder:
            keys = KEYS | {"market.history": history | files}
            run = backtest.run(bundled_study("glwb"), f"{folder}/run", keys, report=False)
            columns.append(figures(run.ledger()))
    print(f"| | {' | '.join(prices)} |\n|---|--:|--:|--:|")
    for name in columns[0]:
        print(f"| {name} | {' | '.join(column[name] for column in columns)} |")
