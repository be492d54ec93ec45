"""Two runs' risk, strategy by strategy."""

from matplotlib.figure import Figure

from results.display.money import Money
from results.display.summary import measures
from results.display.tables import MISSING
from results.plots.style import amount_ticks, literal, new_figure, strategy_colours, styled
from results.storage.comparison_shapes import Comparison
from results.storage.shapes import ByKey


@styled
def risk_change(comparison: Comparison, measure: str = "std") -> Figure:
    """A bar for each run and strategy. `measure` is a figure of the summary, such as "std" or "cte"."""
    colours, money = strategy_colours(comparison["strategies"]), Money(**comparison["reporting"])
    figure, axes = new_figure(height=1.1 + 0.48 * len(colours))
    for row, (name, colour) in enumerate(colours.items()):
        entry = comparison["strategies"][name]
        for side, figures, shift, opacity in (("A", entry["a"], -0.2, 0.4), ("B", entry["b"], 0.2, 1.0)):
            shown: ByKey = figures or {}
            value = shown.get(measure)
            axes.barh(row + shift, value or 0, 0.38, color=colour, alpha=opacity)
            label = f"{side}: {literal(money.at(shown, measure)) if value is not None else MISSING}"
            end = (max(value or 0, 0), row + shift)
            axes.annotate(label, end, (3, 0), textcoords="offset points", va="center", size=8)
    axes.set_yticks(range(len(colours)), [literal(name) for name in colours])
    axes.set(
        title=(measures(money, True) | measures(money, False))[measure].heading,
        xlabel="Present value",
        xmargin=0.25,
    )
    axes.invert_yaxis()
    axes.xaxis.set_major_formatter(amount_ticks(money.currency))
    axes.locator_params(axis="x", nbins=5)
    axes.grid(False, axis="y")
    return figure
