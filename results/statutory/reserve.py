"""A reserve at time 0 in the style of VM-21."""

from collections.abc import Mapping

import numpy as np

from results.analysis.statistics import Estimate, Floats, cte

RESERVE_LEVEL, CAPITAL_LEVEL = 0.70, 0.98
LOWEST_ERROR_FACTOR = 0.05
CAPITAL_SHARE = 0.25


def scenario_reserves(deficiency: Floats, account: Floats | float, surrender_value: Floats | float) -> Floats:
    """Starting assets, which are the accounts, plus the greatest deficiency; at least the surrender value."""
    return np.maximum(account + deficiency, surrender_value)


def blend(best_efforts: Estimate, adjusted: Estimate, error_factor: float) -> Estimate:
    """best efforts + E x max(0, adjusted - best efforts)."""
    credit = adjusted - best_efforts
    if credit.value is None or credit.value <= 0:
        return best_efforts
    return best_efforts + credit.scaled(error_factor)


def capital(figures: Mapping[str, Estimate], error_factor: float, tax_rate: float) -> Estimate:
    """In the style of C-3 Phase 2, from `reserve_figures`. CTE98 takes the same E as the reserve."""
    # A blend rises with both its parts, so this one is never below the reserve.
    cte98 = blend(figures["cte98_best_efforts"], figures["cte98_adjusted"], error_factor)
    return (cte98 - figures["reserve"]).scaled(CAPITAL_SHARE * (1 - tax_rate))


def reserve_figures(
    hedged: Floats, unhedged: Floats, account: float, surrender_value: float, error_factor: float
) -> dict[str, Estimate]:
    """From each scenario's greatest deficiency with and without the hedge; all above the surrender value."""
    with_hedge, without = (
        surrender_value - scenario_reserves(deficiency, account, surrender_value)
        for deficiency in (hedged, unhedged)
    )
    best_efforts, adjusted = cte(with_hedge, RESERVE_LEVEL), cte(without, RESERVE_LEVEL)
    return {
        "cte70_best_efforts": best_efforts,
        "cte70_adjusted": adjusted,
        "reserve": blend(best_efforts, adjusted, error_factor),
        "reserve_at_lowest_e": blend(best_efforts, adjusted, LOWEST_ERROR_FACTOR),
        "cte98_best_efforts": cte(with_hedge, CAPITAL_LEVEL),
        "cte98_adjusted": cte(without, CAPITAL_LEVEL),
    }
