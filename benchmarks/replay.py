"""Replays on each day's Treasury curve, against the `gmab` study. Give the folder that holds the
data files.
"""

import sys
from pathlib import Path

from measuring import gimmel_run

FILES = {
    "equity": "yahoo_GSPC_1927_2020.csv",
    "vix": "VIX_History.csv",
    "curve": "yield-curve-rates-1990-2024.csv",
}
RUNS = {
    "daily, 2010 to 2014": ("start = 2009-12-31, end = 2014-12-31", "hedge.rebalances_per_year=252"),
    "rolling weekly windows from 1990": ('start = 1990-01-02, mode = "rolling"', "simulation.horizon=5"),
}

if __name__ == "__main__":
    files = ", ".join(f"{key} = '{Path(sys.argv[1], name).resolve()}'" for key, name in FILES.items())
    gimmel_run("gmab", "--no-report", "--set", "simulation.paths=10")
    unit = gimmel_run("gmab", "--no-report")[0]
    print("| `glwb` | Seconds | Times `gmab` | Peak MB |\n|---|--:|--:|--:|")
    for name, (keys, other) in RUNS.items():
        history = f"market.history={{ {files}, {keys} }}"
        seconds, memory = gimmel_run("glwb", "--no-report", "--set", history, "--set", other)
        print(f"| {name} | {seconds:.1f} | {seconds / unit:.1f} | {memory:.0f} |", flush=True)
