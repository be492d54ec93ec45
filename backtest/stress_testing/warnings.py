"""What a reader should know about cells once they have run."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from backtest.engine.diagnostics import diagnostic_warnings
from backtest.engine.plan import Plan
from backtest.engine.realism import realism, realism_warnings
from backtest.inputs.book.loading import grouped
from backtest.stress_testing.cells import Cell
from backtest.stress_testing.outcomes import Outcome
from backtest.study.stress import Stress
from market_data.base.arrays import SAME_TIME
from results.storage.stress import BOTH, SINGLE_STRESSES, UNSTRESSED, WRONG
from results.wording import some_of

NAMED = 6
GUARDS = {
    "off_grid": ("look_ups", "of liability values were extrapolated beyond the valuation grid"),
    "at_option_limit": (
        "option_targets",
        "of a strategy's option positions were capped by hedge.option_limit",
    ),
}
RARE = 0.001
"""A guard that acts on a smaller share of its occasions is not mentioned for a stressed cell."""


def notes(cells: Sequence[Cell], outcomes: Mapping[Cell, Outcome], plan: Plan) -> Iterator[str]:
    """`plan` and the first cell are the unstressed study's."""
    named = {cell.name: outcomes[cell] for cell in cells}
    listed = [cell for cell in cells if cell.part in SINGLE_STRESSES]
    idle = [cell for cell in listed if _same_results(outcomes[cell], named[cell.reference])]
    if idle:
        yield f"No result differs from the unstressed study's on any path in {_names(idle)}."
    term = max(cohort.contract.remaining_term for cohort in plan.cohorts)
    if plan.timeline.horizon < term - SAME_TIME and any(cell.question in (WRONG, BOTH) for cell in cells):
        yield (
            "The projection ends before the contract does, so P&L counts a wrong assumption only up to the "
            "horizon. The cost of correcting it there is shown apart, as the unlock at the horizon."
        )
    if cells[0].study.gaap:
        yield (
            "All results are economic, also those of a strategy that hedges the GAAP liability. For GAAP "
            "earnings under a stress, give its keys to `gimmel run`."
        )
    for cell in cells[1:]:
        if cell.part == UNSTRESSED:
            yield (
                f"Rebalancing more often needs more market dates, so those results are measured from "
                f"“{cell.name}”. Its paths are not those of `gimmel run`."
            )
    trade_off = next((cell for cell in cells if cell.part == "trade_off"), None)
    if trade_off and not any(terms.cost for terms in trade_off.study.all_instruments.values()):
        yield "The study sets no hedge.costs, so the trade-off shows risk alone. Set them to see its price."


def warnings(cells: Sequence[Cell], outcomes: Mapping[Cell, Outcome], plan: Plan) -> Iterator[str]:
    named = {cell.name: outcomes[cell] for cell in cells}
    unstressed = outcomes[cells[0]]
    yield from realism_warnings(plan, realism(plan))
    yield from diagnostic_warnings(plan, dict(sorted(unstressed.counts.items())))
    for guard, (occasions, what) in GUARDS.items():
        least = max(2 * _share(unstressed, guard, occasions), RARE)
        shares = {cell: _share(outcomes[cell], guard, occasions) for cell in cells}
        often = sorted((cell for cell in cells if shares[cell] > least), key=lambda cell: -shares[cell])
        if often:
            yield f"Up to {shares[often[0]]:.1%} {what} in {_names(often)}."
    study = cells[0].study
    if study.book and "solvency" in (study.stress or Stress()).parts and not grouped(study).exact:
        yield (
            "Solvency II's lapse shocks apply only to the policies that they hurt. Grouping nets those "
            "against policies that gain, so these losses are understated. To value the book whole, raise "
            "book.max_cohorts."
        )
    apart = [cell for cell in cells if not outcomes[cell].shares_draws(named[cell.reference])]
    if apart:
        yield (
            f"The seed or the market dates differ in {_names(apart)}, so the random numbers are not the "
            "unstressed study's. The errors of the changes allow for that, and are larger."
        )


def _share(outcome: Outcome, guard: str, occasions: str) -> float:
    """How often a guard acted, for the strategy that met it most."""
    counts = outcome.counts
    acted = [key for key in counts if key.startswith(guard) and counts[key]]
    return max((counts[key] / counts[key.replace(guard, occasions, 1)] for key in acted), default=0.0)


def _same_results(outcome: Outcome, reference: Outcome) -> bool:
    return outcome.strategies == reference.strategies and all(
        np.array_equal(outcome.column("pnl", name), reference.column("pnl", name))
        for name in outcome.strategies
    )


def _names(cells: Sequence[Cell]) -> str:
    return some_of([f"“{cell.name}”" for cell in cells], NAMED)
