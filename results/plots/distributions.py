"""The distribution of P&L over paths: at the horizon, and through time."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from results.analysis.samples import chosen_strategy, monthly_paths, monthly_sample, total
from results.display.money import Money
from results.display.summary import with_unhedged
from results.errors import ResultsError
from results.plots.style import (
    FULL,
    GREY,
    INK,
    PNL_AXIS,
    amount_ticks,
    currency,
    legend_below,
    literal,
    new_figure,
    strategy_colours,
    strategy_line,
    styled,
)
from results.storage.run import StoredRun

FAN_PATHS = 2000
BANDS = ((1, 99, 0.16), (5, 95, 0.3), (25, 75, 0.55))
"""Percentiles at each band's edges, and its opacity."""


@styled
def distribution(run: StoredRun, strategy: str | None = None) -> Figure:
    """A histogram of the present value of a strategy's P&L, with its VaR and CTE.

    Args:
        run: A run of more than one path.
        strategy: Its name; by default the one with the least risk.

    Example:
        >>> import results
        >>> figure = results.plots.distribution(results.load("run"), "delta")
    """
    strategy = chosen_strategy(run, strategy)
    pnl, entry = total(_many_paths(run), strategy), run.summary["strategies"][strategy]
    levels = Money.of(run.manifest)
    errors = {levels.var: entry["var_error"], levels.cte: entry["cte_error"]}
    tail = {levels.var: entry["var"], levels.cte: entry["cte"]}
    marks = {name: -loss for name, loss in tail.items() if loss is not None}
    # A few extreme paths would squeeze the rest into one bar.
    low, high = np.quantile(pnl, [0.002, 0.998], method="nearest")
    low = min([low, *marks.values()])
    margin = 0.02 * (high - low) + 1e-9 * abs(high)
    counts, edges = np.histogram(pnl, int(np.clip(pnl.size**0.5, 5, 60)), (low - margin, high + margin))

    figure, axes = new_figure(height=2.3)
    axes.stairs(counts / pnl.size, edges, fill=True, color=strategy_colours(run.strategies)[strategy])
    for (name, position), dashes in zip(marks.items(), ("--", "-"), strict=False):
        label = f"{name} of loss {literal(levels(-position, errors[name]))}"
        axes.axvline(position, ymax=0.8, color=INK, ls=dashes, lw=0.9, label=label)
    if marks:
        axes.legend(loc="upper left", ncols=2, handlelength=1.4, columnspacing=1, borderaxespad=0.1)
    axes.set_ylim(0, 1.25 * counts.max() / pnl.size)
    beyond = pnl.size - counts.sum()
    if beyond:
        axes.set_title(f"{beyond:,} paths off the scale", loc="right", size=8, weight="normal", color=GREY)
    axes.set(title=literal(strategy, 20), xlabel=PNL_AXIS, ylabel="Share of paths")
    axes.xaxis.set_major_formatter(amount_ticks(currency(run)))
    axes.yaxis.set_major_formatter(_percent)
    axes.locator_params(nbins=6)
    return figure


@styled
def ranges(run: StoredRun) -> Figure:
    """The middle 50%, 90% and 98% of the present value of every strategy's P&L, on one scale.

    Args:
        run: A run of more than one path.

    Example:
        >>> import results
        >>> figure = results.plots.ranges(results.load("run"))
    """
    colours = strategy_colours(_many_paths(run).strategies)
    colours = {name: colours.get(name, GREY) for name in with_unhedged(run.summary)}
    figure, axes = new_figure(height=max(2.7, 1 + 0.3 * len(colours)))
    for row, (name, colour) in enumerate(colours.items()):
        pnl = total(run, name) if name in run.strategies else total(run, run.strategies[0], "liability_pnl")
        for low, high, opacity in BANDS:
            start, end = np.percentile(pnl, [low, high])
            axes.barh(row, end - start, 0.55, start, color=colour, alpha=opacity + 0.1, linewidth=0)
        axes.plot([np.median(pnl)] * 2, [row - 0.35, row + 0.35], color=colour, linewidth=1.2)
    axes.use_sticky_edges = False
    axes.set_yticks(range(len(colours)), [literal(name) for name in colours])
    axes.set(xlabel=PNL_AXIS, ylim=(len(colours) - 0.5, -0.5))
    figure.suptitle("Range of P&L", x=0.02, ha="left")
    axes.xaxis.set_major_formatter(amount_ticks(currency(run)))
    axes.locator_params(axis="x", nbins=6)
    axes.grid(False, axis="y")
    return figure


@styled
def loss_tails(run: StoredRun) -> Figure:
    """The chance of a loss above each present value, on logarithmic scales.

    Args:
        run: A run of more than one path.

    Example:
        >>> import results
        >>> figure = results.plots.loss_tails(results.load("run"))
    """
    paths = _many_paths(run).manifest["paths"]
    ranks = np.unique(np.geomspace(1, paths, 200).round().astype(int))
    figure, axes = new_figure(height=3.2)
    worst = []
    for name in run.strategies:
        losses = -np.sort(total(run, name))[ranks - 1]
        lost = losses > 0
        axes.plot(losses[lost], ranks[lost] / paths, **strategy_line(run.strategies, name))
        worst += list(losses[lost][:1])
    if worst:
        axes.set(xscale="log", yscale="log", xlim=(min(worst) / 60, max(worst) * 1.3), ylim=(0.8 / paths, 1))
    axes.set(
        title="Chance of a loss at least this large", xlabel="Loss, present value", ylabel="Share of paths"
    )
    axes.xaxis.set(major_formatter=amount_ticks(currency(run)), minor_formatter=NullFormatter())
    axes.yaxis.set(major_formatter=_percent, minor_formatter=NullFormatter())
    legend_below(figure, axes)
    return figure


@styled
def fan(run: StoredRun, strategy: str | None = None) -> Figure:
    """Percentiles of the present value of a strategy's P&L to date, by month, over the sampled paths.

    Args:
        run: A run that kept monthly results for more than one path.
        strategy: Its name; by default the one with the least risk.

    Example:
        >>> import results
        >>> figure = results.plots.fan(results.load("run"), "delta")
    """
    strategy = chosen_strategy(run, strategy)
    if monthly_paths(_many_paths(run)) < 2:
        raise ResultsError(f"{run.location} kept too few monthly paths. Raise simulation.monthly_paths.")
    sample = monthly_sample(run, strategy, ["pnl"], FAN_PATHS)
    levels = [50, *(level for band in BANDS for level in band[:2])]
    months = (
        sample.with_columns(pl.col("pnl").cum_sum().over("path"))
        .group_by("month")
        .agg(pl.col("time").max(), *(pl.col("pnl").quantile(p / 100, "linear").alias(str(p)) for p in levels))
        .sort("month")
    )
    colour = strategy_colours(run.strategies)[strategy]
    figure, axes = new_figure(height=2.5)
    for low, high, opacity in BANDS:
        axes.fill_between(
            months["time"], months[str(low)], months[str(high)], color=colour, alpha=opacity, lw=0
        )
    axes.plot(months["time"], months["50"], color=INK, linewidth=1)
    axes.set(title=literal(strategy), xlabel="Years", ylabel="P&L to date (gain +)", xmargin=0)
    axes.yaxis.set_major_formatter(amount_ticks(currency(run)))
    return figure


@styled
def windows(run: StoredRun) -> Figure:
    """The present value of each strategy's P&L, against the day on which its window of history starts.

    Args:
        run: A run with `market.history.mode = "rolling"`.

    Example:
        >>> import backtest
        >>> import results
        >>> history = {"dataset": "arch", "mode": "rolling", "start": "2007-01-03", "end": "2008-12-31"}
        >>> run = backtest.run("demo.toml", "out", {"market.history": history}, report=False)
        >>> figure = results.plots.windows(run)
    """
    if run.summary["source"] != "rolling" or not monthly_paths(run):
        raise ResultsError(f'{run.location} has no dated windows. Run with market.history.mode = "rolling".')
    starts = monthly_sample(run, run.strategies[0], ["date"], FAN_PATHS).filter(pl.col("month") == 0)
    figure, axes = new_figure(width=FULL, height=3.2)
    for name in run.strategies:
        pnl = total(run, name)[starts["path"].to_numpy()]
        axes.plot(starts["date"].to_numpy(), pnl, **strategy_line(run.strategies, name))
    axes.set(title="P&L by the window's start", ylabel=PNL_AXIS, xmargin=0.01)
    axes.yaxis.set_major_formatter(amount_ticks(currency(run)))
    legend_below(figure, axes)
    return figure


def _percent(share: float, _position: int | None) -> str:
    return f"{100 * share:g}%"


def _many_paths(run: StoredRun) -> StoredRun:
    if run.manifest["paths"] == 1:
        raise ResultsError(f"{run.location} has one path, and so no distribution. Plot it with path_pnl.")
    return run
