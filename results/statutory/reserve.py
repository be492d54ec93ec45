"""A reserve at time 0 in the style of VM-21, and the simplifications that are stated beside it."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from results.analysis.samples import independent_paths, total
from results.analysis.statistics import MIN_PATHS, Z95, Estimate, Floats, cte, record
from results.storage.manifest import RunManifest
from results.storage.run import StoredRun
from results.storage.shapes import OpeningReserve, Reconciliation, Reserve, ReserveFigures, Unavailable
from results.wording import years

RESERVE_LEVEL, CAPITAL_LEVEL = 0.70, 0.98
LOWEST_ERROR_FACTOR = 0.05
CAPITAL_SHARE = 0.25

NO_CREDIT = 1.0
"""The error factor E if the study gives none. At 100% the hedge does not lower the reserve."""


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


def reserve_summary(run: StoredRun, settings: Mapping[str, Any]) -> Reserve | Unavailable:
    opening, error_factor = run.manifest["opening"], settings.get("error_factor", NO_CREDIT)
    surrender_value = opening["cash_surrender_value"]
    strategies = {}
    for name in run.strategies:
        hedged = total(run, name, "greatest_deficiency")
        if len(hedged) < MIN_PATHS:
            return {"reason": f"Too few scenarios for a reserve: {len(hedged)}. Run at least {MIN_PATHS}."}
        unhedged = total(run, name, "greatest_deficiency_unhedged")
        figures = reserve_figures(hedged, unhedged, opening["account"], surrender_value, error_factor)
        figures["hedge_effect"] = figures["cte70_best_efforts"] - figures["cte70_adjusted"]
        figures["credit_not_taken"] = figures["reserve"] - figures["cte70_best_efforts"]
        if "tax_rate" in settings:
            figures["capital"] = capital(figures, error_factor, settings["tax_rate"])
        strategies[name] = record(ReserveFigures, figures, independent_paths(run))
    return {
        "error_factor": error_factor,
        "cash_surrender_value": surrender_value,
        "strategies": strategies,
        "notes": _reserve_notes(run.manifest),
    }


def reconciliation(manifest: RunManifest, reserve: Reserve, schedule: OpeningReserve) -> Reconciliation:
    """From the schedule's quarter 0 to CTE70 adjusted. Neither is hedged; their samples are independent."""
    unhedged = next(iter(reserve["strategies"].values()))
    charges = manifest["opening"]["account"] - reserve["cash_surrender_value"]
    difference = unhedged["cte70_adjusted"] - schedule["reserve"] - charges
    error = unhedged["cte70_adjusted_error"]
    error = None if error is None else math.hypot(error, schedule["reserve_error"] or 0.0)
    return {
        "surrender_charges": charges,
        "difference": difference,
        "difference_error": error,
        "significant": None if error is None else abs(difference) > Z95 * error,
        "causes": list(_differences(manifest)),
    }


def _differences(manifest: RunManifest) -> Iterator[str]:
    """What sets the run's scenarios apart from the schedule's, beside chance."""
    study = manifest["study"]
    experience, term = study["experience"], _remaining_term(study)
    if study["statutory"]["reserve_file"]:
        yield "the schedule's reserves are from your file"
        return
    if term is None or manifest["horizon"] < term - 1e-6:
        yield (
            f"the run stops after {years(manifest['horizon'])} and takes fair value for any later cash "
            "flows, which the schedule projects to the end"
        )
    if manifest["source"]["kind"] != "simulated":
        yield "the run's paths come from files, and the schedule's from [market]"
    unforeseen = {
        "[experience]": experience["mortality_multiplier"] != 1
        or any(experience[key] for key in ("lapse", "lapse_change", "shock", "mass_lapse", "sampling")),
        "unlocks": study["unlocks"],
        "market.shocks": study["market"]["shocks"],
    }
    if given := [name for name, is_given in unforeseen.items() if is_given]:
        yield f"the run has {' and '.join(given)}, which the schedule does not foresee"


def _reserve_notes(manifest: RunManifest) -> list[str]:
    notes = [
        "A projection in the style of VM-21; it claims no compliance. Reserve = CTE70 best efforts (with the "
        "hedge and its costs) + E x any excess of CTE70 adjusted (no hedge). E is your judgment; it is "
        "100% unless statutory.error_factor is set.",
        "A scenario's reserve is the accounts plus the greatest present value of accumulated year-end "
        "deficiencies at the short rate, and at least the cash surrender value. A deficiency is minus the "
        "assets of the general and the separate account together.",
        "It uses the study's own scenarios and experience, with no margins. Base-contract fees, expenses, "
        "tax, reinsurance and the standard projection are left out.",
    ]
    if (tax_rate := (manifest["study"].get("statutory") or {}).get("tax_rate")) is not None:
        notes.append(
            f"Capital, in the style of C-3 Phase 2, is {CAPITAL_SHARE:.0%} of the excess of CTE98, at the "
            f"same E, over the reserve, after tax at {tax_rate * 100:g}%. The tax reserve is taken to equal "
            "the reserve."
        )
    horizon, term = manifest["horizon"], _remaining_term(manifest["study"])
    if term is None or horizon < term - 1e-6:
        ends = "Where a policy outlasts it," if term is None else f"The contract has {years(term)} to run, so"
        notes.append(
            f"The run stops after {years(horizon)}. {ends} fair value stands in for the later cash flows: "
            "run to the end of the term for a reserve from cash flows alone."
        )
    return notes


def _remaining_term(study: Mapping[str, Any]) -> float | None:
    contract = study.get("contract")
    return contract["term"] - contract["years_in_force"] if contract else None
