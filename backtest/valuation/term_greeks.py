"""Sensitivities to the curve and to volatilities on the valuation date, by solving again after each move."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from backtest.base.workers import SOLVE_SECONDS, in_parallel
from backtest.inputs.cache import cached, terms_of
from backtest.liability.lapse import Lapse
from backtest.valuation.claim import LiabilityClaim
from backtest.valuation.cohorts import LONGEST_STEP, CohortValuation
from backtest.valuation.greeks import Series, in_account, read
from market_data.base.arrays import SAME_TIME, Floats
from market_data.pricing.exposure import BUMP, Move, Risks
from market_data.pricing.fitted import Span
from market_data.pricing.grid.claims import Variant, solve_later, solve_variants, value_layers
from market_data.pricing.grid.grid import Grid, coarse


def term_greeks(
    cohorts: Sequence[CohortValuation], lapses: Sequence[Lapse], *risks: Risks
) -> list[dict[str, Floats]]:
    """For each lapse model, the sensitivities of all policies together, by measure."""
    models = list(dict.fromkeys(lapses))
    found = in_parallel(lambda task: _kept(*task, risks), list(product(cohorts, models)), SOLVE_SECONDS)
    totals = np.reshape(found, (len(cohorts), len(models), -1)).sum(axis=0)
    edges = np.cumsum([len(each.names) for each in risks])
    return [
        {
            measure: np.where(np.abs(rows) < BUMP * np.abs(total).max(), 0.0, rows)
            for each, part in zip(risks, np.split(total, edges), strict=False)
            for measure, rows in each.by_measure(part).items()
        }
        for total in (totals[models.index(lapse)] for lapse in lapses)
    ]


def _kept(valuation: CohortValuation, lapse: Lapse, risks: Sequence[Risks]) -> Floats:
    at, fund, terms = valuation.position, valuation.cohort.fund, terms_of(valuation.cohort, lapse)
    amounts = [amount.tolist() for amount in (*at.amounts, at.policies) if amount is not None]
    inputs = (
        terms,
        valuation.plain_grid,
        valuation.later_step,
        fund.bonds,
        at.time,
        at.variance,
        at.rate,
        amounts,
        risks,
    )
    return cached(repr(inputs) if terms else None, lambda: _slopes(valuation, lapse, risks))


def _slopes(valuation: CohortValuation, lapse: Lapse, risks: Sequence[Risks]) -> Floats:
    cohort, at = valuation.cohort, valuation.position
    moves = [move for each in risks for move in each.moves(valuation.fitted, at.time, at.variance)]
    pieces = []
    for grid, claim in LiabilityClaim(cohort, lapse).pieces(coarse(valuation.plain_grid)):
        variants, step = (
            [(grid, math.inf), *(_moved(valuation, grid, move) for move in moves)],
            grid.moneyness.step,
        )
        later = []
        if (valuation.later_step or 0.0) > 1.5 * step and 2 * step < LONGEST_STEP + 1e-9:
            far = [(on.with_step(2 * step), end) for on, end in variants]
            later = solve_later(far, claim, at.time)
        solved = solve_variants(variants, claim, at.time, later)
        pieces.append([(grid, each.spectrum[value_layers(claim)], claim.slices) for each in solved])
    unmoved, *moved = (Series(at.time, parts, cohort.fund) for parts in zip(*pieces, strict=True))
    slopes = (np.array([read(series, at) for series in moved]) - read(unmoved, at)) / BUMP
    return slopes - np.concatenate([cohort.fund.losses(each) for each in risks]) * in_account(unmoved, at)


def _moved(valuation: CohortValuation, grid: Grid, move: Move) -> Variant:
    time, term = valuation.position.time, valuation.cohort.contract.remaining_term
    if move.curve:
        last = max(place for place, size in enumerate(move.curve.rates) if size)
        reach = (*move.curve.tenors, math.inf)[last + 1]
        return replace(grid, fit=grid.fitted.shifted(time, move.curve.times(BUMP))), time + reach
    if move.scale[0].start > term:
        return grid, -math.inf
    return replace(grid, nudge=_by_period(valuation, move.scale)), move.scale[-1].end


def _by_period(valuation: CohortValuation, change: Sequence[Span]) -> list[Span]:
    """`BUMP` of a change in the scale, made level over each of the solver's steps with the same variance."""
    fitted, at, (first, *_), (_, last, _) = valuation.fitted, valuation.position, change[0], change[-1]
    ends = [date.time for date in valuation.cohort.contract.dates() if date.time > at.time + SAME_TIME]
    mean, found = fitted.model.variance.integral, []
    for period in (period for period in pairwise([at.time, *ends]) if period[0] < last and period[1] > first):
        for start, end, _ in fitted.scale_spans(*period):
            before, after = (fitted.variance_in(change, at.time, edge, at.variance) for edge in (start, end))
            found.append(
                Span(start, end, BUMP * (after - before) / mean(at.variance, start - at.time, end - at.time))
            )
    return found
