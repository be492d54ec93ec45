"""A picture of a run's GAAP earnings."""

import polars as pl
from matplotlib.figure import Figure

from results.plots.style import GREY, PALETTE, currency, legend_below, literal, new_figure, styled, time_axis
from results.storage.run import StoredRun


@styled
def results_to_date(run: StoredRun, rows: pl.DataFrame) -> Figure:
    """The economic and the GAAP result, undiscounted. `rows` are one strategy's on one path."""
    figure, axes = new_figure(height=3.1)
    dated = run.summary["source"] == "history"
    times, net_income = rows["date" if dated else "time"], rows["net_income"].cum_sum()
    axes.plot(times, rows["economic_result"].cum_sum(), color=GREY, ls="--", label="economic")
    axes.plot(times, net_income, color=PALETTE[0], label="net income")
    if (other := rows["other_comprehensive_income"]).to_numpy().any():
        axes.plot(times, net_income + other.cum_sum(), color=PALETTE[1], label="with own credit")
    axes.set(
        title=f"{literal(rows['strategy'][0])}, path {rows['path'][0]}", ylabel="Result to date (gain +)"
    )
    time_axis(axes, dated, currency(run))
    legend_below(figure, axes)
    return figure
