"""Bar charts of what each stress does, and what all charts of a stress test share."""

from collections.abc import Sequence
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import Formatter, PercentFormatter

from results.analysis.statistics import Z95
from results.display.money import Money
from results.display.stress_figures import (
    as_loss,
    cells_on,
    day_one_loss,
    headline_measure,
    inline,
    label,
    subject,
)
from results.errors import ResultsError
from results.plots.style import (
    ADVERSE,
    FAVOURABLE,
    FULL,
    GREY,
    INK,
    amount_ticks,
    literal,
    new_figure,
    styled,
)
from results.storage.stress import Row, StoredStressTest
from results.storage.stress_columns import BOTH, CHANGES, SINGLE_STRESSES

MOST_BARS = 25
PALE_BAR = 0.4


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
    return largest_changes(test, strategy or subject(test), measure or headline_measure(test), MOST_BARS)


@styled
def largest_changes(test: StoredStressTest, strategy: str, measure: str, most: int) -> Figure:
    bars: dict[str, list[tuple[bool, Row]]] = {}
    for cell in needed(test, *SINGLE_STRESSES):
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
    axes.xaxis.set_major_formatter(ticks(test, measure, signed=True))
    shown = f": the {most} largest of {len(bars)}" if len(bars) > most else ""
    figure.suptitle(f"Change in the {inline(test, measure)} of “{whole(strategy)}”{shown}", x=0.01, ha="left")
    keys = [Patch(color=ADVERSE, label="Adverse"), Patch(color=FAVOURABLE, label="Favourable")]
    if any(rebooked for name in names for rebooked, _ in bars[name]):
        keys.append(
            Patch(
                color=GREY, alpha=PALE_BAR, label="Pale: assumption changes (after day one). Dark: it stays"
            )
        )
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
    needed(test, "lapse")
    moves = {cell["stress"]: day_one_loss(test, cell["cell"]) for cell in cells_on(test, CHANGES)}
    names = sorted(moves, key=lambda name: -abs(moves[name]))
    figure, axes = _bar_chart(names)
    sizes = [moves[name] for name in names]
    axes.barh(range(len(names)), sizes, 0.7, color=[_colour(size) for size in sizes])
    axes.xaxis.set_major_formatter(ticks(test, "revaluation", signed=True))
    figure.suptitle(f"{label(test, 'revaluation')}: the rise in the liability", x=0.01, ha="left")
    return figure


def needed(test: StoredStressTest, *parts: str) -> list[Row]:
    if cells := test.cells(*parts):
        return cells
    raise ResultsError(f"{test.location} has no {' or '.join(parts)} cells. Ask for them under [stress].")


def losses(
    test: StoredStressTest, cells: Sequence[Row], strategy: str, measure: str, key: str = "value"
) -> np.ndarray:
    """NaN, which Matplotlib leaves blank, where a figure is missing."""
    return np.array([as_loss(test, cell["cell"], strategy, measure)[key] for cell in cells], dtype=float)


def ticks(test: StoredStressTest, measure: str, signed: bool = False) -> Formatter:
    if measure == "pass_rate":
        return PercentFormatter(1)
    return amount_ticks(Money.of(test.manifest).currency, signed)


def whole(text: str, width: int = 66) -> str:
    """Users' text as a label, wrapped and never cut."""
    return "\n".join(literal(line, width) for line in fill(text, width, break_on_hyphens=False).splitlines())


def _colour(change: float) -> str:
    return ADVERSE if change > 0 else FAVOURABLE


def _bar_chart(names: Sequence[str]) -> tuple[Figure, Axes]:
    labels = [whole(name) for name in names]
    lines = max((text.count("\n") for text in labels), default=0)
    figure, axes = new_figure(width=FULL, height=1.1 + (0.23 + 0.13 * lines) * len(names))
    axes.set_yticks(range(len(names)), labels)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.axvline(0, color=INK, lw=0.8)
    axes.grid(False, axis="y")
    axes.locator_params("x", nbins=6)
    return figure, axes
