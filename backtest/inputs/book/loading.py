"""From a study's `[book]` to its cohorts, once per process."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from backtest.inputs.book import gan_valdez, own_layout
from backtest.inputs.book.grouping import alike, average_cohort, by_charge_period, exact_cohort, group, kinds
from backtest.inputs.book.matching import Match, matched
from backtest.inputs.book.policies import UNSUPPORTED, InForce, kinds_on_lives
from backtest.inputs.book.proxy import Proxy
from backtest.inputs.fund_map import is_gan_valdez
from backtest.inputs.paths import opening_market
from backtest.liability.cohort import Cohort
from backtest.liability.mortality import BySex, Mortality
from backtest.study.book import Book
from backtest.study.loading import file_versions
from backtest.study.schema import Study
from market_data.base.arrays import Ints
from market_data.base.errors import InputError
from market_data.files import read_table

_USUAL_COHORTS, _COHORTS_PER_KIND = 48, 3
_SURRENDER_LIMIT = 1e-4


@dataclass(frozen=True, eq=False)
class GroupedBook:
    """The policies that are valued, and the cohorts that stand for them."""

    policies: pl.DataFrame
    cohorts: tuple[Cohort, ...]
    members: tuple[Ints, ...]
    """Each cohort's rows of `policies`, rising."""
    exact: bool
    """Whether each row is a model point on its own terms, with nothing averaged or rounded."""
    left_out: pl.DataFrame
    """By product and reason: policies, accounts and bases."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    match: Match | None = None


def grouped(study: Study) -> GroupedBook:
    book = _grouped(study.book, study.mortality, file_versions(study.book) + file_versions(study.mortality))
    charged = book.policies["surrender_charges"].str.contains("[1-9]")
    if study.lapse.shock_lapse is not None and not charged.any():
        raise InputError(
            "lapse.shock_lapse applies when surrender charges end, and the book has none. "
            "Add book.surrender_charges or that column, or remove it"
        )
    return book if book.exact else _matched(book, study.mortality, _proxy(study.unstressed, book))


def read_in_force(book: Book, mortality: Mortality | None = None) -> InForce:
    table = read_table(book.file, expect=(*own_layout.COLUMNS, *gan_valdez.COLUMNS))
    if is_gan_valdez(table):
        found = gan_valdez.read_gan_valdez(table, book, mortality)
    else:
        found = own_layout.read_own_layout(table, book)
    found.notes.extend(table.notes)
    return found


@lru_cache(maxsize=2)
def _grouped(book: Book, mortality: Mortality | None, versions: Any) -> GroupedBook:
    """Before any matching."""
    found = read_in_force(book, mortality)
    policies, left_out = found.policies.filter(pl.col("left_out") == ""), _left_out(found, book)
    _check_lives(found.name, policies, mortality)
    members = _whole(policies, book)
    if exact := bool(members):
        cohorts = [
            exact_cohort(policies["policy"][int(rows[0])], policies[rows], mortality) for rows in members
        ]
    else:
        products, groups = policies["product"], kinds(policies)
        remaining = (policies["term"] - policies["years_in_force"]).to_numpy()
        wanted = book.cohorts or max(_USUAL_COHORTS, _COHORTS_PER_KIND * len(groups))
        members = group(policies, by_charge_period(policies, groups), min(wanted, book.max_cohorts))
        members.sort(key=lambda rows: (products[int(rows[0])], remaining[rows].mean()))
        cohorts = [
            average_cohort(f"cohort {number}", policies[rows], mortality, book.model_points)
            for number, rows in enumerate(members, 1)
        ]
    notes = (*found.notes, *_notes(policies, cohorts, exact))
    warnings = (*found.warnings, *_warnings(policies, left_out, len(cohorts), book))
    return GroupedBook(policies, tuple(cohorts), tuple(members), exact, left_out, notes, warnings)


def _whole(policies: pl.DataFrame, book: Book) -> list[Ints]:
    """Each cohort's rows if every row can be a model point on its own terms, and otherwise none."""
    if len(policies) <= book.max_cohorts:
        return list(np.arange(len(policies))[:, None])
    sets = alike(policies)
    fits = len(sets) <= book.max_cohorts and (sets.list.len() <= book.model_points).all()
    return [rows.to_numpy() for rows in sets] if fits else []


def _proxy(study: Study, book: GroupedBook) -> Proxy:
    term = max(cohort.contract.remaining_term for cohort in book.cohorts)
    opening = opening_market(study, term)
    model = opening.fitted.model
    today = {
        "variance": model.variance.model_copy(update={"initial": opening.variance}),
        "rate": model.rate.model_copy(update={"initial": opening.rate}),
    }
    return Proxy(replace(opening.fitted, model=model.model_copy(update=today)), study.lapse)


@lru_cache(maxsize=2)
def _matched(book: GroupedBook, mortality: Mortality | None, proxy: Proxy) -> GroupedBook:
    cohorts, match = matched(book.policies, book.cohorts, book.members, mortality, proxy)
    warnings = book.warnings
    if abs(match.surrender_error) > _SURRENDER_LIMIT:
        warnings += (
            f"Grouping the book changes its cash surrender value by {match.surrender_error:+.2%}, as the "
            "charges differ within a model point. Raise book.model_points.",
        )
    return replace(book, cohorts=tuple(cohorts), match=match, warnings=warnings)


def _left_out(found: InForce, book: Book) -> pl.DataFrame:
    policies = pl.col("policies")
    left_out = (
        found.policies.filter(pl.col("left_out") != "")
        .group_by("product", reason="left_out")
        .agg(policies.sum(), (pl.col("account", "benefit_base") * policies).sum())
        .sort("product", "reason")
    )
    unsupported = left_out.filter(pl.col("reason") == UNSUPPORTED)
    if (found.policies["left_out"] != "").all():
        raise InputError(f"{found.name}: no policy can be valued. {' '.join(_reasons(left_out))}")
    if len(unsupported) and not book.leave_out_unsupported:
        raise InputError(
            f"{found.name}: the type is no rider in {_counts(unsupported)}. Write gmib with an income_rate, "
            "or gmab with renewals, or set book.leave_out_unsupported = true to go on without them"
        )
    return left_out


def _counts(products: pl.DataFrame) -> str:
    total = products["policies"].sum()
    listed = ", ".join(f"{name} ({number:,.10g})" for name, number in products["product", "policies"].rows())
    return f"{total:,.10g} {'policy' if total == 1 else 'policies'}: {listed}"


def _reasons(left_out: pl.DataFrame) -> Iterator[str]:
    for (reason,), products in left_out.group_by("reason", maintain_order=True):
        yield f"Left out of every figure, as {reason}, {_counts(products)}."


def _check_lives(name: str, policies: pl.DataFrame, mortality: Mortality | None) -> None:
    if mortality is None and (policies["death_benefit"] | policies["type"].is_in(kinds_on_lives())).any():
        raise InputError(f"{name}: some guarantees depend on deaths. Add a [mortality] section")
    if mortality is not None and policies["age"].has_nulls():
        raise InputError(f'{name}: there is no column "age". [mortality] needs the age at issue')
    if isinstance(mortality, BySex) and policies["female"].has_nulls():
        raise InputError(f'{name}: there is no column "sex". Add it, or give one [mortality] for all')


def _notes(policies: pl.DataFrame, cohorts: list[Cohort], exact: bool) -> Iterator[str]:
    if exact:
        yield "Each row of the in-force file is valued on its own terms, with no grouping."
    else:
        yield (
            f"The {len(policies):,} rows are grouped into {len(cohorts):,} cohorts with "
            f"{sum(len(cohort.account) for cohort in cohorts):,} model points. A cohort has its policies' "
            "mean terms and survival, weighted by amount, and its contract dates on whole months. The model "
            "points' amounts are scaled to match the policies' value and Greeks, with each product's "
            "totals kept."
        )
    if sum(cohort.contract.fund.tracking_error > 0 for cohort in cohorts) > 1:
        yield "On a path all funds' tracking errors move together, so fund_basis has no diversification."


def _warnings(policies: pl.DataFrame, left_out: pl.DataFrame, cohorts: int, book: Book) -> Iterator[str]:
    yield from _reasons(left_out)
    if (repeated := policies["policy"].filter(~policies["policy"].is_first_distinct())).len():
        yield f'{len(repeated):,} rows repeat a policy number, such as "{repeated[0]}". Every row is counted.'
    if cohorts > book.max_cohorts:
        yield (
            f"The policies have {cohorts:,} sets of terms that cannot be averaged, so there are more cohorts "
            "than book.max_cohorts, and none is divided by term or fund. Raise it."
        )
