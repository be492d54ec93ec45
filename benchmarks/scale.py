"""Time and peak memory of whole runs, report included, as they grow. Arguments choose rows by their names."""

import sys

from measuring import gimmel_run

TENORS = list(range(1, 41))
RUNS = {
    "10,000 paths": ("gmab",),
    "100,000 paths": ("gmab", "--set", "simulation.paths=100_000"),
    "1,000,000 paths": ("gmab", "--set", "simulation.paths=1_000_000"),
    "glwb, no report": ("glwb", "--no-report"),
    "glwb_real, no report": ("glwb_real", "--no-report"),
    "programme, no report": ("programme", "--no-report"),
    "the same with 40 lots for 4": (
        "programme", "--no-report", "--set=instruments.ladder.purchases_per_year=40",
    ),
    "the same with 40 key rates and swaps for 4": (
        "programme", "--no-report", f"--set=hedge.key_rates={TENORS}",
        *(f"--set=instruments.swap{years}={{type='swap',tenor={years}}}" for years in TENORS),
        f"--set=strategies.programme.params.key_rates={[f'swap{years}' for years in TENORS]}",
    ),
    "GLWB, daily for 30 years, 10,000 paths": (
        "glwb", "--set", "simulation.horizon=30", "--set", "hedge.rebalances_per_year=252",
    ),
}  # fmt: skip

if __name__ == "__main__":
    gimmel_run("gmab", "--set", "simulation.paths=10")
    print("| Run | Seconds | Peak MB |\n|---|---|---|")
    for name in sys.argv[1:] or RUNS:
        seconds, memory = gimmel_run(*RUNS[name])
        print(f"| {name} | {seconds:.1f} | {memory:.0f} |", flush=True)
