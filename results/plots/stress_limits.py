"""Charts of a stress test's trade-off and reverse stress."""

import numpy as np
from matplotlib.figure import Figure

from results.display.money import Money
from results.display.stress import band_words
from results.display.stress_figures import label, subject
from results.errors import ResultsError
from results.plots.stress import losses, needed, ticks, whole
from results.plots.style import DASHES, INK, legend_below, new_figure, strategy_colours, styled
from results.storage.stress import StoredStressTest

MARKERS = "os^Dv"


@styled
def trade_off(test: StoredStressTest, strategy: str | None = None, measure: str = "std") -> Figure:
    """Risk against mean costs, a line per band; against frequency where there are no costs.

    Amounts are present values, and losses are positive.

    Args:
        test: A stress test with `stress.trade_off`.
        strategy: Its name; by default the one that was swept, or else the one with the least risk.
        measure: The measure of risk, such as "std" or "cte".

    Example:
        >>> import results
        >>> figure = results.plots.trade_off(results.load_stress("stress"), "delta")
    """
    strategy, cells = strategy or subject(test), needed(test, "trade_off")
    priced = any(test.figures(cell["cell"], strategy, "costs")["value"] for cell in cells)
    figure, axes = new_figure(height=3.4)
    colour = strategy_colours(test.strategies)[strategy]
    for turn, band in enumerate(dict.fromkeys(cell["place"]["band"] for cell in cells)):
        line = [cell for cell in cells if cell["place"]["band"] == band]
        counts = [cell["place"]["rebalances_per_year"] for cell in line]
        costs, risks = (losses(test, line, strategy, key) for key in ("costs", measure))
        look = {"ls": DASHES[turn % len(DASHES)], "marker": MARKERS[turn % len(MARKERS)], "ms": 4.5, "lw": 1}
        axes.plot(
            costs if priced else counts,
            risks,
            color=colour,
            mfc="white" if turn else colour,
            label=band_words(band),
            **look,
        )
        if not priced:
            axes.set_xscale("log")
            axes.set_xticks(counts, map(str, counts))
            axes.minorticks_off()
        elif turn == 0:
            for count, *point in zip(counts, costs, risks, strict=True):
                axes.annotate(
                    f"{count} a year",
                    tuple(point),
                    xytext=(0, -12),
                    textcoords="offset points",
                    ha="center",
                    size=8,
                )
    if priced:
        axes.xaxis.set_major_formatter(ticks(test, "costs"))
        axes.locator_params("x", nbins=5)
    axes.margins(x=0.2 if priced else 0.08, y=0.14)
    axes.yaxis.set_major_formatter(ticks(test, measure))
    axes.set(xlabel="Mean costs" if priced else "Rebalances a year", ylabel=label(test, measure))
    axes.set_title(f"{'Cost' if priced else 'Frequency'} against risk: “{whole(strategy, 24)}”")
    legend_below(figure, axes)
    return figure


@styled
def reverse(test: StoredStressTest, strategy: str | None = None, measure: str = "cte95") -> Figure:
    """A measure against the percentage error in lapse rates, with its limit and any breaches.

    Amounts are present values.

    Args:
        test: A stress test with `stress.reverse`.
        strategy: Its name; by default the one that was swept, or else the one with the least risk.
        measure: "cte95" or "cte" for the limit on the CTE, which is at the study's level; or "pass_rate" for
            the share of quarters that pass the effectiveness test.

    Example:
        >>> import results
        >>> figure = results.plots.reverse(results.load_stress("stress"), "full")
    """
    strategy, cells = strategy or subject(test), needed(test, "reverse")
    criteria = list(dict.fromkeys(each["criterion"] for each in test.manifest["breaches"]))
    measure = criteria[0] if measure in ("cte", "cte95") else measure
    if measure not in criteria:
        raise ResultsError(f'This reverse stress has no limit on "{measure}". Use cte or pass_rate.')
    rungs = [cell["place"]["lapse_factor"] for cell in cells]
    stored = (test.figures(cell["cell"], strategy, measure)["value"] for cell in cells)
    curve = dict(zip(rungs, stored, strict=True))
    found = [
        each
        for each in test.manifest["breaches"]
        if (each["strategy"], each["criterion"]) == (strategy, measure)
    ]
    failures = {each["factor"]: each["limit"] for each in found if each["factor"] is not None}
    factors, values = np.array(sorted((curve | failures).items()), dtype=float).T
    figure, axes = new_figure(height=2.8)
    axes.plot(factors - 1, values, marker="o", ms=3, color=strategy_colours(test.strategies)[strategy])
    if found and found[0]["limit"] is not None:
        axes.axhline(found[0]["limit"], color=INK, ls="--", lw=0.9)
    axes.plot([factor - 1 for factor in failures], list(failures.values()), "X", color=INK, ms=7)
    axes.xaxis.set_major_formatter("{x:+.0%}")
    axes.locator_params("x", nbins=5)
    axes.yaxis.set_major_formatter(ticks(test, measure))
    axes.set_xlabel("Actual lapse rates against the study's")
    name = "Pass rate" if measure == "pass_rate" else Money.of(test.manifest).cte
    axes.set_title(f"{name} of “{whole(strategy, 24)}”")
    return figure
