"""One recorded path from date to date.

`strategy` defaults to the one with the least risk, and `path` to that strategy's worst.
"""

from typing import Any

import polars as pl
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from results.attribution import LABELS
from results.columns import LAPSE_BASIS_LINES, LINES
from results.plots.style import (
    GREY,
    INK,
    amount_ticks,
    legend_below,
    literal,
    new_figure,
    strategy_colours,
    strategy_line,
    styled,
)
from results.run import Run
from results.samples import chosen, path_ledger, strategies_on

TO_DATE = "P&L to date (gain +)"
LARGEST_LINES = ({"color": "#7a5c2e"}, {"color": "#8f9aa7"}, {"color": "#7a5c2e", "ls": "-."})
"""How the largest lines are drawn. Colours are kept for strategies."""


@styled
def path_market(run: Run, strategy: str | None = None, path: int | None = None) -> Figure:
    """The index, its volatility and the short rate."""
    ledger = _ledger(run, strategy, path)
    series = {
        "Total-return index": ledger["index"],
        "Volatility, % a year": 100 * ledger["variance"].sqrt(),
        "Short rate, % a year": 100 * ledger["rate"],
    }
    return _stacked(ledger, series, INK)


@styled
def path_policies(run: Run, strategy: str | None = None, path: int | None = None) -> Figure:
    """Moneyness, lapses and the liability."""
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
        "Liability, money of the date": ledger["liability"],
    }
    figure = _stacked(ledger, series, INK)
    moneyness, lapses, _ = figure.axes
    moneyness.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    dates = shown["lapses"].is_not_null()
    lapses.vlines(_clock(ledger.filter(dates)), 0, shown["lapses"].drop_nulls(), color=INK, linewidth=1.6)
    lapses.set_ylim(0, None if dates.any() else 1)
    return figure


@styled
def path_holdings(run: Run, strategy: str | None = None, path: int | None = None) -> Figure:
    """The units that a strategy holds of each instrument; short positions are negative."""
    strategy = chosen(run, strategy)
    ledger = _ledger(run, strategy, path)
    held = [column for column in ledger.select(pl.col("^.*_held$")) if (column != 0).any()]
    series = {
        f"{column.name.replace('_', ' ').capitalize()}, units (short if negative)": column for column in held
    }
    nothing = {"Nothing held": pl.zeros(len(ledger), eager=True)}
    figure = _stacked(ledger, series or nothing, strategy_colours(run.strategies)[strategy])
    figure.suptitle(f"Holdings: {literal(strategy)}", x=0.02, ha="left")
    return figure


@styled
def path_lines(run: Run, strategy: str | None = None, path: int | None = None) -> Figure:
    """A strategy's P&L to date, with Gimmel, lapse basis risk and the largest of its other lines."""
    strategy = chosen(run, strategy)
    ledger = _ledger(run, strategy, path)
    to_date = ledger.select(pl.col("pnl", *LINES).cum_sum())
    reach = to_date.select(pl.exclude("pnl", "gimmel", *LAPSE_BASIS_LINES).abs().max()).row(0, named=True)
    others = sorted((line for line in reach if reach[line]), key=lambda line: -reach[line])
    drawn: list[tuple[str, Any, dict[str, Any]]] = [
        ("Total", ["pnl"], {"color": strategy_colours(run.strategies)[strategy], "lw": 2.2}),
        *((LABELS[line], [line], look) for line, look in zip(others, LARGEST_LINES, strict=False)),
        ("Gimmel", ["gimmel"], {"color": INK, "ls": "--", "lw": 1.3}),
        ("Lapse basis risk", LAPSE_BASIS_LINES, {"color": INK, "ls": ":", "lw": 1.6}),
        ("All other lines", others[len(LARGEST_LINES) :], {"color": "#cdd3da"}),
    ]
    figure, axes = new_figure(height=3.5)
    for label, lines, look in drawn:
        if lines:
            axes.plot(
                _clock(ledger), to_date.select(lines).sum_horizontal(), label=label, **{"lw": 1, **look}
            )
    axes.set(title=f"Lines: {literal(strategy)}", ylabel=TO_DATE)
    _finish(axes, ledger)
    legend_below(figure, axes)
    return figure


@styled
def path_offset(run: Run, strategy: str | None = None, path: int | None = None) -> Figure:
    """The results to date of the liability and of a strategy's hedge, which should mirror each other."""
    strategy = chosen(run, strategy)
    ledger = _ledger(run, strategy, path)
    colour = strategy_colours(run.strategies)[strategy]
    figure, axes = new_figure(height=3.5)
    axes.plot(_clock(ledger), ledger["liability_pnl"].cum_sum(), color=INK, lw=1, label="Liability")
    axes.plot(_clock(ledger), ledger["hedge_pnl"].cum_sum(), color=colour, lw=1, label="Hedge")
    axes.plot(_clock(ledger), ledger["pnl"].cum_sum(), color=colour, lw=2.2, label="Both, less costs")
    axes.set(title=f"Hedge and liability: {literal(strategy)}", ylabel=TO_DATE)
    _finish(axes, ledger)
    legend_below(figure, axes)
    return figure


@styled
def path_pnl(run: Run, strategy: str | None = None, path: int | None = None) -> Figure:
    """Every strategy's P&L to date on the one path."""
    path = _path(run, strategy, path)
    figure, axes = new_figure(height=3.5)
    ledger = _ledger(run, strategy, path)
    for name in strategies_on(run, path):
        to_date = path_ledger(run, name, path)["pnl"].cum_sum()
        axes.plot(_clock(ledger), to_date, lw=1.2, **strategy_line(run.strategies, name))
    axes.set(title="P&L by strategy", ylabel=TO_DATE)
    _finish(axes, ledger)
    legend_below(figure, axes)
    return figure


def _path(run: Run, strategy: str | None, path: int | None) -> int:
    return run.manifest["worst_paths"][chosen(run, strategy)] if path is None else path


def _ledger(run: Run, strategy: str | None, path: int | None) -> pl.DataFrame:
    return path_ledger(run, chosen(run, strategy), _path(run, strategy, path))


def _has_dates(ledger: pl.DataFrame) -> bool:
    return "date" in ledger and not ledger["date"].has_nulls()


def _clock(ledger: pl.DataFrame) -> Any:
    return ledger["date" if _has_dates(ledger) else "time"].to_numpy()


def _stacked(ledger: pl.DataFrame, series: dict[str, Any], colour: str) -> Figure:
    """A panel for each series, over one time axis. None leaves its panel empty."""
    figure, grid = new_figure(len(series), height=max(3.5, 1.1 * len(series)), sharex=True, squeeze=False)
    for axes, (title, values) in zip(grid.flat, series.items(), strict=True):
        if values is not None:
            axes.plot(_clock(ledger), values.to_numpy(), color=colour, linewidth=1)
        axes.set_title(title, size=9, weight="normal", pad=3)
        _finish(axes, ledger)
        axes.locator_params(axis="y", nbins=4)
        axes.label_outer()
    return figure


def _finish(axes: Axes, ledger: pl.DataFrame) -> None:
    axes.margins(x=0.01)
    axes.yaxis.set_major_formatter(amount_ticks())
    if _has_dates(ledger):
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    else:
        axes.set_xlabel("Years")
