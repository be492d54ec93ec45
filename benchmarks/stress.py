"""`gimmel stress` against its distinct cells, each as a `gimmel run`. Arguments go to `gimmel stress`.

Each side starts with an empty surface cache, which the single runs share. Neither writes a report.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

from measuring import GIMMEL, gimmel_run, process

from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from results import load_stress


def timed(*arguments: str, cache: Path) -> tuple[float, float, float]:
    """Seconds, CPU seconds and peak MB."""
    before = os.times()
    seconds, memory, _ = process([GIMMEL, *arguments, "--no-report", "--overwrite"], GIMMEL_CACHE=str(cache))
    after = os.times()
    return seconds, sum(after[2:4]) - sum(before[2:4]), memory


def main(folder: Path) -> None:
    gimmel_run("gmab", "--set", "simulation.paths=10", "--no-report")
    out = folder / "stress"
    together = timed(
        "stress", str(bundled_study("gmab")), "--out", str(out), *sys.argv[1:], cache=folder / "a"
    )
    cells = (load_study(out / "stress.json", json.loads(cell["keys"])) for cell in load_stress(out).cells())
    runs = []
    for study in dict.fromkeys(cell.model_dump_json() for cell in cells):
        file = folder / "cell.json"
        file.write_text(json.dumps({"study": json.loads(study), "inputs": {}}))
        runs.append(timed("run", str(file), "--out", str(folder / "run"), cache=folder / "b"))
    seconds, cpu, memory = zip(*runs, strict=True)
    apart = (sum(seconds), sum(cpu), max(memory))
    print(f"| {len(runs)} distinct cells | Seconds | CPU seconds | Peak MB |\n|---|---|---|---|")
    for name, figures in (("`gimmel stress`", together), ("One `gimmel run` each", apart)):
        print(f"| {name} | {figures[0]:.1f} | {figures[1]:.1f} | {figures[2]:.0f} |")
    print(f"| Ratio | {together[0] / apart[0]:.2f} | {together[1] / apart[1]:.2f} | |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
