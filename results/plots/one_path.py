"""One recorded path from date to date."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from results.analysis.attribution import finest_lines
from results.analysis.samples import chosen_strategy, path_ledger, strategies_on
from results.display.summary import NO_HEDGE, with_unhedged
from results.plots.style import (
    GREY,
    INK,
    currency,
    legend_below,
    literal,
    new_figure,
    strategy_colours,
    strategy_line,
    styled,
    time_axis,
)
from results.storage.columns import LAPSE_BASIS_LINES
from results.storage.run import StoredRun

TO_DATE = "P&L to date (gain +)"
LINE_COLOURS = ("#7a5c2e", "#7d8896", "#b08968")
"""For the largest lines. Bright colours are kept for strategies."""
LABEL_GAP = 0.06
"""The least distance between labels, as a share of the plot's height."""


@styled
def path_market(run: StoredRun, strategy: str | None = None, path: int | None = None) -> Figure:
    """The index, and its volatility and the short rate in percent a year, along one path.

    Args:
        run: A run, from `results.load`.
        strategy: Whose worst path is the default; by default the one with the least risk.
        path: The number of a path in the ledger; by default the strategy's worst.

    Example:
        >>> import results
        >>> figure = results.plots.path_market(results.load("run"), path=0)
    """
    ledger = _ledger(run, strategy, path)
    series = {
        "Total-return index": ledger["index"],
        "Volatility, % a year": 100 * ledger["variance"].sqrt(),
        "Short rate, % a year": 100 * ledger["rate"],
    }
    return _stacked(ledger, series, INK)


@styled
def path_policies(run: StoredRun, strategy: str | None = None, path: int | None = None) -> Figure:
    """Moneyness, lapses in percent of policies, and the undiscounted liability, along one path.

    Args:
        run: A run, from `results.load`.
        strategy: Whose worst path is the default; by default the one with the least risk.
        path: The number of a path in the ledger; by default the strategy's worst.

    Example:
        >>> import results
        >>> figure = results.plots.path_policies(results.load("run"), path=0)
    """
    ledger = _ledger(run, strategy, path)
    before = pl.col("in_force").shift()
    shown = ledger.select(
        moneyness=pl.when(pl.col("benefit_base") > 0).then(pl.col("account") / pl.col("benefit_base")),
        lapses=pl.when((before > 0) & (pl.col("lapses") > 0)).then(100 * pl.col("lapses") / before),
    )
    title = "Lapses on each date, % of policies in force"
    series = {
        "Account / benefit base (in the money below 1)": shown["moneyness"],
        title: None,
        "Liability, undiscounted": ledger["liability"],
    }
    figure = _stacked(ledger, series, INK)
    moneyness, lapses, _ = figure.axes
    moneyness.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    dates = shown["lapses"].is_not_null()
    lapses.vlines(_times(ledger.filter(dates)), 0, shown["lapses"].drop_nulls(), color=INK, linewidth=1.6)
    lapses.set_ylim(0, None if dates.any() else 1)
    return figure


@styled
def path_holdings(run: StoredRun, strategy: str | None = None, path: int | None = None) -> Figure:
    """The units that a strategy holds of each instrument; short positions are negative.

    Args:
        run: A run, from `results.load`.
        strategy: Its name; by default the one with the least risk.
        path: The number of a path in the ledger; by default the strategy's worst.

    Example:
        >>> import results
        >>> figure = results.plots.path_holdings(results.load("run"), "full")
    """
    strategy = chosen_strategy(run, strategy)
    # The last date is the close-out.
    ledger = _ledger(run, strategy, path).head(-1)
    held = [
        column
        for column in ledger.select(pl.col("^.*_held$").exclude(r"^.*_lot\d+_held$"))
        if (column != 0).any()
    ]
    series = {
        f"{column.name.replace('_', ' ').capitalize()}, units (short if negative)": column for column in held
    }
    nothing = {"Nothing held": pl.zeros(len(ledger), eager=True)}
    figure = _stacked(ledger, series or nothing, strategy_colours(run.strategies)[strategy])
    figure.suptitle(f"Holdings: {literal(strategy)}", x=0.02, ha="left")
    return figure


@styled
def path_lines(run: StoredRun, strategy: str | None = None, path: int | None = None) -> Figure:
    """A strategy's P&L to date, with Gimmel, lapse basis risk and the largest of its other lines.

    Amounts are present values.

    Args:
        run: A run, from `results.load`.
        strategy: Its name; by default the one with the least risk.
        path: The number of a path in the ledger; by default the strategy's worst.

    Example:
        >>> import results
        >>> figure = results.plots.path_lines(results.load("run"), "delta")
    """
    strategy = chosen_strategy(run, strategy)
    ledger = _ledger(run, strategy, path)
    finest = finest_lines(run.summary["strategies"][strategy])
    to_date = ledger.select(pl.col("pnl", *finest).cum_sum())
    reach = to_date.select(pl.exclude("pnl", "gimmel", *LAPSE_BASIS_LINES).abs().max()).row(0, named=True)
    others = sorted((line for line in reach if reach[line]), key=lambda line: -reach[line])
    drawn: list[tuple[str, Any, dict[str, Any]]] = [
        ("Total", ["pnl"], {"color": strategy_colours(run.strategies)[strategy], "lw": 1.9}),
        *(
            (finest[line][0], [line], {"color": grey})
            for line, grey in zip(others, LINE_COLOURS, strict=False)
        ),
        ("All others", others[len(LINE_COLOURS) :], {"color": GREY, "lw": 0.5}),
        ("Gimmel", ["gimmel"], {"color": INK, "ls": "--"}),
        ("Lapse basis", LAPSE_BASIS_LINES, {"color": INK, "ls": ":", "lw": 1.3}),
    ]
    figure, axes = new_figure(height=3.5)
    for label, lines, look in drawn:
        if lines:
            values = to_date.select(lines).sum_horizontal()
            axes.plot(_times(ledger), values, label=label.partition(" (")[0], **{"lw": 1, **look})
    axes.set(title=f"Attribution: {literal(strategy)}", ylabel=TO_DATE)
    time_axis(axes, _has_dates(ledger), currency(run))
    _label_ends(axes)
    return figure


@styled
def path_offset(run: StoredRun, strategy: str | None = None, path: int | None = None) -> Figure:
    """The results to date of the liability and of a strategy's hedge, which should mirror each other.

    Amounts are present values.

    Args:
        run: A run, from `results.load`.
        strategy: Its name; by default the one with the least risk.
        path: The number of a path in the ledger; by default the strategy's worst.

    Example:
        >>> import results
        >>> figure = results.plots.path_offset(results.load("run"), "delta")
    """
    strategy = chosen_strategy(run, strategy)
    ledger = _ledger(run, strategy, path)
    colour = strategy_colours(run.strategies)[strategy]
    figure, axes = new_figure(height=3.5)
    axes.plot(_times(ledger), ledger["liability_pnl"].cum_sum(), color=INK, lw=1, label="Liability")
    axes.plot(_times(ledger), ledger["hedge_pnl"].cum_sum(), color=colour, lw=1, label="Hedge")
    axes.plot(_times(ledger), ledger["pnl"].cum_sum(), color=colour, lw=1.9, label="Both, less costs")
    axes.set(title=f"Hedge and liability: {literal(strategy)}", ylabel=TO_DATE)
    time_axis(axes, _has_dates(ledger), currency(run))
    legend_below(figure, axes)
    return figure


@styled
def path_pnl(run: StoredRun, strategy: str | None = None, path: int | None = None) -> Figure:
    """The present value of every strategy's P&L to date, on one path.

    Args:
        run: A run, from `results.load`.
        strategy: Whose worst path is the default; by default the one with the least risk.
        path: The number of a path in the ledger; by default the strategy's worst.

    Example:
        >>> import results
        >>> figure = results.plots.path_pnl(results.load("run"), path=0)
    """
    path = _path(run, strategy, path)
    figure, axes = new_figure(height=3.5)
    ledger = _ledger(run, strategy, path)
    for name in strategies_on(run, path):
        to_date = path_ledger(run, name, path)["pnl"].cum_sum()
        axes.plot(_times(ledger), to_date, lw=1.2, **strategy_line(run.strategies, name))
    if NO_HEDGE in with_unhedged(run.summary).keys() - run.strategies:
        axes.plot(_times(ledger), ledger["liability_pnl"].cum_sum(), lw=1.2, color=GREY, label=NO_HEDGE)
    axes.set(title="P&L by strategy", ylabel=TO_DATE)
    time_axis(axes, _has_dates(ledger), currency(run))
    legend_below(figure, axes)
    return figure


def _path(run: StoredRun, strategy: str | None, path: int | None) -> int:
    return run.manifest["worst_paths"][chosen_strategy(run, strategy)] if path is None else path


def _ledger(run: StoredRun, strategy: str | None, path: int | None) -> pl.DataFrame:
    return path_ledger(run, chosen_strategy(run, strategy), _path(run, strategy, path))


def _has_dates(ledger: pl.DataFrame) -> bool:
    return "date" in ledger and not ledger["date"].has_nulls()


def _times(ledger: pl.DataFrame) -> Any:
    return ledger["date" if _has_dates(ledger) else "time"].to_numpy()


def _stacked(ledger: pl.DataFrame, series: dict[str, Any], colour: str) -> Figure:
    """A panel for each series, over one time axis. None leaves its panel empty."""
    figure, grid = new_figure(len(series), height=max(3.5, 1.1 * len(series)), sharex=True, squeeze=False)
    for axes, (title, values) in zip(grid.flat, series.items(), strict=True):
        if values is not None:
            axes.plot(_times(ledger), values.to_numpy(), color=colour, linewidth=1)
        axes.set_title(title, size=9, weight="normal", pad=3)
        time_axis(axes, _has_dates(ledger))
        axes.locator_params(axis="y", nbins=4)
        axes.label_outer()
    return figure


def _label_ends(axes: Axes) -> None:
    """Names each line at its right end, with the names moved apart where they would overlap."""
    low, high = axes.get_ylim()
    ends = sorted(((np.asarray(line.get_ydata())[-1], line) for line in axes.lines), key=lambda end: end[0])
    gaps = LABEL_GAP * np.arange(len(ends))
    packed = (np.array([value for value, _ in ends]) - low) / (high - low) - gaps
    pushed_up, pushed_down = np.maximum.accumulate(packed), np.minimum.accumulate(packed[::-1])[::-1]
    heights = ((pushed_up + pushed_down) / 2).clip(0, 1 - gaps[-1]) + gaps
    for (value, line), height in zip(ends, heights, strict=True):
        look = {"color": line.get_color(), "lw": 0.5, "shrinkA": 1, "shrinkB": 0, "relpos": (0, 0.5)}
        axes.annotate(
            str(line.get_label()), (0.99, value), (1.05, height), axes.get_yaxis_transform(), "axes fraction",
            arrowprops={"arrowstyle": "-", **look}, va="center", size=8,
        )  # fmt: skip
