"""The ratchet guarantee of Carbonneau (2020): fitted hedges beside his neural networks'. Takes several
minutes.
"""

import math
import time

import backtest
from backtest.study.bundled import bundled_study
from results.analysis.statistics import cte

OPTIONS = {
    "two options": (("call", 1.0), ("put", 1.0)),
    "six options": (("call", 1.0), ("call", 1.1), ("call", 1.2), ("put", 1.0), ("put", 0.9), ("put", 0.8)),
}
PUBLISHED = {
    "index, yearly": ("14.8 / 41.4", "19.8 / 54.5"),
    "index, monthly": ("4.9 / 12.1", "11.2 / 32.6"),
    "two options": ("4.2 / 11.5", "5.2 / 12.7"),
    "six options": ("1.1 / 2.4", "1.3 / 2.9"),
}
TO_YEAR_TEN = math.exp(0.3)


def keys_of(hedge: str) -> dict:
    if hedge == "index, monthly":
        return {}
    keys = {"hedge.rebalances_per_year": 1, "simulation.steps_per_year": 1}
    if hedge in OPTIONS:
        held = {"tenor": 1.0, "purchases_per_year": 1, "hold": "expiry"}
        options = {
            f"{kind}{100 * at:.0f}": {"type": kind, "moneyness": at, **held} for kind, at in OPTIONS[hedge]
        }
        strategy = {"name": "delta", "type": "flexible", "params": {"instruments": list(options)}}
        keys |= {"instruments": options, "strategies": [strategy], "hedge.option_limit": 100.0}
    return keys


if __name__ == "__main__":
    print("| Hedge | Market | Published | Ours | Seconds |\n|---|---|--:|--:|--:|")
    for hedge, cells in PUBLISHED.items():
        for name, published in zip(("ratchet", "ratchet_jumps"), cells, strict=True):
            start = time.perf_counter()
            found = backtest.optimise(
                bundled_study(name), None, keys_of(hedge), strategy="delta", objective="rmse", report=False
            )
            seconds = time.perf_counter() - start
            run = backtest.run(found.study, None, {"simulation.monthly_paths": 1}, report=False)
            errors = TO_YEAR_TEN * run.paths().filter(strategy="optimised")["pnl"].to_numpy()
            ours = f"{math.sqrt((errors**2).mean()):.2f} / {cte(errors).value:.1f}"
            print(
                f"| {hedge} | {'jumps' if 'jumps' in name else 'Black-Scholes'} | {published} | {ours} | "
                f"{seconds:.0f} |",
                flush=True,
            )
