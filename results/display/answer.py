"""The finding of a run, in a few sentences computed from its summary."""

from results.analysis.statistics import Z95
from results.display.money import Money
from results.display.tables import number
from results.effectiveness.rules import TESTS
from results.storage.run import StoredRun
from results.storage.shapes import Difference, Lead, PnlRisk, StrategySummary, Summary, figure

LARGE_UNEXPLAINED = 0.25
"""The share of a strategy's variance above which its attribution is called incomplete."""
LOOSE_STD = 0.1
"""The relative error above which a standard deviation is called poorly known."""


def answer(summary: Summary) -> list[str]:
    """Which strategy leaves the least risk, at what price, how surely, and what that rests on."""
    name, money = summary["lead"]["strategy"], Money(**summary["reporting"])
    entry = summary["strategies"][name]
    opening = _path_result if summary["paths"] == 1 else _result
    sentences = [
        *opening(summary, name, entry, money),
        _lead(summary, money),
        _modelled_prices(summary, money),
        _modelled_long_rates(summary),
        _unlock_at_horizon(summary, money),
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
        "cannot be tested" if "reason" in rates else f"passes in {percent(rates['pass_rate'])} of quarters"
        for rates in tests
    )
    return (
        f"Effectiveness of “{name}” ({TESTS[test].lower()}): on the whole liability it {whole}, "
        f"and on {risk} it {designated}."
    )


def run_warnings(run: StoredRun) -> list[str]:
    return [*run.manifest["warnings"], *summary_warnings(run.summary)]


def summary_warnings(summary: Summary) -> list[str]:
    """Warnings that follow from the summary: a large unexplained line, and a poorly known spread."""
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
    tests = summary["effectiveness"]
    return found if "reason" in tests else [*found, *tests.get("warnings", ())]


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


def _result(summary: Summary, name: str, entry: StrategySummary, money: Money) -> list[str]:
    unhedged = summary["liability"]
    claim = "leaves the least risk:" if len(summary["strategies"]) > 1 else "leaves"
    headline = (
        f"“{name}” {claim} a standard deviation of "
        f"{money.with_basis_points(entry['std'], entry['std_error'])}, against {money.at(unhedged, 'std')} "
        "with no hedge."
    )
    if entry["cte"] is not None:
        headline += (
            f" Its {money.cte} of loss is {money.at(entry, 'cte')}, against {money.at(unhedged, 'cte')}."
        )
    unpaired: Difference = {"mean": entry["mean"] - unhedged["mean"], "mean_error": None}
    gap = summary["lead"].get("mean_against_unhedged", unpaired)
    price = f"Its mean P&L is {money.at(entry, 'mean')}"
    if abs(gap["mean"]) > Z95 * (gap["mean_error"] or 0):
        size = money.with_basis_points(abs(gap["mean"]), gap["mean_error"])
        price += f", which is {size} {'less' if gap['mean'] < 0 else 'more'} than with no hedge."
    else:
        price += ", the same as with no hedge within sampling error."
    return [headline, f"{price} {_costs(entry, money)}"]


def _path_result(summary: Summary, name: str, entry: StrategySummary, money: Money) -> list[str]:
    claim = "had the steadiest P&L on this path:" if len(summary["strategies"]) > 1 else "had"
    return [
        f"“{name}” {claim} an annualised standard deviation of "
        f"{money.with_basis_points(entry['volatility'])} and a maximum drawdown of "
        f"{money(entry['drawdown'])}.",
        f"It ended with {_gain(entry, money)}, against {_gain(summary['liability'], money)} with no hedge. "
        f"{_costs(entry, money)}",
    ]


def _costs(entry: StrategySummary, money: Money) -> str:
    costs = (
        f"That is after costs of {money.at(entry, 'costs')}."
        if entry["costs"]
        else "It pays no trading costs."
    )
    if cash := entry.get("liquidity"):
        key, when = ("most", "") if cash["percentile95"] is None else ("percentile95", " on 95% of paths")
        costs += f" Margin and premiums take at most {money.at(cash, key)} of cash{when}."
    return costs


def _lead(summary: Summary, money: Money) -> str:
    lead, strategies = summary["lead"], summary["strategies"]
    second = lead["runner_up"]
    if second is None:
        return ""
    next_best = f"The next best is “{second}”, at {money.at(strategies[second], lead['measure'])}."
    if summary["paths"] == 1:
        return f"{next_best} One path cannot show whether that order would hold on another."
    margin = lead["excess"][second]
    if lead["significant"] is None:
        verdict = f"Whether the lead is beyond sampling error cannot be said: {margin['reasons']['std']}."
    elif lead["significant"]:
        verdict = "The lead is beyond sampling error."
    else:
        close = ", ".join(f"“{name}”" for name, excess in lead["excess"].items() if not excess["significant"])
        verdict = f"The lead over {close} is within sampling error, so this run does not separate them."
    return f"{next_best} {verdict}{_better_tail(lead, money)}"


def _modelled_prices(summary: Summary, money: Money) -> str:
    if (off := summary["lead"].get("options_off")) is None:
        return ""
    if not off:
        return "It holds no options, so its result does not rest on their modelled prices."
    return (
        "Its options are priced in the same model as the liability, which flatters it. Had they offset a "
        "fifth less of the moves in volatility, its standard deviation would be "
        f"{money(off['a fifth less'])}; had they offset none, {money(off['none'])}."
    )


def _modelled_long_rates(summary: Summary) -> str:
    if summary["source"] == "simulated" or summary.get("observed_curve"):
        return ""
    key = "the scenarios' yields" if summary["source"] == "scenarios" else "market.history.curve"
    return (
        "Long rates are modelled from the short rate here, not observed, which makes this ranking of rate "
        f"hedges unreliable. Give {key} to value on each date's yield curve."
    )


def _unlock_at_horizon(summary: Summary, money: Money) -> str:
    if (unlock := summary.get("unlock_at_horizon")) is None:
        return ""
    return (
        "The lapse assumption is still wrong at the horizon. Booking the true lapses there would add "
        f"{_gain(unlock, money)}{' on average' * (summary['paths'] > 1)}, which is not in these figures."
    )


def _better_tail(lead: Lead, money: Money) -> str:
    """A strategy with a wider spread may still have the smaller tail."""
    excess = {name: gap for name, margin in lead["excess"].items() if (gap := margin["cte"] or 0) < 0}
    if not excess:
        return ""
    name = min(excess, key=lambda name: excess[name])
    gap, error = -excess[name], lead["excess"][name]["cte_error"]
    qualifier = ", which is within sampling error" if error is not None and gap <= Z95 * error else ""
    return f" By {money.cte}, “{name}” does better, by {money(gap, error)}{qualifier}."


def _gain(entry: PnlRisk, money: Money) -> str:
    return f"a {'loss' if entry['mean'] < 0 else 'gain'} of {money(abs(entry['mean']), entry['mean_error'])}"
