"""Pictures of a run's effectiveness tests."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from results.analysis.samples import chosen_strategy
from results.display.effectiveness import item_label
from results.effectiveness.rules import TESTS, by_quarter, fit, quarterly_test
from results.effectiveness.sample import negligible_amount, read_samples, run_rules
from results.plots.style import (
    GREY,
    INK,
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

MOST_POINTS = 1500


@styled
def offset_scatter(run: StoredRun, strategy: str | None = None, item: str = "whole") -> Figure:
    """The hedge's gain against the hedged item's loss, with the band and the regression line.

    A point is a quarter of one path; on a single path it is a month. Amounts are present values.

    Args:
        run: A run, from `results.load`.
        strategy: Its name; by default the one with the least risk.
        item: The hedged item: "whole" for the liability, a risk such as "rho", or "rho_static" for that risk
            on static lapse.

    Example:
        >>> import results
        >>> figure = results.plots.offset_scatter(results.load("run"), "full", "rho")
    """
    rules, strategy = run_rules(run), chosen_strategy(run, strategy)
    hedge, loss = read_samples(run)[strategy].item(item, rules)
    period = "month" if len(hedge) == 1 else "quarter"
    if period == "quarter":
        hedge, loss = by_quarter(hedge), by_quarter(loss)
    hedge, loss = hedge.ravel(), loss.ravel()
    line, shown = fit(hedge, loss), slice(MOST_POINTS)
    ends = np.array([min(loss[shown].min(), 0), 0, max(loss[shown].max(), 0)])

    figure, axes = new_figure()
    axes.fill_between(
        ends, rules.low * ends, rules.high * ends, color=GREY, alpha=0.25, lw=0, label=rules.band
    )
    colour = strategy_colours(run.strategies)[strategy]
    few = period == "month"
    axes.scatter(
        loss[shown],
        hedge[shown],
        s=14 if few else 5,
        color=colour,
        alpha=0.8 if few else 0.4,
        lw=0,
        rasterized=not few,
    )
    fitted = f"slope {float(line.slope):.2f}, R² {float(line.correlation) ** 2:.3f}"
    axes.plot(ends, line.intercept + line.slope * ends, color=INK, lw=0.9, ls="--", label=fitted)
    axes.set(
        title=f"{literal(strategy)}: {item_label(item)}",
        xlabel=f"Loss on the hedged item in a {period} (present value)",
        ylabel="Hedge gain",
    )
    axes.xaxis.set_major_formatter(amount_ticks(currency(run)))
    axes.yaxis.set_major_formatter(amount_ticks(currency(run)))
    axes.locator_params(nbins=6)
    axes.legend(loc="upper left")
    return figure


@styled
def pass_rates(run: StoredRun, item: str = "whole") -> Figure:
    """The share of tested paths that pass the study's test in each quarter.

    Args:
        run: A run, from `results.load`.
        item: The hedged item: "whole" for the liability, a risk such as "rho", or "rho_static" for that risk
            on static lapse.

    Example:
        >>> import results
        >>> figure = results.plots.pass_rates(results.load("run"), "rho")
    """
    rules = run_rules(run)
    figure, axes = new_figure(height=3.3)
    for name, sample in read_samples(run).items():
        verdicts = quarterly_test(*sample.item(item, rules), negligible_amount(run, rules), rules, rules.test)
        tested = verdicts.tested.sum(axis=0)
        share = np.where(tested > 0, verdicts.passed.sum(axis=0) / np.maximum(tested, 1), np.nan)
        axes.plot(sample.state("time")[0, 1:], share, **strategy_line(run.strategies, name))
    axes.set(
        title=f"Paths that pass: {item_label(item)}",
        xlabel="Years",
        ylabel=TESTS[rules.test],
        ylim=(-0.03, 1.03),
    )
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    legend_below(figure, axes)
    return figure
