"""Pictures of a run's statutory schedule."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from results.analysis.samples import chosen_strategy, monthly_sample
from results.errors import ResultsError
from results.plots.style import (
    GREY,
    currency,
    legend_below,
    literal,
    new_figure,
    strategy_colours,
    strategy_line,
    styled,
    time_axis,
)
from results.storage.run import StoredRun
from results.storage.store import STATUTORY


@styled
def deferred_balance(run: StoredRun) -> Figure:
    """Each strategy's deferred balance, undiscounted: its mean, and the middle 80% of paths.

    Args:
        run: A run of a study with `[statutory]`.

    Example:
        >>> import results
        >>> figure = results.plots.deferred_balance(results.load("run"))
    """
    balance = pl.col("deferred_balance")
    spread = (
        run.scan(STATUTORY)
        .group_by("strategy", "quarter")
        .agg(
            pl.col("time").mean(), mean=balance.mean(), low=balance.quantile(0.1), high=balance.quantile(0.9)
        )
        .sort("quarter")
        .collect()
    )
    figure, axes = new_figure(height=3.3)
    for name, colour in strategy_colours(run.strategies).items():
        rows = spread.filter(pl.col("strategy") == name)
        times = _times(run, rows["time"])
        axes.fill_between(times, rows["low"], rows["high"], color=colour, alpha=0.13, lw=0)
        axes.plot(times, rows["mean"], **strategy_line(run.strategies, name))
    axes.set(title="Deferred balance", ylabel="Asset (+) or liability (-)")
    return _with_axis_and_legend(figure, axes, run)


@styled
def statutory_income(run: StoredRun, strategy: str | None = None, path: int = 0) -> Figure:
    """One path's statutory income to date, with and without deferral, undiscounted.

    Args:
        run: A run of a study with `[statutory]`.
        strategy: Its name; by default the one with the least risk.
        path: The number of a path in the table "statutory".

    Example:
        >>> import results
        >>> figure = results.plots.statutory_income(results.load("run"), "full", path=1)
    """
    strategy = chosen_strategy(run, strategy)
    rows = run.scan(STATUTORY).filter(strategy=strategy, path=path).collect()
    if rows.is_empty():
        raise ResultsError(f'There is no schedule on path {path}. Choose one in the table "{STATUTORY}".')
    figure, axes = new_figure(height=3.3)
    times, colour = _times(run, rows["time"]), strategy_colours(run.strategies)[strategy]
    for which, style in (("without", {"color": GREY, "ls": "--"}), ("with", {"color": colour})):
        axes.plot(times, rows[f"income_{which}_deferral"].cum_sum(), label=f"{which} deferral", **style)
    axes.set(title=f"{literal(strategy)}, path {path}", ylabel="Statutory income to date")
    return _with_axis_and_legend(figure, axes, run)


def _times(run: StoredRun, years: pl.Series) -> Any:
    """On history, the day of each time. Amortisation goes on after the last day observed."""
    if run.summary["source"] != "history":
        return years
    start = monthly_sample(run, run.strategies[0], ["date"], 1)["date"].to_numpy()[0]
    return start + np.round(365.25 * years.to_numpy()).astype("timedelta64[D]")


def _with_axis_and_legend(figure: Figure, axes: Axes, run: StoredRun) -> Figure:
    time_axis(axes, run.summary["source"] == "history", currency(run))
    legend_below(figure, axes)
    return figure
