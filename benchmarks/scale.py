"""Time and peak memory of whole runs, report included, as they grow. Takes several minutes."""

from measuring import gimmel_run

RUNS = {
    "10,000 paths": ("gmab",),
    "100,000 paths": ("gmab", "--set", "simulation.paths=100_000"),
    "1,000,000 paths": ("gmab", "--set", "simulation.paths=1_000_000"),
    "glwb, no report": ("glwb", "--no-report"),
    "glwb_real, no report": ("glwb_real", "--no-report"),
    "GLWB, daily for 30 years, 10,000 paths": (
        "glwb", "--set", "simulation.horizon=30", "--set", "hedge.rebalances_per_year=252",
    ),
}  # fmt: skip

if __name__ == "__main__":
    gimmel_run("gmab", "--set", "simulation.paths=10")
    print("| Run | Seconds | Peak MB |\n|---|---|---|")
    for name, arguments in RUNS.items():
        seconds, memory = gimmel_run(*arguments)
        print(f"| {name} | {seconds:.1f} | {memory:.0f} |", flush=True)
