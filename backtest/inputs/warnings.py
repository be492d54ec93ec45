"""Valid studies whose values deserve a second look."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from backtest.inputs.idle_keys import idle_in_valuation
from backtest.inputs.paths import opening_market
from backtest.inputs.policies import book_warnings
from backtest.inputs.term_structures import term_structure_warnings
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Fund
from backtest.liability.lapse import Optimal
from backtest.liability.riders import GLWB
from backtest.study.schema import Study


def study_warnings(study: Study, cohorts: Sequence[Cohort]) -> Iterator[str]:
    yield from book_warnings(study)
    years = max(cohort.contract.remaining_term for cohort in cohorts)
    facts = opening_market(study, years).facts
    yield from term_structure_warnings(study.market, facts, years)
    if facts and facts.fund and study.contract and study.contract.fund != Fund():
        yield (
            "The liability is booked on contract.fund, and not on the beta estimated from the fund's prices."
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
