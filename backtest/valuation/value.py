"""A study's value and Greeks on the three lapse bases."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

from backtest.base.workers import SOLVE_SECONDS, in_parallel
from backtest.inputs.paths import opening_market
from backtest.inputs.policies import withdrawal_scales
from backtest.liability.lapse import BASES, NO_LAPSE, Basis, Lapse, LapseState
from backtest.liability.riders import RIDERS
from backtest.study.schema import Study
from backtest.valuation.book.figures import by_model_point
from backtest.valuation.convergence import GIMMEL, Converged, converge, is_main
from backtest.valuation.date_on_grid import Part
from backtest.valuation.fair import fair_terms
from backtest.valuation.greeks import read
from backtest.valuation.hedge_ratios import hedge_ratios
from backtest.valuation.placement import Placed, place, total_base
from backtest.valuation.resolution import resolution_of
from backtest.valuation.result import Figures, ValuationResult
from backtest.valuation.series import Series
from backtest.valuation.term_greeks import term_greeks
from backtest.valuation.warnings import notes, warnings
from market_data.base.arrays import Floats
from market_data.base.errors import InputError

if TYPE_CHECKING:
    import polars as pl

_INCOME: tuple[Part, ...] = ("fees", "surrender_charges")
_Income = dict[tuple[Lapse, Part], dict[int, Series]]
"""Each kind of income as a negative liability, by the number of each cohort that earns it."""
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
) -> ValuationResult:
    """The figures of `backtest.value`, whose arguments these are."""
    cohorts = place(study, time, index, variance, rate)
    if paths is not None and not with_chain_rule:
        raise InputError("A number of paths is for the chain rule alone. Ask for that too, or leave it out.")
    chain = None
    if with_chain_rule:
        from backtest.valuation.monte_carlo.chain_rule import chain_rule  # Numba is slow to import

        chain = chain_rule(cohorts, study.lapse.on("dynamic"), paths, study.simulation.seed)
    converged, at = converge(cohorts, study.lapse), cohorts[0].position
    # A higher Greek may have needed a finer step than the study's. Values do not.
    step = max(converged.cohorts[0].resolution.moneyness_step, resolution_of(study).moneyness_step)
    plain = [placed.with_step(step) for placed in cohorts]
    fair_rate = None
    if fair_withdrawal_rate:
        fair_rate = fair_terms(plain, study.lapse, "withdrawal_rate", withdrawal_scales(study))
    fee = fair_terms(plain, study.lapse, "rider_fee") if fair_fee else None
    income = _income(plain, study.lapse)
    term = max(placed.cohort.contract.remaining_term for placed in cohorts)
    opening = opening_market(study, term)
    risks = opening.pricer.risks
    in_terms = term_greeks(plain, [study.lapse.on(basis) for basis in BASES], risks)
    figures = {
        basis: _figures(converged, basis, _present_values(income, plain, study.lapse.on(basis)))
        for basis in BASES
    }
    for of_basis, greeks in zip(figures.values(), in_terms, strict=True):
        of_basis |= _term_figures(greeks) | {"dollar_delta": of_basis["delta"] * at.index}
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
        gimmel_slope=_gimmel_slope(converged, study.lapse),
        hedge_ratios=ratios,
        chain_rule=chain,
        fair_fee=fee,
        fair_withdrawal_rate=fair_rate,
        key_rates=risks.key_rates,
        volatility_tenors=risks.volatility_tenors,
        book=_book(study, converged, income) if study.book and at_opening else {},
    )
    warned = (*(opening.facts.warnings if opening.facts else ()), *warnings(study, converged, found))
    return replace(found, notes=dict(notes(study, converged, found)), warnings=warned)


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


def _term_figures(greeks: dict[str, Floats]) -> Figures:
    # Adding 0.0 turns a negative zero into zero.
    return {
        **{name: figure.tolist() for name, figure in greeks.items()},
        "dv01": float(-greeks["parallel_rho"] / 10_000 + 0.0),
        "key_rate_dv01": (-greeks["key_rate_rho"] / 10_000 + 0.0).tolist(),
        "partial_vega_per_point": (greeks["partial_vega"] / 100).tolist(),
    }


def _income(cohorts: Sequence[Placed], lapse: Lapse) -> _Income:
    models = list(dict.fromkeys(lapse.on(basis) for basis in BASES))
    tasks = [
        (n, key) for n in range(len(cohorts)) for key in product(models, _INCOME) if _earns(cohorts[n], *key)
    ]
    solved = in_parallel(
        lambda task: cohorts[task[0]].series(cohorts[task[0]].plain_grid, *task[1]), tasks, SOLVE_SECONDS
    )
    found: _Income = {key: {} for key in product(models, _INCOME)}
    for (number, key), series in zip(tasks, solved, strict=True):
        found[key][number] = series
    return found


def _present_values(income: _Income, cohorts: Sequence[Placed], lapse: Lapse) -> dict[Part, float]:
    return {
        part: sum(
            (-read(series, cohorts[number].position) for number, series in income[lapse, part].items()), 0.0
        )
        for part in _INCOME
    }


def _earns(placed: Placed, lapse: Lapse, part: Part) -> bool:
    contract = placed.cohort.contract
    if type(contract) not in RIDERS.values():
        return True  # its own rules may charge what no key shows
    if part == "fees":
        return contract.rider_fee > 0
    charged = contract.charge_years > contract.years_in_force + placed.position.time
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
    gammas = in_parallel(
        lambda c: read(c.series(c.grid, slight), c.position, 2), converged.cohorts, SOLVE_SECONDS
    )
    return (sum(gammas) - converged.figures["static", "gamma"]) / _SLIGHT


def _book(study: Study, converged: Converged, income: _Income) -> "dict[str, pl.DataFrame]":
    # It needs Polars, which a single contract is valued without.
    from backtest.valuation.book.tables import book_tables

    booked, values = study.lapse.on("dynamic"), []
    for number, placed in enumerate(converged.cohorts):
        dynamic, static = (converged.series[model][number] for model in (booked, study.lapse.on("static")))
        earned = [income[booked, part][number] for part in _INCOME if number in income[booked, part]]
        values.append(by_model_point(placed.position, dynamic.less(earned), dynamic, static))
    return book_tables(study, partial(in_parallel, seconds=SOLVE_SECONDS), values)
