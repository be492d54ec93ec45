"""The charts of a stress test: bars by stress, the matrix, a sweep, the trade-off and the reverse stress."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import Formatter, PercentFormatter

from results.analysis.statistics import Z95
from results.display.money import Money
from results.display.stress import (
    as_loss,
    band_words,
    cells_on,
    day_one_loss,
    headline_measure,
    label,
    label_in_sentence,
    main_strategy,
    swept_keys,
)
from results.display.tables import number
from results.errors import ResultsError
from results.plots.style import (
    ADVERSE,
    DASHES,
    FAVOURABLE,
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
from results.storage.stress import BOTH, CHANGES, SINGLE_STRESSES, Row, StoredStressTest

MOST_BARS = 25
PALE_BAR = 0.4

MOST_LABELLED = 9
"""A heat map with more rows or columns than this has a colour bar in place of figures."""

MARKERS = "os^Dv"


@styled
def tornado(test: StoredStressTest, strategy: str | None = None, measure: str | None = None) -> Figure:
    """The change that each stress makes, largest first. A changed assumption has a pale bar.

    Amounts are present values, and losses are positive.

    Args:
        test: A stress test with lapse or market stresses, a sweep or scenarios.
        strategy: Its name; by default the one that was swept, or else the one with the least risk.
        measure: One of the table's, such as "mean" or "std". By default "cte", or "mean" with too few paths
            for it.

    Example:
        >>> import results
        >>> figure = results.plots.tornado(results.load_stress("stress"), "delta")
    """
    strategy, measure = strategy or main_strategy(test), measure or headline_measure(test)
    return largest_changes(test, strategy, measure, MOST_BARS)


@styled
def largest_changes(test: StoredStressTest, strategy: str, measure: str, most: int) -> Figure:
    bars: dict[str, list[tuple[bool, Row]]] = {}
    for cell in required_cells(test, *SINGLE_STRESSES):
        figures = as_loss(test, cell["cell"], strategy, measure)
        if figures["change"] is not None:
            bars.setdefault(cell["stress"], []).insert(0, (cell["question"] in (CHANGES, BOTH), figures))
    reach = {name: max(abs(figures["change"]) for _, figures in pair) for name, pair in bars.items()}
    names = sorted(bars, key=lambda name: -reach[name])[:most]
    figure, axes = _bar_chart(names)
    for row, name in enumerate(names):
        height = 0.76 / len(bars[name])
        for place, (rebooked, figures) in enumerate(bars[name]):
            at, change = row - 0.38 + (place + 0.5) * height, figures["change"]
            axes.barh(at, change, height, color=_colour(change), alpha=PALE_BAR if rebooked else 1)
            if figures["change_error"]:
                axes.errorbar(change, at, xerr=Z95 * figures["change_error"], color=INK, lw=0.9)
    axes.xaxis.set_major_formatter(measure_ticks(test, measure, signed=True))
    shown = f": the {most} largest of {len(bars)}" if len(bars) > most else ""
    figure.suptitle(
        f"Change in the {label_in_sentence(test, measure)} of “{wrapped(strategy)}”{shown}", x=0.01, ha="left"
    )
    keys = [Patch(color=ADVERSE, label="Adverse"), Patch(color=FAVOURABLE, label="Favourable")]
    if any(rebooked for name in names for rebooked, _ in bars[name]):
        meaning = "Pale: assumption changes (after day one). Dark: it stays"
        keys.append(Patch(color=GREY, alpha=PALE_BAR, label=meaning))
    figure.legend(handles=keys, loc="outside lower center", ncols=3)
    return figure


@styled
def revaluation(test: StoredStressTest) -> Figure:
    """The day-one loss from each standard change of the lapse assumption.

    Amounts are present values, and losses are positive.

    Args:
        test: A stress test with the standard lapse stresses.

    Example:
        >>> import results
        >>> figure = results.plots.revaluation(results.load_stress("stress"))
    """
    required_cells(test, "lapse")
    moves = {cell["stress"]: day_one_loss(test, cell["cell"]) for cell in cells_on(test, CHANGES)}
    names = sorted(moves, key=lambda name: -abs(moves[name]))
    figure, axes = _bar_chart(names)
    sizes = [moves[name] for name in names]
    axes.barh(range(len(names)), sizes, 0.7, color=[_colour(size) for size in sizes])
    axes.xaxis.set_major_formatter(measure_ticks(test, "revaluation", signed=True))
    figure.suptitle(f"{label(test, 'revaluation')}: the rise in the liability", x=0.01, ha="left")
    return figure


def _colour(change: float) -> str:
    return ADVERSE if change > 0 else FAVOURABLE


def _bar_chart(names: Sequence[str]) -> tuple[Figure, Axes]:
    labels = [wrapped(name) for name in names]
    lines = max((text.count("\n") for text in labels), default=0)
    figure, axes = new_figure(width=FULL, height=1.1 + (0.23 + 0.13 * lines) * len(names))
    axes.set_yticks(range(len(names)), labels)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.axvline(0, color=INK, lw=0.8)
    axes.grid(False, axis="y")
    axes.locator_params("x", nbins=6)
    return figure, axes


@styled
def matrix(test: StoredStressTest, strategy: str | None = None, measure: str | None = None) -> Figure:
    """A heat map with assumed lapses down and actual lapses across.

    Amounts are present values, and losses are positive.

    Args:
        test: A stress test with the standard matrix.
        strategy: Its name; by default the one that was swept, or else the one with the least risk.
        measure: One of the table's, such as "mean" or "std". By default "cte", or "mean" with too few paths
            for it.

    Example:
        >>> import results
        >>> figure = results.plots.matrix(results.load_stress("stress"), "full", "mean")
    """
    strategy, measure = strategy or main_strategy(test), measure or headline_measure(test)
    return _heat_map(test, required_cells(test, "matrix"), ("assumed", "actual"), strategy, measure)


@styled
def sweep(test: StoredStressTest, strategy: str | None = None, measure: str | None = None) -> Figure:
    """A line chart of a sweep of one key, or a heat map of a sweep of two.

    Amounts are present values, and losses are positive.

    Args:
        test: A stress test with such a sweep.
        strategy: Its name; by default the one that was swept, or else the one with the least risk.
        measure: One of the table's, such as "mean" or "std". By default "cte", or "mean" with too few paths
            for it.

    Example:
        >>> import results
        >>> figure = results.plots.sweep(results.load_stress("stress"), "delta", "costs")
    """
    strategy, measure, keys = (
        strategy or main_strategy(test),
        measure or headline_measure(test),
        swept_keys(test),
    )
    if len(keys) not in (1, 2):
        raise ResultsError(
            f"This chart takes one or two swept keys, and {test.location} has {len(keys)}. Use tornado."
        )
    return (_line_chart if len(keys) == 1 else _heat_map)(test, test.cells("sweep"), keys, strategy, measure)


def _line_chart(
    test: StoredStressTest, cells: Sequence[Row], keys: Sequence[str], strategy: str, measure: str
) -> Figure:
    (key,) = keys
    numeric = all(isinstance(cell["place"].get(key), int | float) for cell in cells)
    cells = sorted(cells, key=lambda cell: cell["place"][key]) if numeric else cells
    swept = [cell["place"].get(key) for cell in cells]
    figure, axes = new_figure(width=FULL, height=3.2)
    axes.errorbar(
        swept if numeric else range(len(cells)),
        losses(test, cells, strategy, measure),
        Z95 * np.nan_to_num(losses(test, cells, strategy, measure, "change_error")),
        # Nothing lies between values that are not numbers.
        fmt="o-" if numeric else "o",
        ms=4,
        color=strategy_colours(test.strategies)[strategy],
        ecolor=INK,
        elinewidth=0.9,
        label="Swept",
    )
    if (before := as_loss(test, cells[0]["reference"], strategy, measure)["value"]) is not None:
        axes.axhline(before, color=GREY, ls="--", lw=0.9, label="Unstressed")
    if not numeric:
        axes.set_xticks(range(len(cells)), [_tick(value, max(100 // len(cells), 10)) for value in swept])
        axes.set_xlim(-0.5, len(cells) - 0.5)
    axes.set(xlabel=wrapped(key), title=f"{label(test, measure)} of “{wrapped(strategy)}”")
    axes.yaxis.set_major_formatter(measure_ticks(test, measure))
    legend_below(figure, axes)
    return figure


def _heat_map(
    test: StoredStressTest, cells: Sequence[Row], keys: Sequence[str], strategy: str, measure: str
) -> Figure:
    down, across = (list(dict.fromkeys(cell["place"].get(key) for cell in cells)) for key in keys)
    # Cells come in the order of a product, with the last key changing fastest.
    values, errors = (
        losses(test, cells, strategy, measure, key).reshape(len(down), len(across))
        for key in ("value", "error")
    )
    labelled, money = max(values.shape) <= MOST_LABELLED, Money.of(test.manifest)
    width = HALF if len(across) <= 5 else FULL
    figure, axes = new_figure(width=width, height=1.6 + min(0.38 * len(down), 5))
    image = axes.imshow(values, cmap=colormaps[f"{SEQUENTIAL}_r"], aspect="auto")
    for axis, key, names in zip((axes.yaxis, axes.xaxis), keys, (down, across), strict=True):
        every = -(-len(names) // 12)
        axis.set_ticks(range(0, len(names), every), map(_tick, names[::every]), fontsize=7.5)
        axis.set_label_text(
            f"{key.capitalize()} lapses" if key in ("assumed", "actual") else wrapped(key, 34)
        )
    axes.grid(False)
    figure.suptitle(f"{label(test, measure)} of “{wrapped(strategy, 30)}”")
    if not labelled:
        figure.colorbar(image, format=measure_ticks(test, measure))
    for (row, column), value in np.ndenumerate(values if labelled else np.empty((0, 0))):
        known, error = np.isfinite(value), float(np.nan_to_num(errors[row, column]))
        text = money(float(value), error) if known and measure != "pass_rate" else number(float(value), ".0%")
        colour = "white" if known and sum(image.to_rgba(value)[:3]) < 1.6 else INK
        axes.text(column, row, literal(text), ha="center", va="center", size=8, color=colour)
    return figure


def _tick(value: Any, width: int = 11) -> str:
    return wrapped(f"{value:g}" if isinstance(value, float) else str(value), width)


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
    strategy, cells = strategy or main_strategy(test), required_cells(test, "trade_off")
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
        axes.xaxis.set_major_formatter(measure_ticks(test, "costs"))
        axes.locator_params("x", nbins=5)
    axes.margins(x=0.2 if priced else 0.08, y=0.14)
    axes.yaxis.set_major_formatter(measure_ticks(test, measure))
    axes.set(xlabel="Mean costs" if priced else "Rebalances a year", ylabel=label(test, measure))
    axes.set_title(f"{'Cost' if priced else 'Frequency'} against risk: “{wrapped(strategy, 24)}”")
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
    strategy, cells = strategy or main_strategy(test), required_cells(test, "reverse")
    criteria = list(dict.fromkeys(breach["criterion"] for breach in test.manifest["breaches"]))
    measure = criteria[0] if measure in ("cte", "cte95") else measure
    if measure not in criteria:
        raise ResultsError(f'This reverse stress has no limit on "{measure}". Use cte or pass_rate.')
    tried = [cell["place"]["lapse_factor"] for cell in cells]
    stored = (test.figures(cell["cell"], strategy, measure)["value"] for cell in cells)
    curve = dict(zip(tried, stored, strict=True))
    found = [
        breach
        for breach in test.manifest["breaches"]
        if (breach["strategy"], breach["criterion"]) == (strategy, measure)
    ]
    failures = {breach["factor"]: breach["limit"] for breach in found if breach["factor"] is not None}
    factors, values = np.array(sorted((curve | failures).items()), dtype=float).T
    figure, axes = new_figure(height=2.8)
    axes.plot(factors - 1, values, marker="o", ms=3, color=strategy_colours(test.strategies)[strategy])
    if found and found[0]["limit"] is not None:
        axes.axhline(found[0]["limit"], color=INK, ls="--", lw=0.9)
    axes.plot([factor - 1 for factor in failures], list(failures.values()), "X", color=INK, ms=7)
    axes.xaxis.set_major_formatter("{x:+.0%}")
    axes.locator_params("x", nbins=5)
    axes.yaxis.set_major_formatter(measure_ticks(test, measure))
    axes.set_xlabel("Actual lapse rates against the study's")
    name = "Pass rate" if measure == "pass_rate" else Money.of(test.manifest).cte
    axes.set_title(f"{name} of “{wrapped(strategy, 24)}”")
    return figure


def required_cells(test: StoredStressTest, *parts: str) -> list[Row]:
    if cells := test.cells(*parts):
        return cells
    raise ResultsError(f"{test.location} has no {' or '.join(parts)} cells. Ask for them under [stress].")


def losses(
    test: StoredStressTest, cells: Sequence[Row], strategy: str, measure: str, key: str = "value"
) -> np.ndarray:
    """NaN, which Matplotlib leaves blank, where a figure is missing."""
    return np.array([as_loss(test, cell["cell"], strategy, measure)[key] for cell in cells], dtype=float)


def measure_ticks(test: StoredStressTest, measure: str, signed: bool = False) -> Formatter:
    if measure == "pass_rate":
        return PercentFormatter(1)
    return amount_ticks(Money.of(test.manifest).currency, signed)


def wrapped(text: str, width: int = 66) -> str:
    """Users' text as a label, wrapped and never cut."""
    return "\n".join(literal(line, width) for line in fill(text, width, break_on_hyphens=False).splitlines())
