"""The guarantee as a market risk benefit: benefits less attributed fees, discounted with own credit.

It is the liability's own claim, a part at a time. Lapses stay those of the whole contract.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from backtest.base.workers import SOLVE_SECONDS, in_parallel
from backtest.inputs.gaap import AttributedFees, attributed_fees, own_credit, own_credit_at_issue
from backtest.inputs.paths import opening_market
from backtest.liability.lapse import Lapse
from backtest.study.schema import Study
from backtest.valuation.claim import Part
from backtest.valuation.cohorts import CohortValuation, total_base
from backtest.valuation.greeks import Series, by_point
from market_data.base.arrays import SAME_TIME, Floats

PARTS: tuple[Part, ...] = ("benefits", "fees")
"""Surrender charges are no part of it."""


def fees_at_issue(fees: Sequence[AttributedFees], value_of: Callable[[Part, int], Floats]) -> list[Floats]:
    """The multiple of the rider fee that makes each new contract's value zero, within the rules' limits.

    `value_of` gives a part of a cohort's liability, in which fees are negative. It and the result have shape
    (model points, paths), or one path for all.
    """
    new = [number for number, fee in enumerate(fees) if fee.new.any()]
    if not new:
        return [np.zeros((len(fee.new), 1)) for fee in fees]
    contracts = 1 + max(fee.contract.max() for fee in fees)

    def by_contract(part: Part) -> Floats:
        values = np.concatenate([fees[number].new[:, None] * value_of(part, number) for number in new])
        total = np.zeros((contracts, values.shape[1]))
        np.add.at(total, np.concatenate([fees[number].contract for number in new]), values)
        return total

    covered, rider_fees = np.maximum(by_contract("benefits"), 0.0), -by_contract("fees")
    if (covered > rider_fees).any():
        covered = np.minimum(covered, rider_fees + np.maximum(-by_contract("account_fees"), 0.0))
    solved = np.divide(covered, rider_fees, out=np.zeros_like(covered), where=rider_fees > 0)
    return [solved[fee.contract] for fee in fees]


@dataclass(frozen=True)
class MarketRiskBenefit:
    """Of all policies together, on the booked lapses. Present values are at today's own credit."""

    attributed_fee: float
    """As a multiple of the rider fee; for a book, the mean by the value of rider fees."""
    value: float
    benefits: float
    rider_fees: float
    attributed_fees: float
    dollar_delta: float
    own_credit: float
    own_credit_at_issue: float
    value_at_issue_credit: float
    """Its changes go to net income. It less `value` is the accumulated other comprehensive income."""
    loss_at_issue: float
    """What all their fees leave uncovered of the new contracts' benefits."""


def market_risk_benefit(
    study: Study, opening: Sequence[CohortValuation], now: Sequence[CohortValuation]
) -> MarketRiskBenefit:
    """The fee is locked at the `opening`. `now` has the cohorts that are still running."""
    assert study.gaap is not None
    terms = [valuation.cohort.contract.remaining_term for valuation in opening]
    spreads = own_credit(study.gaap, opening_market(study, max(terms)).state)
    today, at_issue = float(spreads[0]), float(own_credit_at_issue(study.gaap, spreads)[0])
    fees, lapse = (
        attributed_fees(study, [valuation.cohort for valuation in opening]),
        study.lapse.on("dynamic"),
    )
    running = [number for number, term in enumerate(terms) if now[0].position.time < term - SAME_TIME]
    known: dict[tuple[CohortValuation, Part, float], Series] = {}

    def solve(cohorts: Sequence[CohortValuation], *spreads: float) -> None:
        tasks = [task for task in product(cohorts, PARTS, set(spreads)) if task not in known]
        known.update(zip(tasks, in_parallel(partial(_solved, lapse), tasks, SOLVE_SECONDS), strict=True))

    def on_issue(part: Part, number: int) -> Floats:
        task = (opening[number], part, at_issue)
        return by_point(known.get(task) or _solved(lapse, task), opening[number].position)[:, None]

    solve([valuation for valuation, fee in zip(opening, fees, strict=True) if fee.new.any()], at_issue)
    solve(now, today, at_issue)
    solved = fees_at_issue(fees, on_issue)
    uncovered = sum(
        float(fee.new @ (on_issue("benefits", number) + solved[number] * on_issue("fees", number))[:, 0])
        for number, fee in enumerate(fees)
        if fee.new.any()
    )
    multiples = np.concatenate([fees[n].given + fees[n].new * solved[n][:, 0] for n in running])

    def totals(spread: float, order: int = 0) -> tuple[float, float, float]:
        """The benefits, the rider fees and the attributed fees, or their derivatives in the index."""
        paid, collected = (
            np.concatenate([by_point(known[each, part, spread], each.position, order) for each in now])
            for part in PARTS
        )
        return float(paid.sum()), 0.0 - float(collected.sum()), 0.0 - float(multiples @ collected)

    (benefits, rider_fees, attributed), issue, delta = totals(today), totals(at_issue), totals(today, 1)
    return MarketRiskBenefit(
        attributed / rider_fees if np.ptp(multiples) and rider_fees > 0 else float(multiples[0]),
        benefits - attributed,
        benefits,
        rider_fees,
        attributed,
        (delta[0] - delta[2]) * now[0].position.index,
        today,
        at_issue,
        issue[0] - issue[2],
        uncovered if uncovered > 1e-9 * total_base(opening) else 0.0,
    )


def _solved(lapse: Lapse, task: tuple[CohortValuation, Part, float]) -> Series:
    valuation, part, spread = task
    return valuation.series(valuation.plain_grid, lapse, part, spread)


def issue_warnings(loss: float) -> Iterator[str]:
    if loss:
        yield (
            "All the fees that a new contract collects cannot cover its benefits. The attributed fee is held "
            f"at those fees, and the rest, {loss:,.2f}, is a loss at issue. It is a multiple of the rider "
            "fee, so a contract without one has none."
        )
