"""From a study's `[book]` to its cohorts, once per process."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from backtest.inputs.book import gan_valdez, own_layout
from backtest.inputs.book.funds import FundMap, Funds, read_fund_map
from backtest.inputs.book.grouping import alike, average_cohort, by_charge_period, exact_cohort, group, kinds
from backtest.inputs.book.matching import Match, matched
from backtest.inputs.book.policies import UNSUPPORTED, InForce, kinds_of, kinds_on_lives, slots_of
from backtest.inputs.book.proxy import Proxy
from backtest.inputs.fund_map import fund_files, is_gan_valdez
from backtest.inputs.paths import OpeningMarket, is_replay, opening_market
from backtest.liability.cohort import Cohort
from backtest.liability.experience import TrueFund
from backtest.liability.mortality import BySex, Mortality
from backtest.liability.riders import GMIB
from backtest.study.book import Book
from backtest.study.loading import file_versions
from backtest.study.schema import Study
from market_data.base.arrays import Ints
from market_data.base.errors import InputError
from market_data.files import read_table
from market_data.pricing.indices import Indices
from market_data.world.history.funds import estimate_funds
from market_data.world.history.settings import History
from market_data.world.paths import FundEstimate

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
    estimated_to: tuple[np.datetime64, str] | None
    """The last day of the data behind the weights of any fund that is held, and that fund."""
    overstatement: float
    """The tracking error of all accounts together, as a multiple of what it would be without grouping."""
    match: Match | None = None


@dataclass(frozen=True)
class _Prices:
    """The price files that a book's paths follow, and their history."""

    history: History | None = None
    files: tuple[tuple[str, Path], ...] = ()

    def estimate(self, names: list[str]) -> dict[str, FundEstimate]:
        files = {name: file for name, file in self.files if name in names}
        return estimate_funds(self.history, files) if self.history else {}


def grouped(study: Study) -> GroupedBook:
    files, market = fund_files(study), study.market
    if files and study.experience.fund != TrueFund():
        raise InputError(
            "The price files of book.fund_map say how the funds really move. Remove experience.fund"
        )
    prices = _Prices(market.history, tuple(files.items())) if files else _Prices()
    versions = file_versions((study.book, study.mortality, prices.history, files))
    book = _grouped(study.book, study.mortality, market.other_indices, prices, versions)
    charged = book.policies["surrender_charges"].str.contains("[1-9]")
    if study.lapse.shock_lapse is not None and not charged.any():
        raise InputError(
            "lapse.shock_lapse applies when surrender charges end, and the book has none. "
            "Add book.surrender_charges or that column, or remove it"
        )
    if not book.exact:
        book = _matched(book, study.mortality, _proxy(study.unstressed, book))
    hindsight = _hindsight(study, book)
    return replace(book, warnings=(*book.warnings, hindsight)) if hindsight else book


def _read(
    book: Book, mortality: Mortality | None, indices: Indices, prices: _Prices
) -> tuple[InForce, FundMap | None]:
    table = read_table(book.file, expect=(*own_layout.COLUMNS, *gan_valdez.COLUMNS))
    names_funds = is_gan_valdez(table) or table.find("fund") or book.fund_map
    fund_map = read_fund_map(book, indices, prices.estimate) if names_funds else None
    if fund_map and is_gan_valdez(table):
        found = gan_valdez.read_gan_valdez(table, book, fund_map, mortality)
    else:
        found = own_layout.read_own_layout(table, book, fund_map, indices)
    found.notes.extend(table.notes)
    found.warnings.extend(_idle_keys(book, found, fund_map, prices, is_gan_valdez(table)))
    return found, fund_map


def _idle_keys(
    book: Book, found: InForce, fund_map: FundMap | None, prices: _Prices, published: bool
) -> Iterator[str]:
    """Those that only the files can show to have no effect."""
    usual = Book.model_construct(file=book.file)
    has_income = found.policies["type"].is_in(kinds_of(GMIB)).any()
    if book.annuity_interest != usual.annuity_interest and has_income and not published:
        yield "book.annuity_interest has no effect, as the in-force file gives each income_rate."
    if book.indices != usual.indices and (fund_map is None or fund_map.listed.table.find("beta")):
        yield "book.indices has no effect, as there is no fund map with columns of weights."
    history, key = prices.history, "fund_estimation_years"
    given = history and history.fund_estimation_years != History.model_fields[key].default
    if given and fund_map and not fund_map.has_estimates:
        yield f"market.history.{key} has no effect, as the fund map gives the weights of all funds held."


@lru_cache(maxsize=2)
def _grouped(
    book: Book, mortality: Mortality | None, indices: Indices, prices: _Prices, versions: Any
) -> GroupedBook:
    """Before any matching."""
    found, fund_map = _read(book, mortality, indices, prices)
    policies, left_out = found.policies.filter(pl.col("left_out") == ""), _left_out(found, book)
    funds, policies = (fund_map.funds, policies) if fund_map else Funds.in_columns(policies)
    _check_lives(found.name, policies, mortality)
    members = _whole(policies, book)
    if exact := bool(members):
        cohorts = [
            exact_cohort(policies["policy"][int(rows[0])], policies[rows], mortality, indices)
            for rows in members
        ]
    else:
        products, groups = policies["product"], kinds(policies)
        remaining = (policies["term"] - policies["years_in_force"]).to_numpy()
        wanted = book.cohorts or max(_USUAL_COHORTS, _COHORTS_PER_KIND * len(groups))
        members = group(policies, by_charge_period(policies, groups), min(wanted, book.max_cohorts))
        members.sort(key=lambda rows: (products[int(rows[0])], remaining[rows].mean()))
        cohorts = [
            average_cohort(f"cohort {number}", policies[rows], mortality, indices, book.model_points)
            for number, rows in enumerate(members, 1)
        ]
    cohorts = funds.held_by(cohorts, (policies[rows] for rows in members))
    notes = (*found.notes, *_notes(policies, cohorts, exact), *_price_notes(cohorts, prices))
    warnings = (*found.warnings, *_warnings(policies, left_out, len(cohorts), book))
    last_data = fund_map.last_data(slots_of(policies)) if fund_map else None
    return GroupedBook(
        policies,
        tuple(cohorts),
        tuple(members),
        exact,
        left_out,
        notes,
        warnings,
        last_data,
        funds.overstatement(cohorts, policies),
    )


def _hindsight(study: Study, book: GroupedBook) -> str | None:
    """A warning if a replay is booked on weights that could not have been known at its start."""
    if not (book.estimated_to and is_replay(study.market)):
        return None
    (last, fund), days = book.estimated_to, _opening(study, book).state.date
    if days is None or days[0] >= last:
        return None
    return (
        f'This replay starts on {days[0]}, and the weights of the fund "{fund}" were estimated from data up '
        f"to {last}. The hedge thus uses later data, and may look better than it could have been. Estimate "
        "the fund map up to the start, or give only the name and the file of each fund."
    )


def _opening(study: Study, book: GroupedBook) -> OpeningMarket:
    return opening_market(study, max(cohort.contract.remaining_term for cohort in book.cohorts))


def _whole(policies: pl.DataFrame, book: Book) -> list[Ints]:
    """Each cohort's rows if every row can be a model point on its own terms, and otherwise none."""
    if len(policies) <= book.max_cohorts:
        return list(np.arange(len(policies))[:, None])
    sets = alike(policies)
    fits = len(sets) <= book.max_cohorts and (sets.list.len() <= book.model_points).all()
    return [rows.to_numpy() for rows in sets] if fits else []


def _proxy(study: Study, book: GroupedBook) -> Proxy:
    opening = _opening(study, book)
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


def _price_notes(cohorts: list[Cohort], prices: _Prices) -> Iterator[str]:
    if not any(cohort.holdings for cohort in cohorts):
        return
    if not prices.files:
        yield "The fund map's price files are not used, as the paths are not history."
        return
    accounts = np.array([cohort.policies @ cohort.account for cohort in cohorts])
    followed = accounts @ [sum(holding.share for holding in cohort.holdings) for cohort in cohorts]
    yield (
        f"{followed / (accounts.sum() or 1):.1%} of the accounts follow their funds' own prices, and there "
        "fund_basis is what really happened. Those prices are after the funds' fees, which account_fee "
        "should then leave out."
    )


def _warnings(policies: pl.DataFrame, left_out: pl.DataFrame, cohorts: int, book: Book) -> Iterator[str]:
    yield from _reasons(left_out)
    if (repeated := policies["policy"].filter(~policies["policy"].is_first_distinct())).len():
        yield f'{len(repeated):,} rows repeat a policy number, such as "{repeated[0]}". Every row is counted.'
    if cohorts > book.max_cohorts:
        yield (
            f"The policies have {cohorts:,} sets of terms that cannot be averaged, so there are more cohorts "
            "than book.max_cohorts, and none is divided by term or fund. Raise it."
        )
