"""The tables of docs/speed.md: the time and peak memory of whole commands, with no cached surfaces.

STUDIES holds block.toml with its books, ranking.toml and gmab.toml. The folder `data` beside it holds the
market's files.
"""

import argparse
import json
import statistics
import sys
import tempfile
import tomllib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import tomli_w
from measuring import GIMMEL, Measured, median_seconds, process

from backtest.base.workers import in_parallel
from backtest.engine.plan import prepare
from backtest.study.loading import load_study
from backtest.study.overrides import parse, with_key
from market_data.base.threads import cores

PEERS = str(Path(__file__).with_name("peers.py"))
THROUGH_2008 = {
    "market.curve": None,
    "market.volatility": None,
    "market.history": {
        "equity": "../data/SP500TR.csv",
        "dividend_yield": 0,
        "vix": "../data/VIX_History_2026.csv",
        "volatility": [{"file": "../data/VIX6M_History.csv", "tenor": 0.5}],
        "curve": "../data/yield-curve-rates-1990-2024.csv",
        "start": date(2008, 1, 2),
        "end": date(2008, 12, 31),
    },
    "hedge.rebalances_per_year": 252,
}
TINY = {
    "simulation.paths": 20,
    "simulation.horizon": 0.05,
    "valuation": {"moneyness_step": 0.1, "variance_nodes": 6, "rate_nodes": 4},
}
"""Enough to compile the kernels that a study needs."""


@dataclass(frozen=True)
class Work:
    """A command on one of the studies, with some keys changed."""

    name: str
    study: str
    keys: dict[str, Any] = field(default_factory=dict)
    command: tuple[str, ...] = ("run", "--no-report")

    def changed(self, keys: dict[str, Any]) -> "Work":
        return replace(self, keys=self.keys | keys)


MODEL_WORLD = Work("its own Heston-CIR world", "ranking.toml", {"simulation.horizon": 5})
ROWS = {
    "six": Work("Value six policies", "block.toml", {"book.file": "block_six.csv"}, ("value",)),
    "value": Work("Value the block", "block.toml", command=("value",)),
    "run": Work("Run the block", "block.toml"),
    "2008": Work("Hedge the block daily through 2008", "block.toml", THROUGH_2008),
    "world": Work(
        "Five years in the real-world market",
        "ranking.toml",
        MODEL_WORLD.keys | {"market.real_world": {"preset": "us"}},
    ),
    "gmab": Work("A GMAB on 100,000 paths", "gmab.toml", {"simulation.paths": 100_000}),
    "report": Work("A GMAB on 10,000 paths, with its report", "gmab.toml", command=("run",)),
    "paths": Work("Market paths alone", "gmab.toml"),
}


@dataclass(frozen=True)
class Bench:
    studies: Path
    scratch: Path
    options: argparse.Namespace

    def keys(self, work: Work) -> dict[str, Any]:
        """The study as it is run, with its files' full paths."""
        keys = tomllib.loads((self.studies / work.study).read_text("utf-8"))
        for key, value in [*work.keys.items(), *parse(self.options.set)]:
            keys = with_key(keys, key, value)
        return self._located(keys)

    def gimmel(self, work: Work, command: str = GIMMEL) -> Measured:
        with tempfile.TemporaryDirectory(dir=self.scratch) as folder:
            Path(folder, work.study).write_text(tomli_w.dumps(self.keys(work)), "utf-8")
            arguments = [command, *work.command, f"{folder}/{work.study}"]
            arguments += ["--out", f"{folder}/run"] * (work.command[0] == "run")
            return process(arguments, GIMMEL_CACHE=f"{folder}/surfaces")

    def warmed(self, work: Work, command: str = GIMMEL) -> Callable[[], Measured]:
        if not self.options.no_warm_up:
            few = {"book.file": self._book(1, term=10.0)} if "book" in self.keys(work) else {}
            self.gimmel(work.changed(TINY | few), command)
        return partial(self.gimmel, work, command)

    def peer(self, name: str, work: Work, repeats: int = 1) -> Measured:
        paths = self.keys(work)["simulation"]["paths"]
        return process([self.options.peers, PEERS, name, str(paths), str(repeats)])

    def in_turn(self, runs: dict[str, Callable[[], Measured]]) -> dict[str, Measured]:
        """Medians. Taking turns keeps a machine whose speed drifts from favouring any."""
        rounds = [[run() for run in runs.values()] for _ in range(self.options.repeats)]
        medians = np.median([[(each.seconds, each.megabytes) for each in found] for found in rounds], axis=0)
        return {name: Measured(*figures) for name, figures in zip(runs, medians, strict=True)}

    def compared(self, row: str) -> dict[str, Measured]:
        """Gimmel's figures first, and then those of whatever it is compared with."""
        work, earlier, peers = ROWS[row], self.options.earlier, self.options.peers
        if row == "paths":
            return self._market_paths(work)
        runs = {"": self.warmed(work)}
        if row == "world":
            runs[MODEL_WORLD.name] = self.warmed(MODEL_WORLD)
        elif earlier:
            runs["the earlier version"] = self.warmed(work, earlier)
        if row == "gmab" and peers:
            runs["pfhedge, one delta hedge"] = partial(self.peer, "pfhedge", work)
        return self.in_turn(runs)

    def tenfold(self) -> Iterator[Work]:
        """A run of part of the block, and then that run with ten times as much of one thing."""
        policies, paths, years = self.options.base
        keys = {"book.file": self._book(int(policies)), "simulation.paths": int(paths)}
        name = f"{policies:,.0f} policies, {paths:,.0f} paths, {years:g} years"
        yield (base := Work(name, "block.toml", keys | {"simulation.horizon": years}))
        for name, changes in {
            "policies": {"book.file": self._book(10 * int(policies))},
            "paths": {"simulation.paths": 10 * int(paths)},
            "years": {"simulation.horizon": 10 * years},
        }.items():
            yield replace(base.changed(changes), name=f"Ten times the {name}")

    def _book(self, count: int, **columns: float) -> str:
        """So many of the block's policies. Where they repeat, each copy has an account of its own."""
        block, file = (
            pl.read_csv(self.studies / "block.csv"),
            self.scratch / f"block-{count}-{len(columns)}.csv",
        )
        rows = np.arange(count)
        scales = np.where(rows < len(block), 1.0, np.random.default_rng(1).lognormal(0, 0.1, count))
        policies = block[rows % len(block)].with_columns(policy=rows, account=pl.col("account") * scales)
        policies.with_columns(**columns).write_csv(file)
        return str(file)

    def _market_paths(self, work: Work) -> dict[str, Measured]:
        """Timed inside each process, so without its start and without a figure for memory."""
        plan = prepare([load_study(self.keys(work))], lambda solve, problems: [None] * len(problems))
        chunks = np.array_split(np.arange(plan.paths), cores())
        walk = partial(in_parallel, lambda paths: deque(plan.source.walk(plan.times, paths), 1), chunks)
        found = {"": Measured(median_seconds(walk, 5))}
        if self.options.peers:
            seconds = json.loads(self.peer("quantlib", work, 3).printed)
            found["QuantLib, on one core"] = Measured(statistics.median(seconds))
        return found

    def _located(self, keys: Any) -> Any:
        if isinstance(keys, dict):
            return {key: self._located(value) for key, value in keys.items()}
        if isinstance(keys, list):
            return list(map(self._located, keys))
        return str(self.studies / keys) if isinstance(keys, str) and (self.studies / keys).is_file() else keys


def cells(found: Measured) -> str:
    seconds = f"{found.seconds:.3g}" if found.seconds < 100 else f"{found.seconds:.0f}"
    return f"{seconds} | {f'{found.megabytes:,.0f}' if found.megabytes else ''}"


def side_by_side(bench: Bench) -> None:
    print("| Work | Seconds | Peak MB | Against | Seconds | Peak MB | Ratio |\n|---|--:|--:|---|--:|--:|--:|")
    for row in bench.options.rows:
        others = bench.compared(row)
        ours = others.pop("")
        against = [
            f"{name} | {cells(each)} | {ours.seconds / each.seconds:.2f}" for name, each in others.items()
        ]
        for theirs in against or ["| | |"]:
            print(f"| {ROWS[row].name} | {cells(ours)} | {theirs} |", flush=True)


def tenfold(bench: Bench) -> None:
    print("| Run | Seconds | Peak MB | Times as long |\n|---|--:|--:|--:|")
    works, seconds = list(bench.tenfold()), []
    bench.warmed(works[0])
    for work in works:
        (found,) = bench.in_turn({"": partial(bench.gimmel, work)}).values()
        seconds.append(found.seconds)
        print(f"| {work.name} | {cells(found)} | {found.seconds / seconds[0]:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("studies", type=Path, metavar="STUDIES")
    add("--earlier", metavar="ITS_GIMMEL", help="the command of another installation")
    add("--peers", metavar="PYTHON", help="a Python that has pfhedge and QuantLib")
    add("--rows", nargs="+", choices=ROWS, default=list(ROWS), help="by default all")
    add("--tenfold", action="store_true", help="measure instead ten times the policies, paths and years")
    add("--base", nargs=3, type=float, default=(600, 200, 0.5), metavar=("POLICIES", "PATHS", "YEARS"))
    add("--repeats", type=int, default=1, help="give medians of so many")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key of every study")
    add("--no-warm-up", action="store_true", help="if the kernels are compiled already")
    options = parser.parse_args()
    if not (options.studies / "block.toml").is_file():
        parser.error(f"{options.studies} has no block.toml")
    sys.stdout.reconfigure(line_buffering=True)
    print(f"On {cores()} cores.\n")
    with tempfile.TemporaryDirectory() as scratch:
        (tenfold if options.tenfold else side_by_side)(
            Bench(options.studies.resolve(), Path(scratch), options)
        )


if __name__ == "__main__":
    main()
