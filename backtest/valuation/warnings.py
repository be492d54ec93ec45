"""What a valuation says of its own figures."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from backtest.inputs.paths import opening_market
from backtest.inputs.policies import opening_period_notes
from backtest.inputs.term_structures import schedule_of, term_structure_notes
from backtest.inputs.warnings import study_warnings
from backtest.liability.lapse import BASES
from backtest.study.schema import Study
from backtest.valuation.book.limits import grouping_warnings
from backtest.valuation.control import control_of, grid_warnings, weightiest
from backtest.valuation.convergence import HIGHER_LIMIT, MAIN_LIMIT, Converged, is_main
from backtest.valuation.hedge_ratios import HELD
from backtest.valuation.placement import Placed
from backtest.valuation.resolution import book_resolution
from backtest.valuation.result import ValuationResult
from market_data.base.arrays import SAME_TIME

_FAR = 4
"""A move of the index by this factor suggests a level in other units."""


def notes(study: Study, converged: Converged, result: ValuationResult) -> Iterator[tuple[str, str]]:
    """Where the market is from, and why figures are left out, by their subject."""
    if sources := term_structure_notes(study.market):
        yield "market", " ".join(sources)
    for note in opening_period_notes([placed.cohort for placed in converged.cohorts]):
        yield "opening_period", note
    if names := _unsettled(converged, main=False):
        reason = f"Left out, as the grid does not settle them to {HIGHER_LIMIT:.0%}"
        yield "greeks", f"{reason}: {names}. {_advice(study, converged)}"
    if any(getattr(result, basis)["lambda"] is None for basis in BASES):
        yield "lambda", "Lambda is left out where the value is zero to within 1 bp of the base."
    replaced = [f"instruments.{name}" for name in HELD if name in study.instruments]
    if None in result.hedge_ratios.values():
        advice = f"Check {' and '.join(replaced)}." if replaced else "Bring hedge.put.moneyness nearer to 1."
        lacking = (
            "The index has no delta, the put no vega or the bond no rho"
            if replaced
            else "The put has no vega"
        )
        yield "hedge_ratios", f"{lacking}. {advice}"
    elif replaced:
        yield "hedge_ratios", f"The holdings are units of {' and '.join(replaced)}, in place of the standard."
    if None in (result.fair_fee or {}).values():
        yield "fair_fee", "Where the fee is left out, none from 0 to 10% makes the value zero."
    if None in (result.fair_withdrawal_rate or {}).values():
        yield "fair_withdrawal_rate", "Where the rate is left out, the value keeps its sign from 0.5% to 50%."


def warnings(study: Study, converged: Converged, result: ValuationResult) -> Iterator[str]:
    """Why figures that are given may mislead."""
    yield from study_warnings(study, [placed.cohort for placed in converged.cohorts])
    yield from _on_the_state(study, converged.cohorts)
    yield from on_the_grid(study, converged.cohorts)
    if result.book:
        yield from grouping_warnings(result.book)
    if names := _unsettled(converged, main=True):
        yield f"The grid does not settle these to {MAIN_LIMIT:.1%}: {names}. {_advice(study, converged)}"
    for name, split in result.chain_rule.greeks.items() if result.chain_rule else ():
        augmented, total = converged.figures["dynamic", name], split.total
        if abs(total.value - augmented) > 4 * total.error + 0.01 * converged.sizes["dynamic", name]:
            yield (
                f"The chain rule's parts of {name} add up to {total.value:.4g}, and the grid gives "
                f"{augmented:.4g}. Use more paths, and check the study with `gimmel validate`."
            )


def _on_the_state(study: Study, cohorts: Sequence[Placed]) -> Iterator[str]:
    """Where a state that is copied from a run, or from its files, does not mean the same here."""
    market, at = study.market, cohorts[0].position
    facts = opening_market(study, max(placed.cohort.contract.remaining_term for placed in cohorts)).facts
    observed = facts and (facts.curve_reach or facts.volatility_tenors)
    shocked = any(time < at.time + SAME_TIME for time, _ in schedule_of(market)[1:])
    if at.time and (observed or shocked):
        yield (
            f"The curve and the volatilities are the opening ones, carried to year {at.time:g} by the model. "
            f"A run has {'those of its files' if observed else 'had market.shocks'} by then, and so another "
            "liability at the same index, variance and rate. Its ledger gives that."
        )
    if at.time and any(unlock.at < at.time + SAME_TIME for unlock in study.unlocks):
        yield (
            f"The value is on [lapse], though a run has unlocked that assumption by year {at.time:g}. To "
            "value on the new one, give it as [lapse]."
        )
    if market.history and not 1 / _FAR < at.index / market.spot < _FAR:
        yield (
            f"The index opens at market.spot, {market.spot:g}, and not at the file's close, so "
            f"{at.index:g} is {at.index / market.spot:.3g} times its opening level. Give a ledger's level."
        )


def on_the_grid(study: Study, cohorts: Sequence[Placed]) -> Iterator[str]:
    placed = cohorts[weightiest([each.cohort for each in cohorts])]
    cohort, at = placed.cohort, placed.position
    moves = float(at.amounts.account.sum() / cohort.account.sum()) if cohort.account.any() else 1.0
    return grid_warnings(study, control_of(cohort, at.time, at.variance, at.rate, moves), placed.grid)


def _unsettled(converged: Converged, main: bool) -> str:
    bases = defaultdict(list)
    for basis, name in converged.unsettled:
        if is_main(name) == main:
            bases[name].append(basis)
    return ", ".join(
        name if len(listed) == len(BASES) else f"{name} ({' and '.join(listed)})"
        for name, listed in bases.items()
    )


def _advice(study: Study, converged: Converged) -> str:
    if book_resolution(study) != study.valuation:
        return "A large book has a coarse grid; set book.coarse_grid = false."
    placed = converged.cohorts[0]
    return (
        f"Try valuation.moneyness_step below {placed.resolution.moneyness_step:g}, "
        f"valuation.variance_nodes above {placed.grid.variance.size} "
        f"or valuation.rate_nodes above {placed.grid.rate.size}."
    )
