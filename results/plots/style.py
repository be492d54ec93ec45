"""The look that all plots share.

Decorate a plot function with `@styled`, start it with `new_figure`, and pass users' text through `literal`.
"""

import io
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from results.storage.manifest import Reporting
from results.storage.run import StoredRun

# Okabe and Ito's colours without their yellow, then three of Paul Tol's: all safe for colour-blind readers.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#332288", "#999933", "#882255")
DASHES = ("-", "--", "-.", ":")
INK, GREY, PALE = "#1d2733", "#66717e", "#e3e7ec"
ADVERSE, FAVOURABLE = "#D55E00", "#0072B2"
SEQUENTIAL, DIVERGING = "cividis", "PuOr"

HALF, FULL = 4.4, 9.0
"""Figure widths in inches. Half-width figures stand two abreast on a page, and fit a phone."""

PNL_AXIS = "P&L, present value (gain +)"

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "text.color": INK,
    "text.usetex": False,
    "axes.prop_cycle": f"cycler(color={list(PALETTE)})",
    "figure.titlesize": 10,
    "figure.titleweight": "bold",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # placing titles automatically takes an eighth of a report's time
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-9, 13),  # a power of ten would stand where the title does
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "date.converter": "concise",
}

styled = rc_context(STYLE)
"""A decorator: the style holds while the function runs, and the user's own settings are left alone."""


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show it even where pyplot was never imported."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=120)
        return image.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, *, width: float = HALF, height: float = 3.0, **options: Any
) -> tuple[Figure, Any]:
    """A figure that pyplot does not know of, and its axes as `Figure.subplots(**options)` gives them."""
    figure = _Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in figure.axes:
        panel.tick_params(labelsize=8.5, color=GREY, labelcolor=INK, length=3)
        panel.grid(color=PALE, linewidth=0.6)
    return figure, axes


def strategy_colours(names: Iterable[str]) -> dict[str, str]:
    """A colour for each strategy. Give all of a run's strategies, in the run's order."""
    return {name: PALETTE[place % len(PALETTE)] for place, name in enumerate(names)}


def literal(text: str, longest: int = 28) -> str:
    """Users' text as a label: never mathtext, never dropped from a legend, on one short line."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(text) > longest:
        half = longest // 2
        text = f"{text[: half - 1]}…{text[-half:]}"
    hidden = "\N{ZERO WIDTH SPACE}" if text.startswith("_") else ""
    return hidden + text.replace("$", r"\$")


def currency(run: StoredRun) -> str:
    return Reporting.of(run.manifest).currency


def amount_ticks(symbol: str = "", signed: bool = False) -> FuncFormatter:
    """Tick labels such as 0.25, 40k and 1.5m, for linear and logarithmic axes."""

    def label(value: float, _position: int | None) -> str:
        sizes = ((1e9, "bn"), (1e6, "m"), (1e4, "k"))
        start, suffix = next(((size, name) for size, name in sizes if abs(value) >= size), (1, ""))
        scaled = value / (1e3 if suffix == "k" else start)
        scaled = round(float(scaled), 12)
        sign = "-" if scaled < 0 else "+" * (signed and scaled > 0)
        text = f"{sign}{literal(symbol)}{abs(scaled):,.6g}{suffix}"
        return text.replace("-", "\N{MINUS SIGN}")

    return FuncFormatter(label)


def strategy_line(names: Sequence[str], name: str) -> dict[str, Any]:
    """Arguments of `plot` for one of a run's strategies. Dashes tell them apart once the colours repeat."""
    turn = names.index(name) // len(PALETTE)
    return {"color": strategy_colours(names)[name], "ls": DASHES[turn % len(DASHES)], "label": literal(name)}


def legend_below(figure: Figure, axes: Axes) -> None:
    """A legend under the figure, which grows if the legend is long."""
    handles, labels = axes.get_legend_handles_labels()
    inches = np.cumsum(sorted((0.46 + 0.064 * len(label) for label in labels), reverse=True))
    columns = max(int((inches <= figure.get_figwidth()).sum()), 1)
    figure.set_figheight(figure.get_figheight() + 0.19 * max((len(labels) - 1) // columns - 2, 0))
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, columnspacing=1.2, handlelength=1.8
    )


def time_axis(axes: Axes, dated: bool, symbol: str = "") -> None:
    """For amounts against days or years."""
    axes.margins(x=0.01)
    axes.yaxis.set_major_formatter(amount_ticks(symbol))
    if dated:
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    else:
        axes.set_xlabel("Years")
