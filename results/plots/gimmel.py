"""Gimmel over moneyness and time."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from results.errors import ResultsError
from results.plots.style import DIVERGING, INK, amount_ticks, new_figure, styled
from results.run import Run

TABLE = "gimmel_map"


@styled
def gimmel_map(run: Run) -> Figure:
    """Dynamic less static gamma, by account over benefit base and by time."""
    table = run.table(TABLE)
    if table is None:
        raise ResultsError(f"{run.location} has no map of Gimmel. Run a study of one contract.")
    table = table.sort("time", "moneyness")
    times, moneyness = (table[axis].unique(maintain_order=True).to_numpy() for axis in ("time", "moneyness"))
    gimmel = table["gimmel"].to_numpy().reshape(times.size, moneyness.size)
    # Gamma is sharp just before maturity, and would leave the rest of the map blank.
    limit = np.quantile(np.abs(gimmel), 0.99) or np.abs(gimmel).max() or 1.0

    figure, axes = new_figure(height=3.3)
    mesh = axes.pcolormesh(
        times, moneyness, gimmel.T, cmap=f"{DIVERGING}_r", vmin=-limit, vmax=limit, rasterized=True
    )
    axes.axhline(1, color=INK, linewidth=0.7, linestyle="--")
    axes.set(title="Gimmel over moneyness and time", xlabel="Years", ylabel="Account / benefit base")
    axes.grid(False)
    bar = figure.colorbar(mesh, extend="both", ticks=MaxNLocator(6, symmetric=True), format=amount_ticks())
    bar.set_label("Gimmel, per index point squared")
    bar.outline.set_visible(False)
    return figure
