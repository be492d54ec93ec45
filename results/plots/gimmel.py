"""Gimmel over moneyness and time."""

import numpy as np
import polars as pl
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from results.analysis.statistics import Floats
from results.plots.style import DASHES, DIVERGING, GREY, INK, amount_ticks, legend_below, new_figure, styled
from results.storage.run import StoredRun
from results.wording import years

TABLE = "gimmel_map"
MONEYNESS, UNIT = "Account / benefit base", "Gimmel, per index point squared"


def gimmel_map(run: StoredRun) -> Figure:
    """Dynamic less static gamma, per index point squared, by account over benefit base and by time.

    Args:
        run: A run, from `results.load`.

    Example:
        >>> import results
        >>> figure = results.plots.gimmel_map(results.load("run"))
    """
    return draw_map(run.scan(TABLE).collect())


@styled
def draw_map(table: pl.DataFrame) -> Figure:
    """The same from a frame of `time`, `moneyness` and `gimmel`."""
    times, moneyness, gimmel = _grid(table)
    # Gamma is sharp just before maturity, and would leave the rest of the map blank.
    limit = np.quantile(np.abs(gimmel), 0.99) or np.abs(gimmel).max() or 1.0

    figure, axes = new_figure(height=3.3)
    mesh = axes.pcolormesh(
        times, moneyness, gimmel.T, cmap=f"{DIVERGING}_r", vmin=-limit, vmax=limit, rasterized=True
    )
    axes.axhline(1, color=INK, linewidth=0.7, linestyle="--")
    axes.set(title="Gimmel over moneyness and time", xlabel="Years from the start", ylabel=MONEYNESS)
    axes.set_yscale("log")
    _moneyness_ticks(axes.yaxis)
    axes.grid(False)
    bar = figure.colorbar(mesh, extend="both", ticks=MaxNLocator(6, symmetric=True), format=amount_ticks())
    bar.set_label(UNIT)
    bar.outline.set_visible(False)
    return figure


@styled
def gimmel_profile(run: StoredRun) -> Figure:
    """Gimmel, per index point squared, against moneyness at the start and at two later times.

    Args:
        run: A run, from `results.load`.

    Example:
        >>> import results
        >>> figure = results.plots.gimmel_profile(results.load("run"))
    """
    times, moneyness, gimmel = _grid(run.scan(TABLE).collect())
    figure, axes = new_figure(height=3.3)
    for row, dashes in zip(sorted({0, len(times) // 2, 4 * len(times) // 5}), DASHES, strict=False):
        label = f"after {years(times[row])}" if times[row] else "at the start"
        axes.plot(moneyness, gimmel[row], color=INK, ls=dashes, label=label)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(title="Gimmel against moneyness", xlabel=MONEYNESS, ylabel=UNIT, xscale="log", xmargin=0)
    _moneyness_ticks(axes.xaxis)
    axes.yaxis.set_major_formatter(amount_ticks())
    legend_below(figure, axes)
    return figure


def _grid(table: pl.DataFrame) -> tuple[Floats, Floats, Floats]:
    """Times, moneyness, and Gimmel of shape (times, moneyness)."""
    table = table.sort("time", "moneyness")
    times, moneyness = (table[axis].unique(maintain_order=True).to_numpy() for axis in ("time", "moneyness"))
    return times, moneyness, table["gimmel"].to_numpy().reshape(times.size, moneyness.size)


def _moneyness_ticks(axis: Axis) -> None:
    axis.set(major_locator=FixedLocator([0.5, 0.7, 1, 1.4, 2]), major_formatter=amount_ticks())
    axis.set_minor_locator(NullLocator())
