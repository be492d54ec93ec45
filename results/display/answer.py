"""The finding of a run, in a few sentences computed from its summary."""

from results.analysis.attribution import CALLED_OUT, grouped_lines, is_active
from results.analysis.statistics import Z95
from results.display.tables import measured, number, texts
from results.effectiveness.rules import TESTS
from results.storage.summary_shapes import ByKey, Lead, Line, StrategySummary, Summary, figure

LARGE_UNEXPLAINED = 0.25
"""The share of a strategy's variance above which its attribution is called incomplete."""
LOOSE_STD = 0.1
"""The relative error above which a standard deviation is called poorly known."""


def answer(summary: Summary) -> list[str]:
    """Which strategy leaves the least risk, at what cost, how surely, and where its residual comes from."""
    name = summary["lead"]["strategy"]
    entry = summary["strategies"][name]
    opening = _path_result if summary["paths"] == 1 else _result
    sentences = [
        *opening(summary, name, entry),
        _lead(summary),
        _modelled_long_rates(summary),
        _unlock_at_horizon(summary),
        _gimmel(entry),
        _lapse_basis(entry),
        _largest_result(entry) if summary["paths"] == 1 else _largest(entry),
    ]
    return [sentence for sentence in sentences if sentence]


def effectiveness(summary: Summary) -> str:
    """How often the best strategy passes the study's test, on the whole liability and the designated risk."""
    found, name = summary["effectiveness"], summary["lead"]["strategy"]
    if "reason" in found:
        return f"Effectiveness was not tested. {found['reason']}"
    test, risk = found["rules"]["test"], found["rules"]["risk"]
    tests = (found["strategies"][name]["prospective"][item][test] for item in ("whole", risk))
    whole, designated = (
        "cannot be tested" if "reason" in own else f"passes in {percent(own['pass_rate'])} of quarters"
        for own in tests
    )
    return (
        f"Effectiveness of “{name}” ({TESTS[test].lower()}): on the whole liability it {whole}, "
        f"and on {risk} it {designated}."
    )


def summary_warnings(summary: Summary) -> list[str]:
    """What the figures themselves warn of."""
    found = []
    for name, entry in summary["strategies"].items():
        line = entry["lines"]["unexplained"]
        share = line["step_variance_share" if summary["paths"] == 1 else "variance_share"]
        measure = summary["lead"]["measure"]
        largest = max(figure(other, measure) for other in summary["strategies"].values())
        hedged_away = figure(entry, measure) < 1e-3 * largest
        if share is not None and abs(share) > LARGE_UNEXPLAINED and not hedged_away:
            found.append(
                f"{percent(share)} of the variance of “{name}” is unexplained, so its attribution is "
                "incomplete. Its P&L comes from the cash ledger and does not depend on the attribution."
            )
        if entry["std"] and entry["std_error"] and entry["std_error"] > LOOSE_STD * entry["std"]:
            found.append(
                f"The standard deviation of “{name}” is known only to "
                f"{percent(entry['std_error'] / entry['std'])}, and even that error may be understated. "
                "Run more paths."
            )
    return found


def amount(value: float | None) -> str:
    return number(value, digits=3)


def percent(share: float) -> str:
    """Never rounded to all or nothing when it is neither.

    >>> [percent(share) for share in (0.5, 0.9996, 0.9999999, 1, 0.004, -0.00001, 0)]
    ['50%', '99.96%', 'over 99.99%', '100%', '0.4%', 'under 0.1%', '0%']
    """
    if 0 < abs(share) < 0.001:
        return "under 0.1%"
    if 0.9999 < share < 1:
        return "over 99.99%"
    return number(share, ".2%" if 0.99 < share < 1 else ".1%" if 0 < abs(share) < 0.1 else ".0%")


def _result(summary: Summary, name: str, entry: StrategySummary) -> list[str]:
    unhedged, reduction = summary["liability"], entry["variance_reduction"]
    claim = "leaves the least risk:" if len(summary["strategies"]) > 1 else "leaves"
    headline = f"“{name}” {claim} a standard deviation of {amount(entry['std'])}"
    if reduction:
        effect = f"removes {percent(reduction)} of" if reduction > 0 else f"adds {percent(-reduction)} to"
        headline += f" against {amount(unhedged['std'])} with no hedge. It {effect} the variance"
    mean = f"Its mean P&L is {with_error(entry, 'mean')} (no hedge: {amount(unhedged['mean'])})"
    if entry["cte95"] is not None:
        mean += f" and its CTE95 of loss {amount(entry['cte95'])} (no hedge: {amount(unhedged['cte95'])})"
    costs = (
        f"Trading costs it {amount(entry['costs'])} on average"
        if entry["costs"]
        else "It pays no trading costs"
    )
    return [f"{headline}.", f"{costs}. {mean}."]


def _path_result(summary: Summary, name: str, entry: StrategySummary) -> list[str]:
    claim = "had the steadiest P&L on this path:" if len(summary["strategies"]) > 1 else "had"
    costs = f"after trading costs of {amount(entry['costs'])}" if entry["costs"] else "with no trading costs"
    return [
        f"“{name}” {claim} an annualised standard deviation of {amount(entry['volatility'])} and a deepest "
        f"fall of {amount(entry['drawdown'])}.",
        f"It ended with {_gain(entry['mean'])}, {costs}. With no hedge the result is "
        f"{_gain(summary['liability']['mean'])}.",
    ]


def _lead(summary: Summary) -> str:
    lead, strategies = summary["lead"], summary["strategies"]
    second = lead["runner_up"]
    if second is None:
        return ""
    next_best = f"The next best is “{second}”, at {amount(strategies[second][lead['measure']])}."
    if summary["paths"] == 1:
        return f"{next_best} One path cannot show whether that order would hold on another."
    margin = lead["excess"][second]
    if lead["significant"] is None:
        verdict = f"Whether the lead is beyond sampling error cannot be said: {margin['reasons']['std']}."
    elif lead["significant"]:
        verdict = f"The lead of {with_error(margin, 'std')} on the same paths is beyond sampling error."
    else:
        close = ", ".join(f"“{name}”" for name, excess in lead["excess"].items() if not excess["significant"])
        verdict = f"The lead over {close} is within sampling error, so this run does not separate them."
    return f"{next_best} {verdict}{_tail_rival(lead)}"


def _modelled_long_rates(summary: Summary) -> str:
    if summary["source"] == "simulated" or summary.get("observed_curve"):
        return ""
    key = "the scenarios' yields" if summary["source"] == "scenarios" else "market.history.curve"
    return (
        "Long rates are modelled from the short rate here, not observed, which makes this ranking of rate "
        f"hedges unreliable. Give {key} to value on each date's yield curve."
    )


def _unlock_at_horizon(summary: Summary) -> str:
    if (unlock := summary.get("unlock_at_horizon")) is None:
        return ""
    return (
        "The lapse assumption is still wrong at the horizon. Booking the true lapses there would add "
        f"{_gain(unlock['mean'])}{' on average' * (summary['paths'] > 1)}, which is not in these figures."
    )


def _tail_rival(lead: Lead) -> str:
    """A strategy with a wider spread may still have the smaller tail."""
    excess = {name: gap for name, margin in lead["excess"].items() if (gap := margin["cte95"] or 0) < 0}
    if not excess:
        return ""
    name = min(excess, key=lambda name: excess[name])
    gap, error = -excess[name], lead["excess"][name]["cte95_error"]
    qualifier = ", which is within sampling error" if error is not None and gap <= Z95 * error else ""
    return f" By CTE95, “{name}” does better, by {amount(gap)}{qualifier}."


def _gimmel(entry: StrategySummary) -> str:
    line, what = entry["lines"]["gimmel"], "Gimmel, the extra gamma from dynamic lapse,"
    return f"{what} {_part(line)}." if is_active(line) else f"{what} is zero in this run."


def _largest(entry: StrategySummary) -> str:
    shares = {label: part["variance_share"] or 0 for label, part in grouped_lines(entry).items()}
    label = max(shares, key=lambda label: shares[label])
    if label in CALLED_OUT or shares[label] <= 0:
        return ""
    why = ": other lines offset the part above 100%" * (shares[label] > 1)
    return f"The largest share, {percent(shares[label])}, belongs to the line “{label}”{why}."


def _largest_result(entry: StrategySummary) -> str:
    results = {label: part["mean"] for label, part in grouped_lines(entry).items()}
    label = max(results, key=lambda label: abs(results[label]))
    if label in CALLED_OUT or not results[label]:
        return ""
    return f"The largest line is “{label}”, with {_gain(results[label])}."


def _lapse_basis(entry: StrategySummary) -> str:
    what = "Lapse basis risk, which no hedge removes,"
    if not is_active(entry["lapse_basis"]):
        return f"{what} is zero here, as no lapse shock or sampling noise arose. A real book has both."
    return f"{what} {_part(entry['lapse_basis'])}."


def _part(line: Line) -> str:
    if line["std"] is None:
        # Along one path, lines that cancel have shares of the variance far outside 0 to 100%.
        return f"came to {_gain(line['mean'])}"
    share, alone = line["variance_share"], f"has a standard deviation of {amount(line['std'])} on its own"
    if share is None:
        return alone
    if share < -0.001:
        return f"{alone}, but moves against the rest: its share of the remaining variance is {percent(share)}"
    return f"makes up {percent(share)} of the remaining variance, and {alone}"


def _gain(value: float) -> str:
    return f"a {'loss' if value < 0 else 'gain'} of {amount(abs(value))}"


def with_error(entry: ByKey, key: str) -> str:
    value, error = texts(measured(entry, key))
    return f"{value} ± {error}" if error else amount(entry[key])
