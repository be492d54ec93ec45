"""The policies that a study values."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from backtest.inputs.paths import path_source
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Contract, Fund
from backtest.liability.lapse import VM21
from backtest.study.schema import Study
from market_data.base.errors import InputError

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
        if facts.fund:
            fund = Fund(beta=facts.fund[0], tracking_error=facts.fund[1])
            contract = contract.model_copy(update={"fund": fund})
    return Cohort.of(contract, study.mortality).parts()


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


def _book(study: Study) -> "GroupedBook":
    # It needs Polars, which a single contract is valued without.
    from backtest.inputs.book.loading import grouped

    return grouped(study)
