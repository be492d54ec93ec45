"""A cohort's expected cash flows along given market paths."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Amounts, CashFlows, ContractDate, Outcome
from backtest.liability.lapse import Lapse, LapseState, seen_shift
from market_data.base.arrays import SAME_TIME, Floats
from market_data.pricing.fitted import FittedModel
from market_data.pricing.market import MarketState

Remaining = Callable[[Outcome, MarketState], Floats]
"""The liability per policy just after a contract date, valued under `Lapse.decides_on()`."""


@dataclass(frozen=True, slots=True)
class Flows:
    """One contract date. Arrays are (model points, paths), in money of the date, for all policies."""

    date: ContractDate
    market: MarketState
    outcome: Outcome
    """The same date's amounts for one policy."""
    lapse_share: Floats
    """Of those that survive the date."""
    cash: CashFlows


def lapse_state(
    cohort: Cohort,
    date: ContractDate,
    outcome: Outcome,
    base: Floats,
    market: MarketState,
    fitted: FittedModel,
    remaining: Floats | float = 0.0,
) -> LapseState:
    """What policies with `base` before the date know; `remaining` is their liability just after it."""
    return LapseState(
        date,
        cohort.contract.charge_years,
        outcome.positive_moneyness,
        market.variance,
        market.rate + seen_shift(fitted, date),
        (outcome.claim + remaining) / base,
        outcome.surrender_charge / base,
        charge_rate=outcome.surrender_charge / base / outcome.positive_moneyness,
        state_ratio=outcome.state_ratio,
        cohort=cohort,
    )


def project(
    cohort: Cohort,
    lapse: Lapse,
    fitted: FittedModel,
    funds: Iterable[tuple[MarketState, Floats]],
    amounts: Amounts,
    in_force: Floats,
    remaining: Remaining | None = None,
) -> Iterator[Flows]:
    """Flows on each contract date after the first market state's time.

    `funds` gives the market and the fund's unit price, at the start and at least on every contract date.
    The opening amounts broadcast to (model points, paths). `remaining` is for models with `decides_on`.
    """
    if remaining is None and lapse.decides_on() is not None:
        raise ValueError(f"{type(lapse).__name__} lapse needs the remaining value of the guarantee")
    contract, funds = cohort.contract, iter(funds)
    market, unit_price = next(funds)
    for date, dying in zip(contract.dates(), cohort.death_shares(), strict=True):
        if date.time < market.time + SAME_TIME:
            continue
        units = amounts.account / unit_price
        while market.time < date.time - SAME_TIME:
            market, unit_price = next(funds)
        account, base = map(
            np.ascontiguousarray, np.broadcast_arrays(units * unit_price, amounts.benefit_base)
        )
        now = market.refitted(fitted)
        outcome = cohort.on_date(date, amounts._replace(account=account, benefit_base=base), market.rate, now)
        state = lapse_state(
            cohort, date, outcome, base, market, now, remaining(outcome, market) if remaining else 0.0
        )
        share, deaths = lapse.share(state) * (outcome.moneyness > 0), in_force * dying
        cash = outcome.payments.book(in_force, deaths, (in_force - deaths) * share)
        yield Flows(date, market, outcome, share, cash)
        amounts, in_force = outcome.amounts, cash.staying
