"""Charts of a stress test's matrix and sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from results.analysis.statistics import Z95
from results.display.money import Money
from results.display.stress_figures import as_loss, headline_measure, label, subject, swept_keys
from results.display.tables import number
from results.errors import ResultsError
from results.plots.stress import losses, needed, ticks, whole
from results.plots.style import (
    FULL,
    GREY,
    HALF,
    INK,
    SEQUENTIAL,
    legend_below,
    literal,
    new_figure,
    strategy_colours,
    styled,
)
from results.storage.stress import Row, StoredStressTest

MOST_LABELLED = 9
"""A heat map with more rows or columns than this has a colour bar in place of figures."""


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
    strategy, measure = strategy or subject(test), measure or headline_measure(test)
    return _heat_map(test, needed(test, "matrix"), ("assumed", "actual"), strategy, measure)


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
    strategy, measure, keys = strategy or subject(test), measure or headline_measure(test), swept_keys(test)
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
    axes.set(xlabel=whole(key), title=f"{label(test, measure)} of “{whole(strategy)}”")
    axes.yaxis.set_major_formatter(ticks(test, measure))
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
        axis.set_label_text(f"{key.capitalize()} lapses" if key in ("assumed", "actual") else whole(key, 34))
    axes.grid(False)
    figure.suptitle(f"{label(test, measure)} of “{whole(strategy, 30)}”")
    if not labelled:
        figure.colorbar(image, format=ticks(test, measure))
    for (row, column), value in np.ndenumerate(values if labelled else np.empty((0, 0))):
        known, error = np.isfinite(value), float(np.nan_to_num(errors[row, column]))
        text = money(float(value), error) if known and measure != "pass_rate" else number(float(value), ".0%")
        colour = "white" if known and sum(image.to_rgba(value)[:3]) < 1.6 else INK
        axes.text(column, row, literal(text), ha="center", va="center", size=8, color=colour)
    return figure


def _tick(value: Any, width: int = 11) -> str:
    return whole(f"{value:g}" if isinstance(value, float) else str(value), width)
