"""A calibration's fit, drawn."""

from matplotlib.figure import Figure

from market_data.calibration.estimates import Panel
from results.plots.style import PALETTE, legend_below, literal, new_figure, styled

_CROWDED = 500
_LONGEST = 60


@styled
def fit_plot(panel: Panel) -> Figure:
    """One of `Calibration.panels`."""
    figure, axes = new_figure(height=3.3)
    for trace in panel.traces:
        look = {"color": PALETTE[trace.group % len(PALETTE)], "label": literal(trace.label, _LONGEST)}
        if trace.points:
            axes.errorbar(trace.x, trace.y, trace.margin, fmt="o", markersize=3, elinewidth=0.8, **look)
        else:
            axes.plot(trace.x, trace.y, linewidth=0.6 if len(trace.y) > _CROWDED else None, **look)
    axes.set(title=literal(panel.title, _LONGEST), xlabel=panel.x_label, ylabel=panel.y_label)
    if len(panel.traces) > 1:
        legend_below(figure, axes)
    return figure
