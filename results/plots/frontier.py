"""Risk against cost, for versions of a strategy."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from results.plots.style import FULL, GREY, PALETTE, amount_ticks, literal, new_figure, styled


@styled
def draw_frontier(
    points: Mapping[str, tuple[float, float]], best: str, start: str, cost: str, risk: str, currency: str
) -> Figure:
    """`points` are (cost, risk) by name. A line joins the efficient ones."""
    figure, axes = new_figure(width=FULL, height=3.4)
    efficient: list[str] = []
    for name in sorted(points, key=lambda name: (points[name], name != best)):
        if name != start and (not efficient or points[name][1] < points[efficient[-1]][1]):
            efficient.append(name)
    axes.plot(*zip(*(points[name] for name in efficient), strict=True), color=PALETTE[0])
    axes.plot(*zip(*points.values(), strict=True), "o", color=GREY, markersize=3.5)
    axes.plot(*points[best], "*", color=PALETTE[5], markersize=14)
    axes.plot(*points[start], "s", color=PALETTE[1], markersize=7)
    spans = [max(levels) - min(levels) for levels in zip(*points.values(), strict=True)]
    named: list[tuple[float, float]] = []
    for name in dict.fromkeys([best, start, *efficient]):
        near = (
            all(abs(a - b) < 0.08 * span for a, b, span in zip(points[name], point, spans, strict=True))
            for point in named
        )
        if name == start or not any(near):
            named.append(points[name])
            style = {
                "xytext": (7, 7),
                "textcoords": "offset points",
                "weight": "bold" if name == best else "normal",
            }
            axes.annotate(literal(name), points[name], **style)
    axes.set(title=f"{risk} against {cost.lower()}, on fresh paths", xlabel=cost, ylabel=risk)
    axes.margins(0.15)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(amount_ticks(currency))
    return figure
