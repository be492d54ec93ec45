"""Valid studies whose values deserve a second look."""

from collections.abc import Iterator, Sequence

import numpy as np

from backtest.inputs.paths import opening_market
from backtest.inputs.policies import book_warnings
from backtest.inputs.term_structures import term_structure_warnings
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import GLWB, Fund
from backtest.study.schema import Study


def study_warnings(study: Study, cohorts: Sequence[Cohort]) -> Iterator[str]:
    yield from book_warnings(study)
    years = max(cohort.contract.remaining_term for cohort in cohorts)
    facts = opening_market(study, study.simulation.horizon or years).facts
    yield from term_structure_warnings(study.market, facts, years)
    if facts and facts.fund and study.contract and study.contract.fund != Fund():
        yield (
            "The liability is booked on contract.fund, and not on the beta estimated from the fund's prices."
        )
    heston = study.market.variance
    if heston.sigma > 0 and (
        heston.kappa - max(heston.rho, 0) * heston.sigma < 0.1 or abs(heston.rho) > 0.95
    ):
        yield (
            "With such weak mean reversion in variance, or such extreme correlation, the default grid's "
            "Greeks can be a few percent off. Check the study with `gimmel validate`."
        )
    for cohort in cohorts:
        alive = float(np.prod(1 - cohort.death_shares()))
        if isinstance(cohort.contract, GLWB) and alive > 0.01:
            yield (
                f"{alive:.0%} of lives outlast the term of a lifetime guarantee, and their later withdrawals "
                "are not valued. Lengthen the term."
            )
            break
