"""The benchmark study (10,000 paths, 520 steps) beside its peers. Prints the tables of docs/speed.md."""

import argparse
import cProfile
import json
import pstats
import statistics
import subprocess
import tempfile
from collections import Counter, deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from measuring import gimmel_run, median_seconds, process

from backtest.base.workers import in_parallel
from backtest.engine.plan import Plan, prepare
from backtest.engine.simulation import Recording, simulate
from backtest.liability.contracts import Amounts
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from backtest.valuation.greeks import Position
from backtest.valuation.monte_carlo import monte_carlo
from market_data.base.draws import Risk, normals, uniforms
from market_data.base.threads import cores
from results import load_stress

PEERS = str(Path(__file__).with_name("peers.py"))
PARTS = {
    "random numbers": ("draws.py",),
    "market paths": ("world/simulation.py",),
    "Greeks of liability (two bases) and put": ("lookup.py", "table.py", "surface.py"),
    "attribution": ("attribution.py",),
    "strategies and trades": ("replication.py", "hedger.py", "portfolio.py", "rules.py"),
}


def peer(python: str | None, work: str, repeats: int) -> float | None:
    if python is None:
        return None
    printed = subprocess.run([python, PEERS, work, str(repeats + 1)], check=True, capture_output=True).stdout
    return statistics.median(json.loads(printed)[1:])


def row(work: str, ours: float, theirs: float | None = None, against: str = "", unit: str = "s") -> None:
    compared = f"{theirs:.3g} {unit}, {against} | {ours / theirs:.2g}" if theirs else " | "
    print(f"| {work} | {ours:.3g} {unit} | {compared} |", flush=True)


def greeks_against_monte_carlo(plan: Plan, repeats: int) -> tuple[float, float]:
    """Seconds per state for Greeks and Gimmel: from the tables, and by Monte Carlo at 1% error in gamma."""
    case, cohort = plan.cases[0], plan.cohorts[0]
    sampled = list(plan.source.walk(plan.times, np.arange(5000)))[26:520:104]
    base = np.full((1, 5000), 100.0)

    def look_up() -> None:
        for market in sampled:
            for surfaces in (case.booked, case.static):
                surfaces.pieces[0].tables[0].look_up(
                    market.time, market.index[None], base, market.variance, market.rate
                )

    needed = []
    for market in sampled:
        # The path with the median index: its gamma is of ordinary size.
        path = int(np.argsort(market.index)[2500])
        index, variance, rate = market.index[path], market.variance[path], market.rate[path]
        at = Position(market.time, index, variance, rate, Amounts(np.array([index]), base[0, :1]), np.ones(1))

        def estimate(at: Position = at) -> float:
            found = monte_carlo(
                plan.booking.fit(plan.facts.schedule[0][1]),
                cohort,
                case.study.lapse,
                at,
                40_000,
                bases=("static", "dynamic"),
                greeks=("delta", "gamma", "vega", "rho"),
            )
            gamma = found.bases["dynamic"]["gamma"]
            return gamma.error / abs(gamma.value)

        needed.append(median_seconds(estimate, 1) * (estimate() / 0.01) ** 2)
    return median_seconds(look_up, repeats) / base.size / len(sampled), statistics.median(needed)


def in_turn(runs: dict[str, Callable[[], tuple[float, float]]], repeats: int) -> dict[str, float]:
    """Median seconds. They are run in turn, so that a machine whose speed drifts favours none."""
    rounds = [{name: run()[0] for name, run in runs.items()} for _ in range(repeats)]
    return {name: statistics.median(times[name] for times in rounds) for name in runs}


def whole_processes(python: str | None, repeats: int) -> None:
    runs = {
        "whole process": lambda: gimmel_run("gmab", "--no-report"),
        "the same with the report": lambda: gimmel_run("gmab"),
        "without the report, surfaces cached": lambda: gimmel_run("gmab", "--no-report", emptied=()),
    }
    if python:
        runs["pfhedge"] = lambda: process([python, PEERS, "pfhedge-hedge", "1"])
    medians = in_turn(runs, repeats)
    theirs = medians.pop("pfhedge", None)
    for name, seconds in medians.items():
        row(name, seconds, theirs, "pfhedge")


def standard_cells(gimmel: str) -> str:
    """A version's standard stresses as an option that names each, so that both versions run the same."""
    with tempfile.TemporaryDirectory() as folder:
        study = str(bundled_study("gmab"))
        process([gimmel, "stress", study, "--out", folder, "--no-report", "--set=simulation.paths=100"])
        cells = {cell["keys"] for cell in load_stress(folder).cells()} - {"{}"}
    scenarios = [{"name": str(n), "set": json.loads(keys)} for n, keys in enumerate(sorted(cells))]
    return f"--set=stress.scenarios={inline(scenarios)}"


def inline(value: object) -> str:
    """As TOML on one line."""
    if isinstance(value, dict):
        return (
            "{" + ",".join(f'"{key}"={inline(part)}' for key, part in value.items() if part is not None) + "}"
        )
    return "[" + ",".join(map(inline, value)) + "]" if isinstance(value, list) else json.dumps(value)


def against_earlier(earlier: str) -> None:
    every_cache = ("NUMBA_CACHE_DIR", "GIMMEL_CACHE", "MPLCONFIGDIR")
    gimmel_run("gmab", "--set=simulation.paths=10", gimmel=earlier)
    cells = standard_cells(earlier)
    for name, work, repeats in (
        ("whole process", partial(gimmel_run, "gmab", "--no-report"), 5),
        ("first run, with compilation and report", partial(gimmel_run, "gmab", emptied=every_cache), 3),
        (
            "the earlier version's standard stress cells",
            partial(gimmel_run, "gmab", cells, action="stress"),
            3,
        ),
    ):
        medians = in_turn({"ours": work, "earlier": partial(work, gimmel=earlier)}, repeats)
        row(name, medians["ours"], medians["earlier"], "the earlier version")


def profile(plan: Plan, repeats: int) -> None:
    paths = np.arange(plan.chunk_paths)
    steps = len(paths) * plan.timeline.last
    whole = median_seconds(lambda: simulate(plan, paths, Recording()), repeats)
    profiler = cProfile.Profile(builtins=False)
    profiler.runcall(simulate, plan, paths, Recording())
    spent: Counter[str] = Counter()
    for (file, _, _), (_, _, seconds, _, _) in pstats.Stats(profiler).stats.items():
        part = next(
            (part for part, files in PARTS.items() if file.endswith(files)), "policies, prices and events"
        )
        spent[part] += seconds
    generator, draws = np.random.default_rng(1), np.empty((3, len(paths)))
    floors = {
        "three normals from NumPy's generator": lambda: generator.standard_normal(out=draws),
        "three normals from ours": lambda: normals(uniforms(1, Risk.MARKET, paths, 0)[:3]),
    }
    print("\n| Per path-step, on one core | ns |\n|---|---|")
    for name, draw in floors.items():
        print(f"| floor: {name} | {median_seconds(draw, 200) / len(paths) * 1e9:.0f} |")
    print(f"| stepping, in all | {whole / steps * 1e9:.0f} |")
    for part, seconds in spent.most_common():
        print(f"| - {part} | {seconds / spent.total() * whole / steps * 1e9:.0f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", metavar="PYTHON", help="a Python that has pfhedge and QuantLib")
    parser.add_argument("--earlier", metavar="GIMMEL", help="the command of another version")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    python, repeats = options.peers, options.repeats
    plan = prepare([load_study(bundled_study("gmab"))])
    chunks = np.array_split(np.arange(plan.paths), cores())
    print(f"Medians of {repeats}, on {cores()} cores.\n")
    print("| Work | Gimmel | Against | Ratio |\n|---|---|---|---|")

    ours = median_seconds(
        lambda: in_parallel(lambda c: deque(plan.source.walk(plan.times, c), 1), chunks), 3 * repeats
    )
    for name in ("QuantLib", "pfhedge"):
        row("paths, warm", ours, peer(python, f"{name.lower()}-paths", repeats), name)
    ours = median_seconds(lambda: in_parallel(lambda c: simulate(plan, c, Recording()), chunks), repeats)
    row("stepping, warm", ours, peer(python, "pfhedge-hedge", repeats), "pfhedge")

    whole_processes(python, repeats)
    tables, nested = greeks_against_monte_carlo(plan, repeats)
    row("Greeks and Gimmel at one state", tables * 1e6, nested * 1e6, "Monte Carlo", "microseconds")
    if options.earlier:
        against_earlier(options.earlier)
    profile(plan, repeats)


if __name__ == "__main__":
    main()
