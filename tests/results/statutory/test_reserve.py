import numpy as np
from pytest import approx

from results.statutory.reserve import reserve_figures

UNHEDGED = np.arange(100.0) - 80  # the worst 30 are -10 to 19
HEDGED = np.full(100, 1.0)


def values(hedged, unhedged, error_factor):
    figures = reserve_figures(hedged, unhedged, 100.0, 96.0, error_factor)
    return {key: figure.value for key, figure in figures.items()}


def test_a_worked_case():
    # Above the surrender value a scenario needs its deficiency + 4, and at least 0: 1 to 23, and seven zeros.
    adjusted = sum(range(24)) / 30
    assert values(HEDGED, UNHEDGED, 0.25) == approx(
        {
            "cte70_best_efforts": 5,
            "cte70_adjusted": adjusted,
            "reserve": 5 + 0.25 * (adjusted - 5),
            "reserve_at_lowest_e": 5 + 0.05 * (adjusted - 5),
            "cte98_best_efforts": 5,
            "cte98_adjusted": 22.5,
        }
    )


def test_a_hedge_that_raises_the_reserve_counts_in_full():
    assert values(HEDGED + 20, UNHEDGED, 0.25)["reserve"] == approx(25)
