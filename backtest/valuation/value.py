"""A study's value and Greeks on the three lapse bases, with the notes and warnings on them."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

from backtest.base.progress import expect, stage
from backtest.base.workers import SOLVE_SECONDS, in_parallel
from backtest.inputs.gaap import attributed_fees, gaap_warnings
from backtest.inputs.paths import opening_market
from backtest.inputs.policies import cohorts_of, opening_period_notes, study_warnings, withdrawal_scales
from backtest.inputs.term_structures import schedule_of, term_structure_notes
from backtest.liability.contracts import Contract
from backtest.liability.lapse import BASES, NO_LAPSE, Basis, Lapse, LapseState
from backtest.liability.riders import RIDERS
from backtest.study.schema import Study
from backtest.valuation.claim import LiabilityClaim, Part
from backtest.valuation.cohorts import CohortValuation, cohort_valuations, fair_terms, total_base
from backtest.valuation.convergence import GIMMEL, HIGHER_LIMIT, MAIN_LIMIT, Converged, converge, is_main
from backtest.valuation.gaap import issue_warnings, market_risk_benefit
from backtest.valuation.greeks import Series, in_account, read, series_at
from backtest.valuation.hedge_ratios import HELD, hedge_ratios
from backtest.valuation.resolution import (
    book_resolution,
    control_of,
    grid_warnings,
    largest_cohort,
    resolution_of,
)
from backtest.valuation.result import Figures, ValuationResult
from backtest.valuation.term_greeks import term_greeks
from market_data.base.arrays import SAME_TIME, Floats
from market_data.base.errors import InputError
from market_data.pricing.grid.claims import Later, near_dates
from market_data.pricing.market import MAIN

if TYPE_CHECKING:
    import polars as pl

_INCOME: tuple[Part, ...] = ("fees", "surrender_charges")
_Income = dict[tuple[Lapse, Part], dict[int, Series]]
"""Each kind of income as a negative liability, by the number of each cohort that earns it."""
_SOLVES = 11
"""About how many grids a cohort takes."""
_SLIGHT = 1e-5
"""A share of dynamic lapse small enough for gamma to be linear in it."""


def value_study(
    study: Study,
    time: float,
    index: float | None,
    variance: float | None,
    rate: float | None,
    *,
    with_chain_rule: bool,
    paths: int | None,
    fair_fee: bool,
    fair_withdrawal_rate: bool,
    in_full: bool = True,
) -> ValuationResult:
    """The figures of `backtest.value`, whose arguments these are.

    Unless they are wanted `in_full`, the higher Greeks are not refined, and `gimmel_slope` is not worked out.
    """
    cohorts = cohort_valuations(study, time, index, variance, rate)
    if paths is not None and not with_chain_rule:
        raise InputError("A number of paths is for the chain rule alone. Ask for that too, or leave it out.")
    if study.gaap:
        attributed_fees(study, cohorts_of(study))  # refuses a missing fee before anything is solved
    chain = None
    if with_chain_rule:
        from backtest.valuation.chain_rule import chain_rule  # Numba is slow to import

        chain = chain_rule(cohorts, study.lapse.on("dynamic"), paths, study.simulation.seed)
    expect(solving=SOLVE_SECONDS * _SOLVES * len(cohorts))
    with stage("Valuing"):
        converged, at = converge(cohorts, study.lapse, in_full), cohorts[0].position
    # A Greek may have needed a finer step than the study's. Values do not.
    step = max(converged.cohorts[0].resolution.moneyness_step, resolution_of(study).moneyness_step)
    plain = [valuation.with_step(step) for valuation in converged.cohorts]
    fair_rate = None
    if fair_withdrawal_rate:
        fair_rate = fair_terms(plain, study.lapse, "withdrawal_rate", withdrawal_scales(study))
    fee = fair_terms(plain, study.lapse, "rider_fee") if fair_fee else None
    with stage("Valuing fees and charges"):
        income = _income(plain, study.lapse)
    term = max(valuation.cohort.contract.remaining_term for valuation in cohorts)
    opening = opening_market(study, term)
    risks = opening.pricer.risks
    lapses, by_maturity = [study.lapse.on(basis) for basis in BASES], risks.including("vega_by_maturity")
    with stage("Working out key rates and vegas"):
        in_terms = term_greeks(plain, lapses, risks, by_maturity)
    figures = {
        basis: _figures(converged, basis, _present_values(income, plain, study.lapse.on(basis)))
        for basis in BASES
    }
    for (basis, of_basis), greeks in zip(figures.items(), in_terms, strict=True):
        of_basis |= _term_figures(greeks) | {"dollar_delta": of_basis["delta"] * at.index}
        of_basis["dollar_delta_by_index"] = _by_index(study, converged, basis)
    ratios = {basis: hedge_ratios(study, opening, at, figures[basis]) for basis in BASES}
    at_opening = (time, index, variance, rate) == (0, None, None, None)
    found = ValuationResult(
        at.time,
        at.index,
        at.variance,
        at.rate + opening.short_rate_shift(at.time),
        figures["no_lapse"],
        figures["static"],
        figures["dynamic"],
        gimmel=converged.figures[GIMMEL],
        gimmel_slope=_gimmel_slope(converged, study.lapse) if in_full else math.nan,
        hedge_ratios=ratios,
        chain_rule=chain,
        fair_fee=fee,
        fair_withdrawal_rate=fair_rate,
        key_rates=risks.key_rates,
        volatility_tenors=risks.volatility_tenors,
        vega_tenors=risks.vega_tenors,
        book=_book(study, converged, income) if study.book and at_opening else {},
    )
    if study.gaap:
        opened = plain if at_opening else [each.with_step(step) for each in cohort_valuations(study)]
        found = replace(found, gaap=market_risk_benefit(study, opened, plain))
    warned = (*(opening.facts.warnings if opening.facts else ()), *_warnings(study, converged, found))
    return replace(found, notes=dict(_notes(study, converged, found)), warnings=warned)


def _figures(converged: Converged, basis: Basis, income: dict[Part, float]) -> Figures:
    greeks = {name: figure for (on, name), figure in converged.figures.items() if on == basis}
    greeks.pop("gimmel", None)
    liability = greeks.pop("value")
    benefits = liability + sum(income.values())
    figures: Figures = dict([("value", liability), ("benefits", benefits), *income.items(), *greeks.items()])
    figures |= {name: None for name in greeks if not is_main(name) and (basis, name) in converged.unsettled}
    is_zero = abs(liability) < 1e-4 * total_base(converged.cohorts)
    figures["lambda"] = None if is_zero else greeks["delta"] * converged.cohorts[0].position.index / liability
    return figures


def _by_index(study: Study, converged: Converged, basis: Basis) -> dict[str, float]:
    """Each index's weight times A dL/dA."""
    found = dict.fromkeys((MAIN, *study.market.indices), 0.0)
    for valuation, series in zip(converged.cohorts, converged.series[study.lapse.on(basis)], strict=True):
        slope = in_account(series, valuation.position)
        for name, weight in series.fund.weights.items():
            found[name] += weight * slope
    return found


def _term_figures(greeks: dict[str, Floats]) -> Figures:
    # Adding 0.0 turns a negative zero into zero.
    return {
        **{name: figure.tolist() for name, figure in greeks.items()},
        "dv01": float(-greeks["parallel_rho"] / 10_000 + 0.0),
        "key_rate_dv01": (-greeks["key_rate_rho"] / 10_000 + 0.0).tolist(),
        "partial_vega_per_point": (greeks["partial_vega"] / 100).tolist(),
        "parallel_vega": float(greeks["vega_by_maturity"].sum()),
        "parallel_vega_per_point": float(greeks["vega_by_maturity"].sum() / 100),
        "vega_by_maturity_per_point": (greeks["vega_by_maturity"] / 100).tolist(),
    }


def _income(cohorts: Sequence[CohortValuation], lapse: Lapse) -> _Income:
    models = list(dict.fromkeys(lapse.on(basis) for basis in BASES))
    tasks = [
        (n, key) for n in range(len(cohorts)) for key in product(models, _INCOME) if _earns(cohorts[n], *key)
    ]
    solved = in_parallel(lambda task: _earned(cohorts[task[0]], *task[1]), tasks, SOLVE_SECONDS / 4)
    found: _Income = {key: {} for key in product(models, _INCOME)}
    for (number, key), series in zip(tasks, solved, strict=True):
        found[key][number] = series
    return found


def _earned(valuation: CohortValuation, lapse: Lapse, part: Part) -> Series:
    contract, time, grid = valuation.cohort.contract, valuation.position.time, valuation.plain_grid
    claim, step = (
        LiabilityClaim(valuation.cohort, lapse, part),
        max(valuation.later_step or 0.0, grid.moneyness.step),
    )
    if part == "surrender_charges" and _charges_end(contract) and claim.layers == 1:
        charged = sum(date.policy_year < contract.charge_years for date in contract.dates())
        later = Later.nothing(grid, claim, max(charged, near_dates(claim, time)))
    else:
        later = valuation.later(claim, step)
    return series_at(grid, claim, [time], later=later)[time]


def _charges_end(contract: Contract) -> bool:
    return type(contract) in RIDERS.values() and not contract.surrender_by_moneyness


def _present_values(income: _Income, cohorts: Sequence[CohortValuation], lapse: Lapse) -> dict[Part, float]:
    return {
        part: sum(
            (-read(series, cohorts[number].position) for number, series in income[lapse, part].items()), 0.0
        )
        for part in _INCOME
    }


def _earns(valuation: CohortValuation, lapse: Lapse, part: Part) -> bool:
    contract = valuation.cohort.contract
    if type(contract) not in RIDERS.values():
        return True  # its own rules may charge what no key shows
    if part == "fees":
        return contract.rider_fee > 0
    charged = contract.charge_years > contract.years_in_force + valuation.position.time
    return (charged or bool(contract.surrender_by_moneyness)) and lapse != NO_LAPSE


class _SlightlyDynamic(Lapse):
    """Blends the final rates, as `rationality` would leave `in_the_money_rate` acting in full."""

    dynamic: Lapse

    def decides_on(self) -> Lapse | None:
        guide = self.dynamic.decides_on()
        return self if guide is self.dynamic else guide

    def annual_rate(self, state: LapseState) -> Floats:
        static = self.dynamic.on("static").annual_rate(state)
        return static + _SLIGHT * (self.dynamic.annual_rate(state) - static)


def _gimmel_slope(converged: Converged, lapse: Lapse) -> float:
    if lapse.on("dynamic") == lapse.on("static"):
        return 0.0
    slight = _SlightlyDynamic(base=lapse.base, dynamic=lapse)

    def gamma(task: tuple[CohortValuation, Lapse]) -> float:
        valuation, model = task
        claim, at, grid = LiabilityClaim(valuation.cohort, model), valuation.position, valuation.plain_grid
        later = valuation.later(claim, valuation.later_step or grid.moneyness.step)
        return read(series_at(grid, claim, [at.time], later=later)[at.time], at, 2)

    gammas = in_parallel(
        gamma, list(product(converged.cohorts, (slight, lapse.on("static")))), SOLVE_SECONDS / 4
    )
    return (sum(gammas[::2]) - sum(gammas[1::2])) / _SLIGHT


def _book(study: Study, converged: Converged, income: _Income) -> "dict[str, pl.DataFrame]":
    # It needs Polars, which a single contract is valued without.
    from backtest.valuation.book import book_tables, by_model_point

    booked, values = study.lapse.on("dynamic"), []
    for number, valuation in enumerate(converged.cohorts):
        dynamic, static = (converged.series[model][number] for model in (booked, study.lapse.on("static")))
        earned = [income[booked, part][number] for part in _INCOME if number in income[booked, part]]
        values.append(by_model_point(valuation.position, dynamic.less(earned), dynamic, static))
    return book_tables(study, partial(in_parallel, seconds=SOLVE_SECONDS), values)


_FAR = 4
"""A move of the index by this factor suggests a level in other units."""


def _notes(study: Study, converged: Converged, result: ValuationResult) -> Iterator[tuple[str, str]]:
    """Where the market is from, and why figures are left out, by their subject."""
    if sources := term_structure_notes(study.market):
        yield "market", " ".join(sources)
    for note in opening_period_notes([valuation.cohort for valuation in converged.cohorts]):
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


def _warnings(study: Study, converged: Converged, result: ValuationResult) -> Iterator[str]:
    """Why figures that are given may mislead."""
    yield from study_warnings(study, [valuation.cohort for valuation in converged.cohorts])
    yield from _on_the_state(study, converged.cohorts)
    yield from on_the_grid(study, converged.cohorts)
    if result.gaap:
        yield from gaap_warnings(study, cohorts_of(study))
        yield from issue_warnings(result.gaap.loss_at_issue)
    if result.book:
        from backtest.valuation.book import grouping_warnings  # it needs Polars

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


def _on_the_state(study: Study, cohorts: Sequence[CohortValuation]) -> Iterator[str]:
    """Where a state that is copied from a run, or from its files, does not mean the same here."""
    market, at = study.market, cohorts[0].position
    facts = opening_market(
        study, max(valuation.cohort.contract.remaining_term for valuation in cohorts)
    ).facts
    observed = facts and (facts.curve_reach or facts.volatility_tenors)
    shocked = any(time < at.time + SAME_TIME for time, _ in schedule_of(market)[1:])
    if at.time and (observed or shocked):
        yield (
            f"The curve and the volatilities are the opening ones, carried to year {at.time:g} by the model. "
            f"A run has {'those of its paths' if observed else 'had market.shocks'} by then, and so another "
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


def on_the_grid(study: Study, cohorts: Sequence[CohortValuation]) -> Iterator[str]:
    valuation = cohorts[largest_cohort([each.cohort for each in cohorts])]
    cohort, at = valuation.cohort, valuation.position
    moves = float(at.amounts.account.sum() / cohort.account.sum()) if cohort.account.any() else 1.0
    step = max(valuation.resolution.moneyness_step, resolution_of(study).moneyness_step)
    return grid_warnings(
        study, control_of(cohort, at.time, at.variance, at.rate, moves), valuation.with_step(step).plain_grid
    )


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
    valuation = converged.cohorts[0]
    return (
        f"Try valuation.moneyness_step below {converged.finest_step:g}, "
        f"valuation.variance_nodes above {valuation.grid.variance.size} "
        f"or valuation.rate_nodes above {valuation.grid.rate.size}."
    )
