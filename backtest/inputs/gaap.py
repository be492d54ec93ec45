"""What a market risk benefit needs beside the policies: their attributed fees, and own credit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from backtest.liability.cohort import Cohort
from backtest.study.gaap import HIGHEST_SPREAD, Gaap
from backtest.study.loading import file_versions
from backtest.study.schema import Study
from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.errors import InputError
from market_data.pricing.market import MarketState
from results.wording import some_of

if TYPE_CHECKING:
    from market_data.world.series import Series

_SLIGHT_FEE = 0.05
"""A multiple below this suggests that a yearly rate was given."""
_MEND = "the multiple of the rider fee that was locked at issue"


@dataclass(frozen=True, eq=False)
class AttributedFees:
    """One cohort's, by model point. A point's multiple of the rider fee is given + new x what is solved."""

    given: Floats
    new: Floats
    """The share that is issued on the opening date, and gives no fee."""
    contract: Ints
    """New points with the same number share one solved fee."""


def attributed_fees(study: Study, cohorts: Sequence[Cohort]) -> tuple[AttributedFees, ...]:
    """For each of the study's cohorts. Refuses a policy in force that lacks its fee."""
    assert study.gaap is not None
    given, contract = study.gaap.attributed_fee, study.contract
    if contract is None:
        return _of_book(study, given)
    new = given is None and contract.years_in_force < SAME_TIME
    if given is None and not new and contract.rider_fee:
        raise InputError(
            f"gaap.attributed_fee is missing. The contract has been in force for {contract.years_in_force:g} "
            f"years, and today's market cannot give its fee. Give {_MEND}."
        )
    # The insurer does not know at issue when a policyholder will start to withdraw, so all parts share a fee.
    fees = AttributedFees(np.array([given or 0.0]), np.array([float(new)]), np.zeros(1, np.int64))
    return (fees,) * len(cohorts)


def _of_book(study: Study, for_blanks: float | None) -> tuple[AttributedFees, ...]:
    # They need Polars, which a single contract is valued without.
    from backtest.inputs.book.grouping import model_points, total_bases
    from backtest.inputs.book.loading import grouped

    assert study.book is not None
    book = grouped(study)
    rows = book.policies
    given = rows["attributed_fee"].fill_null(np.nan if for_blanks is None else for_blanks).to_numpy()
    new = np.isnan(given) & (rows["years_in_force"] < SAME_TIME).to_numpy()
    on_account = (rows["rider_fee_on"] == "account").to_numpy()
    charged = np.where(on_account | (rows["account"] == 0).to_numpy(), rows["account"], rows["benefit_base"])
    fees = (rows["policies"] * rows["rider_fee"]).to_numpy() * charged
    if (lacking := np.isnan(given) & ~new & (fees > 0)).any():
        names = _policy_numbers(rows.filter(lacking)).unique(maintain_order=True).to_list()
        raise InputError(
            f"[gaap] needs the attributed fee of every policy in force, and there is none for "
            f'{some_of(names, 5)}. Give {_MEND}, in a column "attributed_fee" or as gaap.attributed_fee.'
        )
    solved_with = _policy_numbers(rows) if book.exact else rows["product"]
    contracts = solved_with.rank("dense").to_numpy().astype(np.int64)
    found = []
    for members in book.members:
        point = (
            np.arange(len(members)) if book.exact else model_points(rows[members], study.book.model_points)
        )
        collects = np.bincount(point, fees[members]) > 0
        weights = np.where(collects[point], fees[members], total_bases(rows[members]))
        multiple, share = (
            np.bincount(point, weights * each[members]) / np.bincount(point, weights)
            for each in (np.nan_to_num(given), new)
        )
        found.append(
            AttributedFees(multiple, share, contracts[members][np.unique(point, return_index=True)[1]])
        )
    return tuple(found)


def rows_with_a_fee(study: Study) -> float:
    """The share of a book's rows that give their attributed fee."""
    if study.book is None:
        return 0.0
    from backtest.inputs.book.loading import grouped  # it needs Polars

    return float(grouped(study).policies["attributed_fee"].is_not_null().to_numpy().mean())


def _policy_numbers(rows: Any) -> Any:
    """A policy has a row for each start of its withdrawals."""
    return rows["policy"].str.replace(r", start \d+$", "")


def own_credit(gaap: Gaap, market: MarketState) -> Floats:
    """The spread on each of the market's paths."""
    if isinstance(gaap.own_credit, int | float):
        return np.full(len(market.index), float(gaap.own_credit))
    series, days = _spreads(gaap, file_versions(gaap)), market.date
    assert days is not None
    rows = series.rows_as_of(days)
    if (stale := (rows < 0) | (days - series.days[rows] > series.usual_gap)).any():
        raise InputError(
            f"gaap.own_credit: {series.name} has no spread on or just before {days[stale][0]}. It runs from "
            f"{series.days[0]} to {series.days[-1]}. Give a file that covers every quarter's end of the run."
        )
    return series.values[rows]


def own_credit_at_issue(gaap: Gaap, opening: Floats) -> Floats:
    """From each path's spread on its opening date."""
    return opening if gaap.own_credit_at_issue is None else np.full(len(opening), gaap.own_credit_at_issue)


@lru_cache(maxsize=2)
def _spreads(gaap: Gaap, versions: Any) -> "Series":
    from market_data.world.series import Named, read_spread  # Polars is slow to import

    return read_spread(Named(gaap.own_credit, "credit spread"), gaap, HIGHEST_SPREAD)


def gaap_warnings(study: Study, cohorts: Sequence[Cohort]) -> Iterator[str]:
    """Where `[gaap]` is valid and deserves a second look."""
    gaap, fees = study.gaap, attributed_fees(study, cohorts)
    assert gaap is not None
    if gaap.from_file:
        yield from _spreads(gaap, file_versions(gaap)).warnings
    seasoned = any(cohort.contract.years_in_force > SAME_TIME for cohort in cohorts)
    if seasoned and gaap.own_credit and gaap.own_credit_at_issue is None:
        yield (
            "The own credit at issue of the policies in force is taken to be that of the opening date, so "
            "accumulated other comprehensive income opens at 0. Set gaap.own_credit_at_issue."
        )
    slight, excessive = [], []
    for cohort, fee in zip(cohorts, fees, strict=True):
        contract = cohort.contract
        given = fee.given[(fee.new == 0) & (cohort.account > 0) & (contract.rider_fee > 0)]
        slight += given[(given > 0) & (given < _SLIGHT_FEE)].tolist()
        # An account may have been larger at issue than its base, but seldom by half.
        most = contract.rider_fee + contract.account_fee * (1 if contract.rider_fee_on == "account" else 1.5)
        excessive += given[given * contract.rider_fee > most + 1e-12].tolist()
    if slight:
        yield (
            f"An attributed fee of {min(slight):g} attributes {min(slight):.1%} of the rider fee. It is a "
            "multiple of the rider fee, and not a yearly rate: 1 is all of it."
        )
    if excessive:
        yield (
            f"An attributed fee of {max(excessive):.4g} times the rider fee is more than the rider and "
            "account fees together, which the rules do not allow. It is used as given, and understates the "
            "benefit."
        )
