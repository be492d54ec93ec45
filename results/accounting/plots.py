"""Pictures of a run's statutory schedule."""

import polars as pl
from matplotlib.figure import Figure

from results.accounting.schedule import TABLE
from results.errors import ResultsError
from results.plots.style import GREY, amount_ticks, literal, new_figure, strategy_colours, styled
from results.run import Run


@styled
def deferred_balance_plot(run: Run) -> Figure:
    """Each strategy's deferred balance over time: its mean, and the middle 80% of paths."""
    balance = pl.col("deferred_balance")
    spread = (
        run.scan(TABLE)
        .group_by("strategy", "quarter")
        .agg(
            pl.col("time").mean(), mean=balance.mean(), low=balance.quantile(0.1), high=balance.quantile(0.9)
        )
        .sort("quarter")
        .collect()
    )
    figure, axes = new_figure(height=3.3)
    for name, colour in strategy_colours(run.strategies).items():
        own = spread.filter(pl.col("strategy") == name)
        axes.fill_between(own["time"], own["low"], own["high"], color=colour, alpha=0.13, lw=0)
        axes.plot(own["time"], own["mean"], color=colour, label=literal(name))
    axes.set(title="Deferred balance", xlabel="Years", ylabel="Asset (+) or liability (-)")
    axes.yaxis.set_major_formatter(amount_ticks())
    figure.legend(loc="outside lower center", ncols=2)
    return figure


@styled
def income_plot(run: Run, strategy: str, path: int = 0) -> Figure:
    """One path's statutory income to date, with and without deferral."""
    rows = run.scan(TABLE).filter(pl.col("strategy") == strategy, pl.col("path") == path).collect()
    if rows.is_empty():
        raise ResultsError(f'There is no schedule of "{strategy}" on path {path}. Choose one in "{TABLE}".')
    figure, axes = new_figure(height=3.3)
    colour = strategy_colours(run.strategies)[strategy]
    for which, style in (("without", {"color": GREY, "ls": "--"}), ("with", {"color": colour})):
        axes.plot(
            rows["time"], rows[f"income_{which}_deferral"].cum_sum(), label=f"{which} deferral", **style
        )
    axes.set(title=f"{literal(strategy)}, path {path}", xlabel="Years", ylabel="Statutory income to date")
    axes.yaxis.set_major_formatter(amount_ticks())
    figure.legend(loc="outside lower center", ncols=2)
    return figure
