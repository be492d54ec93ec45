"""Runs each command and each bundled study, cut down, as a user without extras would.

Start it with the Python of an environment that has only `pip install .`. It works in a temporary folder.
"""

import json
import math
import os
import socket
import subprocess
import sys
import tempfile
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from importlib.util import find_spec
from pathlib import Path

GIMMEL = Path(sys.executable).with_name("gimmel")
EXTRAS = {"cluster": "dask", "history": "arch", "mortality": "pymort"}
COARSE = ["valuation.moneyness_step=0.08", "valuation.variance_nodes=6", "valuation.rate_nodes=4"]
SMALL = [f"--set={key}" for key in (*COARSE, "simulation.paths=40", "simulation.horizon=0.5")]
WEEKS = [date(2020, 1, 3) + timedelta(weeks=n) for n in range(60)]
FILES = {
    "curve.csv": "tenor,yield\n0.25,2.0\n1,2.3\n2,2.6\n5,3.0\n10,3.3\n30,3.5\n",
    "changes.csv": "hedge,liability\n"
    + "".join(f"{math.sin(n) + 0.01 * n},{math.sin(n)}\n" for n in range(1, 14)),
    "greeks.csv": "index,delta\n100,-0.25\n",
    "bills.csv": "date,3 Mo\n" + "".join(f"{day},2.0\n" for day in WEEKS),
    **{
        f"{name}.csv": "date,close\n"
        + "".join(f"{day},{100 + math.sin(n * n) + size * math.cos(n**3)}\n" for n, day in enumerate(WEEKS))
        for name, size in (("large", 0), ("small", 1), ("fund", 0.4))
    },
}
used, faults = set(), []


def gimmel(*arguments, needs=None):
    """What it prints. It must succeed, or end in one message on how to get the extra that it `needs`."""
    started = time.monotonic()
    done = subprocess.run([GIMMEL, *arguments], capture_output=True, text=True, check=False)
    said, line = " ".join(done.stderr.split()), " ".join(a for a in arguments if a not in SMALL)
    if needs:
        sound = done.returncode == 2 and said.count("Error:") == 1 and "pip install" in said
        sound = sound and (needs in said or EXTRAS[needs] in said)
    else:
        sound = done.returncode == 0
    sound = sound and "Traceback" not in said
    print(f"{'ok    ' if sound else 'FAILED'} {time.monotonic() - started:5.1f} s  gimmel {line}", flush=True)
    if not sound:
        faults.append(f"gimmel {line} ended with {done.returncode}:\n{done.stderr}")
    used.add(arguments[0])
    return done.stdout if sound else None


def run_bundled(name):
    # One worker, as only the command's own process stores what it compiles.
    gimmel("init", name)
    study = tomllib.loads(Path(f"{name}.toml").read_text(encoding="utf-8"))
    needs = "history" if "dataset" in study["market"].get("history", {}) else None
    fewer = {
        "statutory": ["statutory.paths=2", "statutory.inner_paths=100"],
        "book": ["book.check_policies=0"],
    }
    changes = [f"--set={key}" for section, keys in fewer.items() if section in study for key in keys]
    printed = gimmel(
        "run",
        f"{name}.toml",
        "--out",
        name,
        "--no-report",
        "--json",
        "--workers=1",
        *SMALL,
        *changes,
        needs=needs,
    )
    if printed and not all(figures["std"] > 0 for figures in json.loads(printed)["strategies"].values()):
        faults.append(f"{name} has a strategy without a standard deviation.")


def commands():
    short = ["gmab.toml", *SMALL, "--set=contract.term=2"]
    return [
        ["value", *short, "--out", "value.html"],
        ["stress", *short, "--sweep", "lapse.level=0.5,1.5", "--out", "stress"],
        ["optimise", *short, "--set=simulation.paths=200", "--strategy=delta", "--parameter=hedge_ratio",
         "--out=fit"],
        ["validate", "gmab.toml", *SMALL, "--against=greeks.csv", "--tolerance=0.1", "--out=valid.html"],
        ["report", "gmab"],
        ["compare", "gmab", "gmab_curve", "--out", "compared.html"],
        ["export", "gmab", "--out", "tables.xlsx"],
        ["replay", "gmab", "--path", "3"],
        ["effectiveness", "gmab"],
        ["effectiveness", "changes.csv", "--hedge", "hedge", "--liability", "liability"],
        ["calibrate", "curve", "curve.csv", "--rate-unit", "percent"],
        ["calibrate", "funds", "fund.csv", "--equity=large.csv", "--indices=small=small.csv",
         "--rate=bills.csv", "--out=map.toml"],
    ]  # fmt: skip


def without_extras():
    gimmel("value", "gmab.toml", *SMALL, "--set=lapse.model=vm21", "--set=contract.age=60", needs="mortality")
    gimmel("calibrate", "history", "--dataset", "arch", needs="history")
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        gimmel("run", "gmab.toml", *SMALL, "--out", "cluster", "--scheduler", address, needs="cluster")


def main():
    if extras := [extra for extra, module in EXTRAS.items() if find_spec(module)]:
        sys.exit(
            f"This environment has extras: {', '.join(extras)}. Make a new one, with `pip install .` alone."
        )
    if not Path(find_spec("backtest").origin).is_relative_to(sys.prefix):
        sys.exit("Gimmel is read from the checkout. Install it without --editable, and unset PYTHONPATH.")
    from backtest.cli import COMMANDS

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        os.chdir(folder)
        os.environ["GIMMEL_CACHE"] = f"{folder}/surfaces"
        for name, text in FILES.items():
            Path(name).write_text(text, encoding="utf-8")
        # First and alone, as it compiles what the others use.
        gimmel("demo", "--no-report", "--workers=1", *SMALL)
        list(pool.map(run_bundled, [line.split()[0] for line in gimmel("init", "--list").splitlines()]))
        list(pool.map(lambda arguments: gimmel(*arguments), commands()))
        without_extras()
    faults.extend(f"gimmel {name} was not run. Add it to this script." for name in set(COMMANDS) - used)
    sys.exit("\n".join(faults) or 0)


if __name__ == "__main__":
    main()
