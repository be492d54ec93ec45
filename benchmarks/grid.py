"""A plain put on a run's grid against its Fourier price, in seeded markets across the schema's range."""

import re
import sys

import numpy as np

from backtest import load_study
from backtest.valuation.claim import liability_grid
from backtest.valuation.cohorts import cohort_valuations
from backtest.valuation.greeks import read
from backtest.valuation.resolution import control_of, grid_warnings
from market_data.pricing.options import european


def market(seed: int) -> dict:
    """Each parameter is drawn evenly or, as often, evenly in its logarithm over two or three decades."""
    draw = np.random.default_rng(seed)

    def level(low: float, high: float) -> float:
        return float(
            draw.uniform(0, high) if draw.random() < 0.5 else np.exp(draw.uniform(np.log(low), np.log(high)))
        )

    variance = {
        "initial": level(0.005, 1),
        "kappa": level(0.05, 50),
        "theta": level(0.005, 1),
        "sigma": level(0.03, 3),
    }
    rate = {
        "initial": level(0.002, 0.3),
        "kappa": level(0.02, 20),
        "theta": level(0.002, 0.3),
        "sigma": level(0.005, 0.5),
    }
    contract = {
        "type": "gmab",
        "account": draw.uniform(60, 150),
        "benefit_base": 100.0,
        "term": int(draw.integers(1, 51)),
    }
    return {
        "market": {"variance": variance | {"rho": draw.uniform(-1, 1)}, "rate": rate},
        "contract": contract,
    }


def measured(seed: int) -> tuple[float, float | None]:
    """The error in basis points of the base, and the size that a warning states."""
    study = load_study(market(seed))
    (valuation,), contract = cohort_valuations(study), study.contract
    at, grid = valuation.position, liability_grid(valuation.cohort, valuation.fitted, valuation.resolution)
    warnings = grid_warnings(study, control_of(valuation.cohort, 0.0, at.variance, at.rate), grid)
    exact = european(study.market.pricing, contract.account, 100.0, contract.term).value[0]
    stated = re.search(r"by ([\d,.]+) bp", " ".join(warnings))
    return 100 * abs(read(valuation.series(grid, study.lapse), at) - exact), stated and float(
        stated[1].replace(",", "")
    )


if __name__ == "__main__":
    first, last = map(int, sys.argv[1:] or (0, 200))
    found = [measured(seed) for seed in range(first, last)]
    quiet = [error for error, stated in found if stated is None]
    print(f"No warning: {len(quiet)} of {len(found)}, with errors of at most {max(quiet):.2f} bp")
    print(
        "Warned (error, stated):",
        [(round(float(error), 2), stated) for error, stated in found if stated is not None],
    )
