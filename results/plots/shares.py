"""What each attribution line adds to the mean, variance and tail of each strategy."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from results.analysis.attribution import ALWAYS_SHOWN, grouped_lines, is_active
from results.display.money import Money
from results.display.tables import measured
from results.display.tables import texts as cell_texts
from results.errors import ResultsError
from results.plots.style import FULL, GREY, HALF, literal, new_figure, strategy_colours, styled
from results.storage.run import StoredRun
from results.storage.shapes import ByKey

MOST_COLUMNS = 4
MEASURES = {
    "mean": ("mean", "Mean P&L by line, present value (gain +)"),
    "variance": ("variance_share", "Share of the variance of P&L, by line"),
    "tail": ("tail", "CTE by line, present value (loss +)"),
}
PATH_MEASURES = {
    "mean": ("mean", "P&L by line, present value (gain +)"),
    "variance": ("step_variance_share", "Share of the variance from date to date, by line"),
}


@styled
def attribution(run: StoredRun, measure: str = "variance") -> Figure:
    """Bars by attribution line and strategy. Each strategy has its own scale.

    Args:
        run: A run, from `results.load`.
        measure: "variance" for each line's share of it, or "mean" or "tail" for its part in the mean P&L or
            the CTE, as a present value. A run of one path has no tail.

    Example:
        >>> import results
        >>> figure = results.plots.attribution(results.load("run"), "tail")
    """
    measures = MEASURES if run.manifest["paths"] > 1 else PATH_MEASURES
    if measure not in measures:
        raise ResultsError(f'This run has no attribution of "{measure}". Use one of {", ".join(measures)}.')
    (key, title), money = measures[measure], Money.of(run.manifest)
    parts = {name: grouped_lines(entry) for name, entry in run.summary["strategies"].items()}
    labels = [
        label
        for label in parts[run.strategies[0]]
        if label in ALWAYS_SHOWN or any(is_active(lines[label]) for lines in parts.values())
    ]
    rows = -(-len(parts) // MOST_COLUMNS)
    columns = -(-len(parts) // rows)
    width, height = HALF if columns == 1 else FULL, 0.35 + rows * (0.35 + 0.2 * len(labels))
    figure, grid = new_figure(rows, columns, width=width, height=height, sharey=True, squeeze=False)
    for axes, (name, colour) in zip(grid.flat, strategy_colours(run.strategies).items(), strict=False):
        _bars(axes, [parts[name][label] for label in labels], key, colour, money)
        axes.set_title(literal(name, longest=80 // columns), size=9)
        axes.set_yticks(range(len(labels)), labels)
        for tick in axes.get_yticklabels():
            tick.set_fontweight("bold" if tick.get_text() in ALWAYS_SHOWN else "normal")
    for axes in grid.flat[len(parts) :]:
        axes.set_axis_off()
    grid.flat[0].set_ylim(len(labels) - 0.5, -0.6)
    figure.suptitle(title.replace("CTE", money.cte), x=0.005, ha="left")
    return figure


def _bars(axes: Axes, parts: list[ByKey], key: str, colour: str, money: Money) -> None:
    values = [part[key] or 0.0 for part in parts]
    low, high = min(0, *values), max(0, *values)
    span = high - low or 1.0
    spec = ".0%" if key.endswith("share") else money.level
    texts = [cell_texts(measured(part, key), spec)[0].replace("-", "\N{MINUS SIGN}") for part in parts]
    axes.barh(range(len(values)), values, 0.7, color=colour)
    for row, (value, text) in enumerate(zip(values, texts, strict=True)):
        axes.text(max(value, 0) + 0.04 * span, row, literal(text), va="center", size=8, in_layout=False)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set(xlim=(low - 0.03 * span, low + span * (1.15 + 0.09 * max(map(len, texts)))), xticks=[])
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.tick_params(length=0)
    axes.grid(False)
