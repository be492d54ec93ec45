"""Pictures of a study's liability. Each takes a study or its file, and returns a Matplotlib figure."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from backtest.base.workers import in_parallel
from backtest.engine import opening
from backtest.engine.plan import prepare
from backtest.liability.contracts import ContractDate
from backtest.liability.lapse import Basis, Lapse
from backtest.liability.projection import lapse_state
from backtest.study.hedge import StrategyEntry
from backtest.study.loading import StudySource, load_study
from backtest.valuation.cohorts import CohortValuation, after_jump, cohort_valuations, total_base
from backtest.valuation.greeks import read
from backtest.valuation.surfaces import decision_rule
from market_data.base.arrays import Floats
from market_data.pricing.market import MarketState
from results.plots.gimmel import draw_map
from results.plots.style import DASHES, GREY, PALETTE, amount_ticks, legend_below, new_figure, styled

_MOVES = np.linspace(-0.3, 0.3, 61)
_MONEYNESS = np.linspace(0.4, 2.0, 641)
_LAPSE_LINES: tuple[tuple[Basis, tuple[str, ...], tuple[str, ...]], ...] = (
    ("static", (GREY,) * 3, DASHES[1:]),
    ("dynamic", PALETTE, DASHES[:1] * 3),
)


def gimmel_map(study: StudySource) -> Figure:
    """Gimmel over moneyness and time, as a run's report shows it.

    Gimmel is dynamic less static gamma, per index point squared.

    Args:
        study: A TOML file, a run's `manifest.json`, a dictionary or a loaded study.

    Example:
        >>> import backtest
        >>> figure = backtest.pictures.gimmel_map("demo.toml")
    """
    unhedged = (StrategyEntry(name="unhedged", type="unhedged"),)
    plan = prepare([load_study(study).model_copy(update={"strategies": unhedged})])
    table = pl.DataFrame(opening.gimmel_map(plan))
    return draw_map(table)


@styled
def delta_hedged(study: StudySource) -> Figure:
    """The gain on the delta-hedged liability if the index jumps, under static and under dynamic lapse.

    Jumps are of up to 30% either way, and the gain is for all policies together.

    Args:
        study: A TOML file, a run's `manifest.json`, a dictionary or a loaded study.

    Example:
        >>> import backtest
        >>> figure = backtest.pictures.delta_hedged("demo.toml")
    """
    loaded = load_study(study)
    cohorts = cohort_valuations(loaded)
    static, dynamic = (_moved(cohorts, loaded.lapse.on(basis)) for basis in ("static", "dynamic"))
    lines = {
        "Static lapse": static[1] - static[0],
        "Dynamic lapse": dynamic[1] - dynamic[0],
        "Dynamic lapse, static delta": static[1] - dynamic[0],
    }
    figure, axes = new_figure(height=3.3)
    axes.axhline(0, color=GREY, linewidth=0.8)
    for (label, gain), colour, dashes in zip(lines.items(), (GREY, *PALETTE), ("--", "-", ":"), strict=False):
        axes.plot(_MOVES, gain, label=label, color=colour, ls=dashes)
    axes.set(
        title="The delta-hedged liability",
        xlabel="Instant move of the index",
        ylabel="P&L (gain +)",
        xmargin=0,
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.yaxis.set_major_formatter(amount_ticks(loaded.report.currency))
    legend_below(figure, axes)
    return figure


def _moved(cohorts: list[CohortValuation], lapse: Lapse) -> Floats:
    """For each move, the rise in the liability, and what its delta alone would make of it."""

    def rises(valuation: CohortValuation) -> Floats:
        series, at = valuation.series(valuation.plain_grid, lapse), valuation.position
        jumped = [after_jump(valuation.cohort, move) for move in _MOVES]
        values = np.array([read(series, replace(at, amounts=amounts)) for amounts in jumped])
        return np.stack([values - read(series, at), read(series, at, 1) * at.index * _MOVES])

    return np.asarray(np.sum(in_parallel(rises, cohorts), axis=0))


@styled
def lapse_curve(study: StudySource) -> Figure:
    """The annual lapse rate against moneyness on up to three dates, at the opening variance and rate.

    For a book it shows the cohort with the largest benefit bases.

    Args:
        study: A TOML file, a run's `manifest.json`, a dictionary or a loaded study.

    Example:
        >>> import backtest
        >>> figure = backtest.pictures.lapse_curve("demo.toml")
    """
    loaded = load_study(study)
    valuation = max(cohort_valuations(loaded), key=lambda cohort: total_base([cohort]))
    dates = valuation.cohort.contract.dates()
    dates = dates[:-1] or dates
    shown = [dates[number] for number in sorted({0, len(dates) // 2, len(dates) - 1})]
    figure, axes = new_figure(height=3.3)
    for basis, colours, dashes in _LAPSE_LINES:
        # Dates with the same rates share a line.
        curves = defaultdict(list)
        for date, rates in zip(shown, _rates(valuation, loaded.lapse.on(basis), shown), strict=True):
            curves[tuple(rates)].append(f"{date.time:.3g}")
        for (curve, years), colour, ls in zip(curves.items(), colours, dashes, strict=False):
            when = f", year {' and '.join(years)}" if len(curves) > 1 else ""
            axes.plot(_MONEYNESS, curve, color=colour, ls=ls, label=basis.title() + when)
    axes.set(
        title="Lapse against moneyness",
        xlabel="Account / benefit base",
        ylabel="Annual lapse rate",
        xmargin=0,
    )
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    legend_below(figure, axes)
    return figure


def _rates(valuation: CohortValuation, lapse: Lapse, dates: list[ContractDate]) -> Iterator[Floats]:
    """Annual rates by the moneyness on which policyholders decide: after the date's fees."""
    contract, at, ones = valuation.cohort.contract, valuation.position, np.ones((1, len(_MONEYNESS)))
    rule, ends = decision_rule(valuation.plain_grid, valuation.cohort, lapse), _MONEYNESS[[0, -1]] * (1, 2)
    total = at.amounts.map(lambda amount: np.array([at.policies @ amount]))
    for date in dates:
        before_fees = np.interp(_MONEYNESS, contract.on_date(date, ends, np.ones(2)).moneyness, ends)
        market = MarketState(date.time, *np.outer((at.index, at.variance, at.rate, 1.0), ones))
        outcome = valuation.cohort.on_date(
            date, total.at_moneyness(before_fees), market.rate, valuation.fitted
        )
        state = lapse_state(
            valuation.cohort,
            date,
            outcome,
            ones,
            market,
            valuation.fitted,
            rule(outcome, market) if rule else 0.0,
        )
        yield (lapse.annual_rate(state) * ones)[0]
