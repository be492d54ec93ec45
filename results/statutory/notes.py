"""The simplifications that are stated wherever statutory figures are shown."""

from collections.abc import Mapping
from typing import Any

from results.effectiveness.rules import TESTS, Rules
from results.storage.manifest_shapes import RunManifest
from results.wording import years

_AFTER_FAILURE = {
    "suspend": "a failed quarter defers nothing, and earlier deferrals run on",
    "end": "from the first failed quarter nothing more is deferred, and earlier deferrals run on",
    "write_off": "at the first failed quarter the balance is released, and nothing more is deferred",
    "ignore": "a failed test changes nothing",
}


def reserve_notes(manifest: RunManifest) -> list[str]:
    notes = [
        "A projection in the style of VM-21; it claims no compliance. Reserve = CTE70 best efforts (with the "
        "hedge and its costs) + E x any excess of CTE70 adjusted (no hedge). E is your judgment; it is "
        "100% unless statutory.error_factor is set.",
        "A scenario's reserve is the accounts plus the greatest present value of the guarantee's accumulated "
        "year-end deficiencies at the short rate, and at least the cash surrender value.",
        "It uses the study's own scenarios and experience, with no margins. Base-contract fees, expenses, "
        "tax, reinsurance and the standard projection are left out.",
    ]
    horizon, term = manifest["horizon"], _remaining_term(manifest["study"])
    if term is None or horizon < term - 1e-6:
        ends = "Where a policy outlasts it," if term is None else f"The contract has {years(term)} to run, so"
        notes.append(
            f"The run stops after {years(horizon)}. {ends} fair value stands in for the later cash flows: "
            "run to the end of the term for a reserve from cash flows alone."
        )
    return notes


def deferral_notes(study: Mapping[str, Any], rules: Rules) -> list[str]:
    settings, premium = study["statutory"], study["market"]["equity_premium"]
    rates_only = settings["hedged_risk"] == "rho"
    layers = (
        "each quarter's deferral by itself" if settings["amortisation"] == "layers" else "the whole balance"
    )
    notes = [
        "A projection in the style of SSAP No. 108; it claims no compliance. The hedge result that does not "
        "offset the reserve's change is deferred, and amortised over the Macaulay duration of the "
        f"guarantee's benefits, {settings['longest_amortisation']:g} years at most.",
        "Assumed, not confirmed against the standard's text: "
        f"{'only interest-rate hedges qualify' if rates_only else 'hedges of all risks qualify'}; "
        f"each quarter is tested against fair value ({TESTS[rules.test].lower()}, {rules.band}); "
        f"{_AFTER_FAILURE[settings['after_failure']]}; {layers} runs off in a straight line.",
        "Amounts are in money of each quarter's end. Income has interest on the reserve, none on surplus, "
        "and no tax; it leaves out the cost of setting up the opening reserve.",
    ]
    if settings["reserve_file"]:
        return [*notes, "Reserves are from your file, and are the same for every strategy."]
    return [
        *notes,
        f"Reserves are CTE70 of {settings['inner_paths']:,} nested real-world scenarios of the guarantee's "
        f"cash flows, less the accounts, on the booked assumptions and an equity premium of {premium:.1%}. "
        "They take no credit for future hedging (E = 100%), so they are the same for every strategy. All "
        "paths share those scenarios, so the errors shown leave out theirs.",
    ]


def _remaining_term(study: Mapping[str, Any]) -> float | None:
    contract = study.get("contract")
    return contract["term"] - contract["years_in_force"] if contract else None
