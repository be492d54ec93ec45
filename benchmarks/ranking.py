"""How four markets rank the hedges of the bundled `real_world` study. Give the folder with the data files."""

import sys
from pathlib import Path

import backtest
from backtest.calibration import calibrate_history
from backtest.study.bundled import bundled_study

if __name__ == "__main__":
    data = Path(sys.argv[1]).resolve()
    files = {
        "equity": data / "SP500TR.csv",
        "vix": data / "VIX_History_2026.csv",
        "curve": data / "yield-curve-rates-1990-2024.csv",
    }
    early = calibrate_history(**files, start="1993-01-04", end="2007-12-31").overrides
    # The valuation model stays the study's, so that only the paths differ.
    variance = early["market.variance"] | early["market.real_world.variance"] | {"initial": 0.04}
    windows = {"mode": "rolling", "start": "2008-01-02", "end": "2023-12-29"}
    windows["volatility"] = [{"file": data / "VIX6M_History.csv", "tenor": 0.5}]
    worlds = {
        "Heston-CIR": {"market.real_world": None},
        '`preset = "us"`': {},
        "Fitted to 1993-2007": {
            "market.real_world": {"curve": early["market.real_world.curve"], "variance": variance},
            "market.equity_premium": early["market.equity_premium"],
        },
        "History, 2008-2023": {"market.real_world": None, "market.history": files | windows},
    }
    for name, keys in worlds.items():
        summary = backtest.run(bundled_study("real_world"), overrides=keys, report=False).summary
        if name == "Heston-CIR":
            print(f"| Market | {' | '.join(summary['strategies'])} |\n|---|{'--:|' * 5}")
        deviations = (f"{figures['std']:.2f}" for figures in summary["strategies"].values())
        print(f"| {name} | {' | '.join(deviations)} |", flush=True)
