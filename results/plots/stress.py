"""Charts of a stress test. Each function returns a Matplotlib figure."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from results.analysis.statistics import Z95
from results.display.stress import CRITERIA, cells_on, day_one, swept_keys
from results.display.tables import number
from results.errors import ResultsError
from results.plots.style import (
    DASHES,
    FULL,
    GREY,
    HALF,
    INK,
    SEQUENTIAL,
    amount_ticks,
    legend_below,
    literal,
    new_figure,
    strategy_colours,
    styled,
)
from results.storage.stress import Row, StoredStressTest, headline_measure, safest
from results.storage.stress_columns import BOTH, CHANGES, MEASURES, SINGLE_STRESSES

MOST_BARS = 20
MOST_LABELLED = 9
"""A heat map with more rows or columns than this has a colour bar in place of figures."""
MARKERS = "os^Dv"


@styled
def tornado(test: StoredStressTest, strategy: str | None = None, measure: str | None = None) -> Figure:
    """The change that each stress makes, largest first. A changed assumption has a pale bar of its own.

    Amounts are present values.

    Args:
        test: A stress test with lapse or market stresses, a sweep or scenarios.
        strategy: Its name; by default the one with the least unstressed risk.
        measure: One of the table's, such as "mean" or "std". By default "cte95", or "mean" with too few paths
            for it.

    Example:
        >>> import results
        >>> figure = results.plots.tornado(results.load_stress("stress"), "delta")
    """
    strategy, measure = strategy or safest(test), measure or headline_measure(test)
    bars: dict[str, list[tuple[bool, Row]]] = {}
    for cell in _needed(test, *SINGLE_STRESSES):
        figures = test.figures(cell["cell"], strategy, measure)
        if figures["change"] is not None:
            bars.setdefault(cell["stress"], []).insert(0, (cell["question"] in (CHANGES, BOTH), figures))
    reach = {name: max(abs(figures["change"]) for _, figures in pair) for name, pair in bars.items()}
    names = sorted(bars, key=lambda name: -reach[name])[:MOST_BARS]
    figure, axes = new_figure(width=FULL, height=1.3 + 0.27 * len(names))
    colour = strategy_colours(test.strategies)[strategy]
    labels = {
        False: "The assumption stays, right or wrong",
        True: "The assumption changes: P&L after day one",
    }
    for row, name in enumerate(names):
        height = 0.76 / len(bars[name])
        for place, (rebooked, figures) in enumerate(bars[name]):
            at, look = row - 0.38 + (place + 0.5) * height, {"color": colour, "alpha": 0.4 if rebooked else 1}
            axes.barh(at, figures["change"], height, label=labels.pop(rebooked, None), **look)
            if figures["change_error"]:
                axes.errorbar(figures["change"], at, xerr=Z95 * figures["change_error"], color=INK, lw=0.9)
    _finish_bars(axes, names, f"Change in {MEASURES[measure]}")
    shown = f", the {MOST_BARS} largest of {len(bars)}" if len(bars) > MOST_BARS else ""
    axes.set_title(f"What each stress does to {literal(strategy)}{shown}")
    if True not in labels:
        legend_below(figure, axes)
    return figure


@styled
def revaluation(test: StoredStressTest) -> Figure:
    """The day-one gain or loss from each standard change of the lapse assumption.

    Amounts are present values.

    Args:
        test: A stress test with the standard lapse stresses.

    Example:
        >>> import results
        >>> figure = results.plots.revaluation(results.load_stress("stress"))
    """
    _needed(test, "lapse")
    moves = {cell["stress"]: day_one(test, cell["cell"]) for cell in cells_on(test, CHANGES)}
    names = sorted(moves, key=lambda name: -abs(moves[name]))
    figure, axes = new_figure(height=1.1 + 0.27 * len(names))
    axes.barh(range(len(names)), [moves[name] for name in names], 0.7, color=GREY)
    _finish_bars(axes, names, MEASURES["revaluation"])
    axes.set_title("Revaluing the liability")
    return figure


@styled
def matrix(test: StoredStressTest, strategy: str | None = None, measure: str | None = None) -> Figure:
    """A heat map with assumed lapses down and actual lapses across.

    Amounts are present values.

    Args:
        test: A stress test with the standard matrix.
        strategy: Its name; by default the one with the least unstressed risk.
        measure: One of the table's, such as "mean" or "std". By default "cte95", or "mean" with too few paths
            for it.

    Example:
        >>> import results
        >>> figure = results.plots.matrix(results.load_stress("stress"), "full", "mean")
    """
    return _heat_map(test, _needed(test, "matrix"), ("assumed", "actual"), strategy, measure)


@styled
def sweep(test: StoredStressTest, strategy: str | None = None, measure: str | None = None) -> Figure:
    """A heat map of a sweep in which two keys vary.

    Amounts are present values.

    Args:
        test: A stress test with such a sweep.
        strategy: Its name; by default the one with the least unstressed risk.
        measure: One of the table's, such as "mean" or "std". By default "cte95", or "mean" with too few paths
            for it.

    Example:
        >>> import results
        >>> figure = results.plots.sweep(results.load_stress("stress"), "delta", "costs")
    """
    axes = swept_keys(test)
    if len(axes) != 2:
        raise ResultsError(
            f"A heat map takes two swept keys, and {test.location} has {len(axes)}. Use tornado."
        )
    return _heat_map(test, test.cells("sweep"), axes, strategy, measure)


@styled
def trade_off(test: StoredStressTest, strategy: str | None = None, measure: str = "std") -> Figure:
    """Risk against mean costs, a line per band; against frequency where there are no costs.

    Amounts are present values.

    Args:
        test: A stress test with `stress.trade_off`.
        strategy: Its name; by default the one with the least unstressed risk.
        measure: The measure of risk, such as "std" or "cte95".

    Example:
        >>> import results
        >>> figure = results.plots.trade_off(results.load_stress("stress"), "delta")
    """
    strategy, cells = strategy or safest(test), _needed(test, "trade_off")
    priced = any(test.figures(cell["cell"], strategy, "costs")["value"] for cell in cells)
    figure, axes = new_figure(height=3.4)
    colour = strategy_colours(test.strategies)[strategy]
    for turn, band in enumerate(dict.fromkeys(cell["place"]["band"] for cell in cells)):
        line = [cell for cell in cells if cell["place"]["band"] == band]
        counts = [cell["place"]["rebalances_per_year"] for cell in line]
        costs, risks = (_values(test, line, strategy, key) for key in ("costs", measure))
        look = {"ls": DASHES[turn % len(DASHES)], "marker": MARKERS[turn % len(MARKERS)], "ms": 4.5, "lw": 1}
        axes.plot(
            costs if priced else counts,
            risks,
            color=colour,
            mfc="white" if turn else colour,
            label=f"band {band:g}",
            **look,
        )
        if not priced:
            axes.set_xscale("log")
            axes.set_xticks(counts, map(str, counts))
            axes.minorticks_off()
        elif turn == 0:
            for count, *point in zip(counts, costs, risks, strict=True):
                axes.annotate(
                    f"{count} a year", tuple(point), xytext=(5, 4), textcoords="offset points", size=8
                )
    if priced:
        axes.xaxis.set_major_formatter(amount_ticks())
        axes.locator_params("x", nbins=5)
    axes.margins(x=0.2 if priced else 0.08, y=0.1)
    axes.yaxis.set_major_formatter(amount_ticks())
    axes.set(xlabel=MEASURES["costs"] if priced else "Rebalances a year", ylabel=MEASURES[measure])
    axes.set_title(f"{'Cost' if priced else 'Frequency'} against risk: {literal(strategy, 20)}")
    legend_below(figure, axes)
    return figure


@styled
def reverse(test: StoredStressTest, strategy: str | None = None, measure: str = "cte95") -> Figure:
    """A measure against the percentage error in lapse rates, with its limit and any breaches.

    Amounts are present values.

    Args:
        test: A stress test with `stress.reverse`.
        strategy: Its name; by default the one with the least unstressed risk.
        measure: "cte95", or "pass_rate" for the share of quarters that pass the effectiveness test.

    Example:
        >>> import results
        >>> figure = results.plots.reverse(results.load_stress("stress"), "full")
    """
    strategy, cells = strategy or safest(test), _needed(test, "reverse")
    if measure not in CRITERIA:
        raise ResultsError(f'A reverse stress has no criterion "{measure}". Use {" or ".join(CRITERIA)}.')
    rungs = [cell["place"]["lapse_factor"] for cell in cells]
    curve = dict(zip(rungs, _values(test, cells, strategy, measure), strict=True))
    found = [
        each
        for each in test.manifest["breaches"]
        if (each["strategy"], each["criterion"]) == (strategy, measure)
    ]
    failures = {each["factor"]: each["limit"] for each in found if each["factor"] is not None}
    factors, values = np.array(sorted((curve | failures).items())).T
    figure, axes = new_figure(height=2.8)
    axes.plot(factors - 1, values, marker="o", ms=3, color=strategy_colours(test.strategies)[strategy])
    if found and found[0]["limit"] is not None:
        axes.axhline(found[0]["limit"], color=INK, ls="--", lw=0.9)
    axes.plot([factor - 1 for factor in failures], list(failures.values()), "X", color=INK, ms=7)
    axes.xaxis.set_major_formatter("{x:+.0%}")
    axes.locator_params("x", nbins=5)
    axes.yaxis.set_major_formatter("{x:.0%}" if measure == "pass_rate" else amount_ticks())
    axes.set(xlabel="Actual lapse rates against the study's", ylabel=MEASURES[measure])
    axes.set_title(f"{literal(strategy, 20)}: {CRITERIA[measure]}")
    return figure


def _needed(test: StoredStressTest, *parts: str) -> list[Row]:
    if cells := test.cells(*parts):
        return cells
    raise ResultsError(f"{test.location} has no {' or '.join(parts)} cells. Ask for them under [stress].")


def _values(test: StoredStressTest, cells: Sequence[Row], strategy: str, measure: str) -> np.ndarray:
    """NaN, which Matplotlib leaves blank, where a figure is missing."""
    return np.array([test.figures(cell["cell"], strategy, measure)["value"] for cell in cells], dtype=float)


def _finish_bars(axes: Axes, names: Sequence[str], label: str) -> None:
    axes.set_yticks(range(len(names)), [literal(name, 56) for name in names])
    axes.set(ylim=(len(names) - 0.4, -0.6), xlabel=label)
    axes.axvline(0, color=INK, lw=0.8)
    axes.grid(False, axis="y")
    axes.xaxis.set_major_formatter(amount_ticks())


def _heat_map(
    test: StoredStressTest,
    cells: Sequence[Row],
    keys: Sequence[str],
    strategy: str | None,
    measure: str | None,
) -> Figure:
    strategy, measure = strategy or safest(test), measure or headline_measure(test)
    down, across = (list(dict.fromkeys(cell["place"].get(key) for cell in cells)) for key in keys)
    # Cells come in the order of a product, with the last key changing fastest.
    values = _values(test, cells, strategy, measure).reshape(len(down), len(across))
    labelled = max(values.shape) <= MOST_LABELLED
    width = HALF if len(across) <= 5 else FULL
    figure, axes = new_figure(width=width, height=1.6 + min(0.38 * len(down), 5))
    gains = "gain" in MEASURES[measure] or measure == "pass_rate"
    image = axes.imshow(values, cmap=colormaps[SEQUENTIAL + ("" if gains else "_r")], aspect="auto")
    for axis, key, ticks in zip((axes.yaxis, axes.xaxis), keys, (down, across), strict=True):
        every = -(-len(ticks) // 12)
        axis.set_ticks(range(0, len(ticks), every), map(_tick, ticks[::every]), fontsize=7.5)
        axis.set_label_text(
            f"{key.capitalize()} lapses" if key in ("assumed", "actual") else literal(key, 40)
        )
    axes.grid(False)
    figure.suptitle(f"{literal(strategy, 20)}: {MEASURES[measure]}")
    if not labelled:
        figure.colorbar(image, format=amount_ticks())
    for (row, column), value in np.ndenumerate(values if labelled else np.empty((0, 0))):
        dark = np.isfinite(value) and sum(image.to_rgba(value)[:3]) < 1.6
        text = number(float(value), digits=3) if abs(value) < 1e4 else amount_ticks()(float(f"{value:.3g}"))
        axes.text(column, row, text, ha="center", va="center", size=8, color="white" if dark else INK)
    return figure


def _tick(value: Any) -> str:
    return fill(
        literal(f"{value:g}" if isinstance(value, float) else str(value), 24), 10, break_long_words=False
    )
