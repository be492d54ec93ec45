"""The liability and its Greeks by plain Monte Carlo, with standard errors."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import tee
from typing import NamedTuple

import numpy as np

from backtest.base.workers import in_parallel
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Contract, ContractDate
from backtest.liability.lapse import BASES, Basis, Lapse
from backtest.liability.projection import Remaining, project
from backtest.valuation.greeks import Position
from backtest.valuation.monte_carlo.bumps import GREEKS, Bumps, Stencil, bumped_amounts
from backtest.valuation.monte_carlo.funds import FundPaths
from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.errors import InputError
from market_data.pricing.fitted import FittedModel
from market_data.pricing.market import MarketState

PARTS = ("benefits", "fees", "surrender_charges")
_CELLS = 20_000
"""Accounts projected at once. It bounds memory, and keeps the arrays in the processor's cache."""


class SampleMean(NamedTuple):
    value: float
    error: float
    """One standard error."""


@dataclass(frozen=True)
class Estimates:
    """By basis: `value`, its `PARTS` and the Greeks. The value is benefits less the other two parts."""

    bases: dict[Basis, dict[str, SampleMean]]
    gimmel: SampleMean | None
    """None unless gamma was asked for on the static and the dynamic basis."""


def monte_carlo(
    fitted: FittedModel,
    cohort: Cohort,
    lapse: Lapse,
    at: Position,
    paths: int,
    seed: int = 1,
    *,
    bases: Sequence[Basis] = BASES,
    greeks: Collection[str] = GREEKS,
    remaining: Remaining | None = None,
) -> Estimates:
    """Mean discounted cash flows from `at`, and Greeks by bumping on common random numbers.

    `option_value` and `optimal` lapse decide by the guarantee's worth, which plain Monte Carlo cannot know.
    `remaining`, from `decision_rule`, lends them the grid's; the cash flows under it are still valued here.
    """
    dates = [date for date in cohort.contract.dates() if date.time > at.time + SAME_TIME]
    if not dates or paths < 2:
        raise InputError("Monte Carlo needs two paths or more, and a time before the last contract date.")
    bumps = Bumps.suiting(fitted.model, cohort.contract, at)
    stencil = Stencil.round(at, cohort.contract.fund.beta, bumps, greeks)
    funds = FundPaths(fitted, cohort.contract, at.time, dates, seed)
    lapses = list(dict.fromkeys(lapse.on(basis) for basis in bases))
    strike = _break_even(cohort.contract, dates, at)
    exact = np.concatenate([funds.put_prices(*market, strike) for market in stencil.markets])
    with_gimmel = "gamma" in greeks and {"static", "dynamic"} <= set(bases)

    def moments(chunk: Ints) -> Floats:
        valued = [
            _present_values(
                cohort, lapses, fitted, at, funds.walk(variance, rate, chunk), factors, strike, remaining
            )
            for variance, rate, factors in stencil.markets
        ]
        parts, puts = (np.concatenate(side, axis=-2) for side in zip(*valued, strict=True))
        values = parts[:, 0] - parts[:, 1] - parts[:, 2]
        controls = {name: weights @ (puts - exact[:, None]) for name, weights in stencil.weights.items()}
        rows = []
        for basis in bases:
            model = lapses.index(lapse.on(basis))
            rows += [(weights @ values[model], controls[name]) for name, weights in stencil.weights.items()]
            rows += [(part[0], controls["value"]) for part in parts[model]]
        if with_gimmel:
            dynamic, static = (values[lapses.index(lapse.on(basis))] for basis in ("dynamic", "static"))
            rows.append((stencil.weights["gamma"] @ (dynamic - static), controls["gamma"]))
        return np.array([_sums(*row) for row in rows])

    size = max(_CELLS // (len(stencil.markets[0][2]) * len(at.policies)), 50)
    sums = in_parallel(
        lambda first: moments(np.arange(first, min(first + size, paths))), range(0, paths, size)
    )
    means = iter(np.sum(sums, axis=0) / paths)
    # Far from the money a few paths that end at a kink make all of gamma, and a sample without them shows no
    # error. So errors allow for two such paths unseen, unless the control shows that many came.
    kink = np.concatenate([np.maximum(factors - 1, 0.0) for _, _, factors in stencil.markets])
    size_unseen = 2 * at.total_base / paths
    unseen = {name: size_unseen * (weights @ kink) for name, weights in stencil.weights.items()}
    by_basis = {
        basis: {name: _estimate(next(means), paths, unseen.get(name, 0.0)) for name in (*unseen, *PARTS)}
        for basis in bases
    }
    return Estimates(by_basis, _estimate(next(means), paths, unseen["gamma"]) if with_gimmel else None)


def _break_even(contract: Contract, dates: list[ContractDate], at: Position) -> float:
    """About the fund's growth at which the account ends level with the base; the control's strike."""
    account, base = np.array([at.policies @ at.amounts.account]), np.array([at.total_base])
    for date in dates:
        outcome = contract.on_date(date, account, base)
        account, base = outcome.account, outcome.benefit_base
    return float(np.clip(base / np.maximum(account, 1e-9 * base), 0.1, 5.0)[0])


def _present_values(
    cohort: Cohort,
    lapses: list[Lapse],
    fitted: FittedModel,
    at: Position,
    funds: Iterator[tuple[MarketState, Floats]],
    factors: Floats,
    strike: float,
    remaining: Remaining | None,
) -> tuple[Floats, Floats]:
    """Discounted flows (lapse model, part, factor, path) and the control's payoffs (factor, path)."""
    amounts, policies = bumped_amounts(at.amounts, factors), np.tile(at.policies, len(factors))[:, None]
    projections = [
        project(cohort, lapse, fitted, walk, amounts, policies, remaining if lapse.decides_on() else None)
        for lapse, walk in zip(lapses, tee(funds, len(lapses)), strict=True)
    ]
    totals: Floats = np.zeros(0)
    for flows in zip(*projections, strict=True):
        market = flows[0].market
        if not totals.size:
            totals = np.zeros((len(lapses), len(PARTS), *flows[0].cash.benefits.shape))
        discount = 1 / market.money
        for model, flow in enumerate(flows):
            for row, part in enumerate(PARTS):
                totals[model, row] += getattr(flow.cash, part) * discount
    by_factor = totals.reshape(len(lapses), len(PARTS), len(factors), len(at.policies), -1).sum(axis=3)
    return by_factor, np.maximum(strike - np.outer(factors, market.index), 0.0) * discount


def _sums(y: Floats, x: Floats) -> Floats:
    return np.array([y.sum(), x.sum(), y @ y, x @ y, x @ x, (x * x) @ (x * x)])


def _estimate(means: Floats, paths: int, unseen: float) -> SampleMean:
    """The mean of y, less what the control x of mean zero explains, from the means that `_sums` lists."""
    y, x, yy, xy, xx, xxxx = means
    variance, covariance, spread = yy - y * y, xy - x * y, xx - x * x
    # A control that rests on a few paths, or on rounding, would add error and hide it.
    if spread > 0.5 * xx and paths * xx * xx > 50 * xxxx:
        y, variance = y - covariance / spread * x, variance - covariance**2 / spread
        unseen = 0.0
    return SampleMean(float(y), math.sqrt(max(variance, 0.0) / (paths - 1) + unseen**2))
