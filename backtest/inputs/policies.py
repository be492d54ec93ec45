"""The policies that a study values, and warnings where a valid study's values deserve a second look."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from backtest.base.progress import stage
from backtest.inputs.idle_keys import idle_in_valuation
from backtest.inputs.paths import opening_market, path_source
from backtest.inputs.term_structures import term_structure_warnings
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Contract, Fund
from backtest.liability.lapse import VM21, Optimal
from backtest.liability.riders import GLWB
from backtest.study.schema import Study
from market_data.base.errors import InputError
from market_data.pricing.market import MAIN

if TYPE_CHECKING:
    from backtest.inputs.book.loading import GroupedBook


def cohorts_of(study: Study) -> tuple[Cohort, ...]:
    """The policies, grouped by the surface that they share."""
    cohorts = _of_contract(study, study.contract) if study.contract else _book(study).cohorts
    if any(isinstance(lapse, VM21) for lapse in study.lapses) and cohorts[0].contract.age is None:
        raise InputError('The lapse model "vm21" values the guarantee on a life. Give the age at issue.')
    return cohorts


def _of_contract(study: Study, contract: Contract) -> tuple[Cohort, ...]:
    history = study.market.history
    if history and history.funds and contract.fund == Fund():
        facts = path_source(study, study.simulation.horizon or contract.remaining_term).facts
        if found := facts.fund:
            weights = {"mix": found.mix} if history.indices else {"beta": found.mix[MAIN]}
            fund = Fund.model_validate({**weights, "tracking_error": found.tracking_error})
            contract = contract.model_copy(update={"fund": fund})
    return Cohort.of(contract, study.mortality, study.market.other_indices).parts()


def opening_period_notes(cohorts: Sequence[Cohort]) -> list[str]:
    """What is assumed of policies that are between two contract dates."""
    note = (
        "The valuation date lies between contract dates. The account fee, deaths and lapses count only for "
        "what is left of that period. Its rider fee, and any withdrawal, are due in full."
    )
    return [note] if any(cohort.contract.dates()[0].elapsed for cohort in cohorts) else []


def book_warnings(study: Study) -> tuple[str, ...]:
    """What reading and grouping the in-force file gave rise to."""
    return _book(study).warnings if study.book else ()


def fund_basis_warnings(study: Study) -> Iterator[str]:
    """For paths that draw the funds' tracking errors."""
    if study.book and (factor := _book(study).overstatement) > 1.25:
        yield (
            "The policies of a cohort move as one account, so their funds' tracking errors diversify too "
            f"little. What is drawn of fund_basis varies about {factor:.1f} times as much as it should. "
            "Raise book.cohorts, and book.max_cohorts to allow it."
        )


def withdrawal_scales(study: Study) -> dict[Cohort, float]:
    """A grouped cohort's withdrawal rate over its policies' mean, which makes up for its rounded term."""
    if study.book is None or (book := _book(study)).exact:
        return {}
    scales = {}
    for cohort, rows in zip(book.cohorts, book.members, strict=True):
        if rate := getattr(cohort.contract, "withdrawal_rate", None):
            members = book.policies[rows]
            bases = (members["policies"] * members["benefit_base"]).to_numpy()
            scales[cohort] = float(rate * bases.sum() / (bases @ members["withdrawal_rate"].to_numpy()))
    return scales


@stage("Grouping the book")
def _book(study: Study) -> "GroupedBook":
    # It needs Polars, which a single contract is valued without.
    from backtest.inputs.book.loading import grouped

    return grouped(study)


def study_warnings(study: Study, cohorts: Sequence[Cohort]) -> Iterator[str]:
    yield from book_warnings(study)
    years = max(cohort.contract.remaining_term for cohort in cohorts)
    facts = opening_market(study, years).facts
    yield from term_structure_warnings(study.market, facts, years)
    if facts and facts.fund and study.contract and study.contract.fund != Fund():
        yield (
            "The liability is booked on contract.fund, and not on what is estimated from the fund's prices."
        )
    yield from idle_in_valuation(study, cohorts)
    lifetime = [cohort for cohort in cohorts if isinstance(cohort.contract, GLWB)]
    for check in (_outlasts, _rolls_on, _shares_base):
        yield from islice(filter(None, map(check, lifetime)), 1)
    responds = any(isinstance(lapse, Optimal) or getattr(lapse, "charge_slope", 0) for lapse in study.lapses)
    if any(cohort.contract.surrender_by_moneyness for cohort in cohorts) and not responds:
        yield (
            "Surrender charges depend on moneyness, but lapses do not respond to them. Set "
            'lapse.charge_slope in the "logistic" model.'
        )


def _outlasts(cohort: Cohort) -> str:
    alive = float(np.prod(1 - cohort.death_shares()))
    return (alive > 0.01) * (
        f"{alive:.0%} of lives outlast the term of a lifetime guarantee, and their later withdrawals are not "
        "valued. Lengthen the term."
    )


def _rolls_on(cohort: Cohort) -> str:
    contract = cohort.contract
    last = contract.dates()[-1]
    return bool(contract.withdrawal(last) and contract.growth(last.policy_year + 1) > 1) * (
        "The roll-up runs on through lifetime withdrawals, which few contracts allow and which can multiply "
        "the liability. Set rollup_years or rollup_stops_at_withdrawal."
    )


def _shares_base(cohort: Cohort) -> str:
    return (cohort.contract.death_benefit and cohort.contract.death_base is None) * (
        "The death benefit pays on the lifetime benefit's base, which withdrawals do not reduce. Few "
        "contracts do, and it overstates the liability of the others. Give a death_base."
    )
