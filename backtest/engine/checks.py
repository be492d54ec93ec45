"""What a run refuses, or warns of, before any work is done."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from backtest.engine.timeline import Timeline
from backtest.inputs.fund_map import fund_files
from backtest.inputs.idle_keys import idle_in_run
from backtest.inputs.paths import is_replay, random_experience, without_prices
from backtest.inputs.policies import fund_basis_warnings, study_warnings
from backtest.liability.cohort import Cohort
from backtest.study.schema import Study
from market_data.base.arrays import SAME_TIME
from market_data.base.errors import InputError
from market_data.world.paths import SourceFacts

MAX_WORK = 2e11
"""Paths times steps times model points."""


def wanted_horizon(study: Study, cohorts: Sequence[Cohort]) -> float:
    term, horizon = max(cohort.contract.remaining_term for cohort in cohorts), study.simulation.horizon
    if horizon is not None and horizon > term + SAME_TIME:
        raise InputError(
            f"simulation.horizon = {horizon:g} is beyond the last contract date, {term:g} years away. "
            "Shorten it, or leave it out."
        )
    return horizon or term


def review(
    study: Study, cohorts: Sequence[Cohort], facts: SourceFacts, timeline: Timeline, paths: int
) -> Iterator[str]:
    """Raises on what cannot be run, and yields a warning for what can but may mislead."""
    if not study.strategies:
        raise InputError(
            'The study has no strategy. Add [[strategies]] with name = "delta" and type = "delta".'
        )
    work = paths * timeline.last * sum(len(cohort.account) for cohort in cohorts)
    if work > MAX_WORK:
        raise InputError(
            f"Paths times steps times model points is {work:.2g}, and the limit is {MAX_WORK:.0g}. "
            "Lower simulation.paths, simulation.horizon or hedge.rebalances_per_year."
        )
    if study.unlocks and study.unlocks[-1].at > timeline.horizon + SAME_TIME:
        raise InputError(
            f"The unlock at {study.unlocks[-1].at:g} years falls after the horizon, {timeline.horizon:.4g} "
            "years. Move it earlier, or lengthen simulation.horizon."
        )
    yield from facts.warnings
    yield from study_warnings(study, cohorts)
    if facts.paths is not None and paths < facts.paths:
        yield f"Only the first {paths:,} of {facts.paths:,} market paths were run, as simulation.paths asks."
    if (study.simulation.horizon or 0) > timeline.horizon + 0.02:
        yield (
            f"The market data end after {timeline.horizon:.4g} years, so the run stops there and not at "
            f"simulation.horizon = {study.simulation.horizon:g}."
        )
    yield from _calendars(study, facts, timeline)
    yield from idle_in_run(study, cohorts, timeline.horizon)
    yield from _market(study, facts)
    yield from _experience(study, cohorts)
    if is_replay(study.market):
        yield from _draws_in_replay(study, cohorts)
    elif without_prices(study, cohorts):
        yield from fund_basis_warnings(study)


def gaap_quarters(study: Study, timeline: Timeline) -> list[int]:
    """The dates of the roll-forward's balances."""
    if study.simulation.monthly_paths == 0:
        raise InputError(
            "[gaap] gives a roll-forward on the paths with monthly results. Set simulation.monthly_paths "
            "above 0."
        )
    if len(quarters := timeline.quarters()) <= math.ceil(4 * timeline.horizon - 1e-6):
        raise InputError(
            "[gaap] needs a market date at each quarter's end, and this market lacks some. Give it 12 steps "
            "a year or more (simulation.steps_per_year, or a finer file), or remove [gaap]."
        )
    return quarters


def _calendars(study: Study, facts: SourceFacts, timeline: Timeline) -> Iterator[str]:
    for entry in study.strategies:
        per_year = entry.rebalances_per_year or study.hedge.rebalances_per_year
        if per_year * timeline.horizon <= 1.05 * timeline.last + 1e-6:
            continue
        if facts.times is None:
            raise InputError(
                f'Strategy "{entry.name}" rebalances {per_year} times a year, and the market moves only '
                f"{timeline.steps_per_year:.0f} times. Set simulation.steps_per_year = {per_year}; "
                "a strategy cannot add dates itself, as that would change the other strategies' paths."
            )
        yield (
            f"The market data have {timeline.steps_per_year:.0f} dates a year, so strategies rebalance "
            f"that often and not {per_year} times."
        )


def _market(study: Study, facts: SourceFacts) -> Iterator[str]:
    world, shocks = study.market.real_world or study.market, study.market.shocks
    moves = world.variance.sigma or facts.volatility_tenors or any(shock.variance for shock in shocks)
    still = facts.kind == "simulated" and not moves
    for entry in study.strategies if still else ():
        if entry.type in ("augmented", "gimmel_neutral") or (
            entry.type == "match" and (entry.params.get("vega") or entry.params.get("vega_buckets"))
        ):
            yield (
                f'Strategy "{entry.name}" hedges a vega that cannot move, as the sigma of variance is 0. Its '
                "options then only add gamma, and it can do much worse than a delta hedge."
            )
    for shock in () if facts.curve_reach else shocks:
        if (
            level := float(world.rate.expected(np.array(world.rate.initial), shock.at))
        ) + 1.5 * shock.rate < 0:
            yield (
                f"The shock of {1e4 * shock.rate:+g} bp is cut short where the short rate, about "
                f"{level:.2%}, would fall below 0. For the whole size, and at every maturity, shock the "
                "curve instead."
            )


def _experience(study: Study, cohorts: Sequence[Cohort]) -> Iterator[str]:
    experience = study.experience
    policies = np.concatenate([cohort.policies for cohort in cohorts])
    if experience.sampling and (policies != np.round(policies)).any():
        raise InputError(
            "experience.sampling draws whole lives. Give a number of policies that is whole, also in each of "
            "contract.starts."
        )
    if experience.sampling and policies.sum() == 1:
        yield "experience.sampling draws the lapse of a single policy. Set contract.policies."


def _draws_in_replay(study: Study, cohorts: Sequence[Cohort]) -> Iterator[str]:
    experience, unpriced = study.experience, without_prices(study, cohorts)
    if drawn := random_experience(study):
        yield (
            f"This replay draws random numbers for {' and '.join(drawn)}. That part of its result did not "
            "happen, and changes with simulation.seed."
        )
    booked = max(cohort.contract.fund.tracking_error for cohort in unpriced) if unpriced else 0.0
    if booked and experience.fund.tracking_error is None:
        funds = "tracking error of funds without prices" if fund_files(study) else "funds' tracking error"
        yield (
            f"This replay leaves out the {funds}, which is booked at up to {booked:.1%} a "
            "year. They follow the indices exactly as booked, so their fund_basis holds only the gain from "
            "tracking error that was priced and did not come. To draw it at random, set "
            "experience.fund.tracking_error."
        )
