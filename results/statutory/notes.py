"""The simplifications that are stated wherever statutory figures are shown."""

from collections.abc import Iterator, Mapping
from typing import Any

from results.effectiveness.rules import TESTS, Rules
from results.statutory.deferral import RUN_OFF_YEARS
from results.statutory.reserve import CAPITAL_SHARE
from results.storage.manifest_shapes import RunManifest
from results.wording import years

_AFTER_FAILURE = {
    "suspend": "a failed quarter defers nothing, and earlier deferrals run on",
    "end": "from the first failed quarter nothing more is deferred, and earlier deferrals run on",
    "run_off": "from the first failed quarter nothing more is deferred, and the balance runs off within "
    f"{RUN_OFF_YEARS} years",
    "write_off": "at the first failed quarter the balance is released, and nothing more is deferred",
    "ignore": "a failed test changes nothing",
}


def reserve_notes(manifest: RunManifest) -> list[str]:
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
        *_option_notes(settings),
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
        f"Reserves are CTE70 of {settings['inner_paths']:,} nested real-world scenarios of all policies "
        "together, less the accounts, on the assumptions booked at the time and an equity premium of "
        f"{premium:.1%}. They take no credit for future hedging (E = 100%), so they are the same for every "
        "strategy. All paths share those scenarios, so the errors shown leave out theirs.",
    ]


def _option_notes(settings: Mapping[str, Any]) -> Iterator[str]:
    if scenario := settings.get("duration_scenario"):
        yield (
            f"That duration is on your scenario: the index moves by {scenario['equity_shock']:.1%} at once, "
            f"then by {scenario['equity_return']:.1%} a year. Where it pays no benefit, the remaining term "
            "stands in."
        )
    item, share = settings.get("hedged_item", "booked"), settings.get("hedged_share", 1)
    if item == "static" or share < 1:
        yield (
            f"Assumed: the hedged item is {share * 100:g}% of the "
            f"{'liability on static lapses' if item == 'static' else 'booked liability'}. The hedge is "
            "tested against it, and the reserve's change is designated in proportion to its share of the "
            "booked liability's change in fair value."
        )


def _remaining_term(study: Mapping[str, Any]) -> float | None:
    contract = study.get("contract")
    return contract["term"] - contract["years_in_force"] if contract else None
