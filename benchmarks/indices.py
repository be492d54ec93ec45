"""The time of `glwb_funds` on five indices, against a fund of the same beta and volatility on one.

Both are hedged with one future and the four swaps. A third run has a future on each of the five.
"""

import statistics

from measuring import gimmel_run

from backtest.inputs.policies import cohorts_of
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study

REPEATS = 3
SWAPS = "key_rates = ['swap5', 'swap10', 'swap20', 'swap30']"
FIVE = [
    "market.indices.emerging = { beta = 1.1, tracking_error = 0.15, correlation = { foreign = 0.5 } }",
    "contract.fund.mix = { index = 0.3, small = 0.15, foreign = 0.15, emerging = 0.05, bonds = 0.35 }",
]


def hedged_with(*underlyings: str) -> list[str]:
    swaps = (f"swap{tenor} = {{ type = 'swap', tenor = {tenor} }}" for tenor in (5, 10, 20, 30))
    futures = (f"on_{name} = {{ type = 'future', underlying = '{name}' }}" for name in underlyings)
    params = f"delta = {[f'on_{name}' for name in underlyings]}, {SWAPS}"
    return [
        f"instruments = {{ {', '.join([*futures, *swaps])} }}",
        f"strategies = [{{ name = 'hedge', type = 'match', params = {{ {params} }} }}]",
    ]


def main() -> None:
    study = load_study(bundled_study("glwb_funds"), FIVE)
    fund = cohorts_of(study)[0].fund
    alike = f"contract.fund = {{ beta = {fund.beta}, tracking_error = {fund.volatility} }}"
    runs = {
        "one index": ["market.indices = {}", alike, *hedged_with("index")],
        "five indices": [*FIVE, *hedged_with("index")],
        "five indices, a future on each": [*FIVE, *hedged_with(*fund.weights)],
    }
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    # In turn, so that a busy spell on the machine falls on all alike.
    for _ in range(REPEATS):
        for name, keys in runs.items():
            options = ("--no-report", *(f"--set={key}" for key in keys))
            seconds[name].append(gimmel_run("glwb_funds", *options)[0])
    for name, taken in seconds.items():
        ratio = statistics.median(taken) / statistics.median(seconds["one index"])
        print(f"{name}: {statistics.median(taken):.1f} s, {ratio:.2f} times one index")


if __name__ == "__main__":
    main()
