"""What a book's funds hold, and so each policy's mix of indices and each cohort's holdings."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from backtest.inputs.book.policies import (
    MIX,
    MIX_COLUMNS,
    fund_keys,
    keep_in_range,
    read_amount,
    slot_columns,
    slots_of,
)
from backtest.inputs.fund_map import FundList, Slots
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Fund
from backtest.liability.funds import Draw, Holding
from backtest.study.book import Book
from market_data.base.arrays import Floats, Ints, Mask
from market_data.base.errors import InputError
from market_data.files.table import Days, InputTable, name_keys
from market_data.pricing.indices import CASH, Indices
from market_data.pricing.market import MAIN
from market_data.world.paths import FundEstimate

Estimator = Callable[[list[str]], Mapping[str, FundEstimate]]
"""Estimates those of the named funds whose prices the study's paths follow."""

Source = tuple[int, int]
"""Of tracking error: one of the following kinds, and its number. Draws are numbered in this order."""
_INDEX, _FUND, _EXACT_FUND, _COHORT = range(4)

_FROM_A_FIT = ("r_squared", "estimated_to")
_BESIDE_WEIGHTS = ("tracking_error", "file", *_FROM_A_FIT)
_ROUNDING = 0.011
"""Weights that were rounded to whole percents may miss 1 by so much."""


@dataclass(frozen=True, eq=False)
class Funds:
    """The funds that policies can hold. Each array has a row per fund."""

    exposures: dict[str, Floats]
    """As the policies' columns: `beta` and, on named indices, the weights."""
    errors: Floats
    """The tracking error that is each fund's alone."""
    shared: Floats
    """(funds, sources): that from each of `book.indices`, which the funds have in common."""
    with_prices: dict[int, str] = field(default_factory=dict)
    """By row, the names of those that have a price file."""

    @classmethod
    def in_columns(cls, policies: pl.DataFrame) -> tuple["Funds", pl.DataFrame]:
        """For policies that name no fund. Those with the same exposures and tracking error hold the same."""
        given = policies.select("tracking_error", "beta", MIX_COLUMNS)
        numbers = given.to_numpy().T
        order = np.lexsort(numbers)
        first = np.append(True, np.diff(numbers[:, order]).any(axis=0))
        rows = np.empty_like(order)
        rows[order] = np.cumsum(first) - 1
        errors, *exposures = numbers[:, order[first]]
        funds = cls(dict(zip(given.columns[1:], exposures, strict=True)), errors, np.zeros((len(errors), 0)))
        return funds, policies.with_columns(**slot_columns([(rows, np.ones(len(rows)))]))

    def columns(self, slots: Slots) -> dict[str, Any]:
        """Those of the policies that hold these funds."""
        mixed = {
            key: np.minimum(sum(each[rows] * share for rows, share in slots), each.max())
            for key, each in self.exposures.items()
        }
        return {**mixed, "tracking_error": self._tracking_errors(slots), **slot_columns(slots)}

    def _tracking_errors(self, slots: Slots) -> Floats:
        variance = np.zeros(len(slots[0][0]))
        for source in self.shared.T:
            variance += sum(source[rows] * share for rows, share in slots) ** 2
        # A policy may list one fund twice.
        for (rows, share), (other_rows, other_share) in product(slots, slots if self.errors.any() else []):
            variance += (rows == other_rows) * self.errors[rows] ** 2 * share * other_share
        return np.sqrt(variance)

    def held_by(self, cohorts: Sequence[Cohort], members: Iterable[pl.DataFrame]) -> list[Cohort]:
        """The cohorts, with the price files that they follow and the draws of their tracking errors."""
        accounts = [_Accounts.of(policies) for policies in members]
        one_fund = len(np.unique(np.concatenate([each.funds for each in accounts]))) == 1
        weights = [
            {(_INDEX, 0): (1.0, 0.0)} if one_fund else self._weights(each, number, len(cohorts))
            for number, each in enumerate(accounts)
        ]
        numbers = {source: number for number, source in enumerate(sorted(set().union(*weights)))}
        return [
            replace(
                cohort,
                holdings=self._holdings(each),
                draws=tuple(Draw(numbers[source], *pair) for source, pair in sorted(found.items())),
            )
            for cohort, each, found in zip(cohorts, accounts, weights, strict=True)
        ]

    def overstatement(self, cohorts: Sequence[Cohort], policies: pl.DataFrame) -> float:
        """The tracking error of all the cohorts' accounts together, as a multiple of their policies'."""
        drawn: defaultdict[int, float] = defaultdict(float)
        for cohort in cohorts:
            amount = float(cohort.policies @ cohort.account) * cohort.fund.tracking_error
            for draw in cohort.draws:
                drawn[draw.number] += amount * draw.weight
        held, total = _Accounts.of(policies), (policies["policies"] * policies["account"]).sum()
        parts = np.append(held.shares @ self.shared[held.funds], held.shares * self.errors[held.funds])
        true = float(total) * float(np.linalg.norm(parts))
        return math.hypot(*drawn.values()) / true if true else 1.0

    def _holdings(self, accounts: "_Accounts") -> tuple[Holding, ...]:
        return tuple(
            Holding(self.with_prices[row], share, self._fund(row))
            for row, share in zip(accounts.funds.tolist(), accounts.shares.tolist(), strict=True)
            if row in self.with_prices
        )

    def _fund(self, row: int) -> Fund:
        error = self._tracking_errors([(np.array([row]), np.ones(1))])
        cells = {key: float(each[row]) for key, each in self.exposures.items()}
        return Fund(**fund_keys(cells | {"tracking_error": float(error[0])}))

    def _weights(self, accounts: "_Accounts", cohort: int, cohorts: int) -> dict[Source, tuple[float, float]]:
        """Those of a cohort's `Draw` from each source."""
        if not (found := self._volatilities(accounts, cohort, cohorts)):
            # experience.fund may yet give a tracking error, to all funds alike.
            alike = replace(self, errors=np.ones_like(self.errors), shared=self.shared[:, :0])
            unit = alike._volatilities(accounts, cohort, cohorts)
            size = math.hypot(*unit.values())
            return {(max(kind, _EXACT_FUND), n): (part / size, 0.0) for (kind, n), part in unit.items()}
        drawn = ~np.isin(np.arange(len(self.errors)), list(self.with_prices))
        others = replace(self, errors=self.errors * drawn, shared=self.shared * drawn[:, None])
        beside = found if drawn.all() else others._volatilities(accounts, cohort, cohorts)
        size = math.hypot(*found.values())
        return {key: (found.get(key, 0.0) / size, beside.get(key, 0.0) / size) for key in found | beside}

    def _volatilities(self, accounts: "_Accounts", cohort: int, cohorts: int) -> dict[Source, float]:
        """What each source adds to a cohort's tracking error, so that cohorts move together by their funds.

        A cohort is one account with its policies' mean tracking error. What those would diversify away among
        themselves is therefore drawn too, for the cohort alone.
        """
        whole = float(accounts.weights @ self._tracking_errors(accounts.slots))
        by_index = (accounts.shares @ self.shared[accounts.funds]).tolist()
        found = {(_INDEX, number): volatility for number, volatility in enumerate(by_index) if volatility}
        by_fund = accounts.shares * self.errors[accounts.funds]
        # Smaller holdings would be slow to draw, and tie cohorts together by less than their own draws add.
        large = by_fund > whole * min(1 / cohorts, 0.05)
        for row, volatility in zip(accounts.funds[large].tolist(), by_fund[large].tolist(), strict=True):
            found[_FUND, row] = volatility
        rest = whole**2 - sum(volatility**2 for volatility in found.values())
        return found | ({(_COHORT, cohort): rest**0.5} if rest > 1e-9 * whole**2 else {})


@dataclass(frozen=True, eq=False)
class _Accounts:
    """What the policies of one cohort hold."""

    slots: Slots
    weights: Floats
    """Each policy's share of the accounts, or of the bases if those are all empty."""
    funds: Ints
    shares: Floats
    """Of each of the `funds`, in all the accounts together."""

    @classmethod
    def of(cls, policies: pl.DataFrame) -> "_Accounts":
        amounts = policies["policies"] * policies["account" if policies["account"].sum() else "benefit_base"]
        slots, weights = slots_of(policies), (amounts / amounts.sum()).to_numpy()
        funds, places = np.unique(np.concatenate([rows for rows, _ in slots]), return_inverse=True)
        shares = np.bincount(places, np.concatenate([weights * share for _, share in slots]))
        return cls(slots, weights, funds[shares > 0], shares[shares > 0].astype(np.float64))


@dataclass(frozen=True, eq=False)
class FundMap:
    """`book.fund_map`, checked."""

    listed: FundList
    funds: Funds
    notes: list[str]
    unknown: Mask
    """The funds that have prices and no weights, and were not estimated."""
    has_estimates: bool
    estimated_to: Days
    """The last day of the data behind each fund's weights; NaT if the map does not say."""

    def columns(self, slots: Slots) -> dict[str, Any]:
        """Those of the policies that hold these funds."""
        for rows, share in slots:
            if (lacking := rows[(rows >= 0) & (share > 0) & self.unknown[rows]]).size:
                raise InputError(
                    f'{self.listed.table.name}: the fund "{self.listed.names[lacking[0]]}" has prices and no '
                    "weights, which are estimated only on history, from the years before its start. Give "
                    "its weights: `gimmel calibrate funds` finds them"
                )
        return self.funds.columns(slots)

    def last_data(self, slots: Slots) -> tuple[np.datetime64, str] | None:
        """The latest `estimated_to` among the funds that are held, and its fund."""
        held = np.unique(np.concatenate([rows[share > 0] for rows, share in slots]))
        dated = held[~np.isnat(self.estimated_to[held])].tolist()
        return max(((self.estimated_to[row], self.listed.names[row]) for row in dated), default=None)


def read_fund_map(book: Book, indices: Indices, estimate: Estimator) -> FundMap:
    listed = FundList.of(book)
    table, unknown, estimated = listed.table, np.zeros(len(listed.names), bool), False
    known = {listed.column, "", *map(table.find, _BESIDE_WEIGHTS)}
    columns = [column for column in table.columns if column not in known]
    names = None if table.find("beta") else _index_names(table, columns, book, indices)
    if names is not None:
        blank = _without_weights(listed, names)
        estimates = estimate([listed.names[row] for row in np.flatnonzero(blank)])
        funds, notes = _on_named_indices(listed, names, indices, blank, estimates)
        unknown, estimated = blank & ~np.isin(listed.names, list(estimates)), bool(estimates)
    elif table.find("beta"):
        funds, notes = _with_betas(table, indices)
    else:
        funds, notes = _on_assumed_indices(table, columns, book)
    last_days = np.full(len(table), "NaT", "datetime64[D]")
    if table.find("estimated_to"):
        last_days = table.dates("estimated_to", optional=True)
    table.check()
    with_prices = {row: listed.names[row] for row, file in enumerate(listed.files) if file}
    return FundMap(listed, replace(funds, with_prices=with_prices), notes, unknown, estimated, last_days)


def _with_betas(table: InputTable, indices: Indices) -> tuple[Funds, list[str]]:
    if weights := [name for name in indices.names if table.find(name)]:
        raise InputError(
            f'{table.name}: a fund\'s beta follows from its weights. Remove the column "beta", or '
            f'"{weights[0]}" and the other weights'
        )
    betas, errors = (read_amount(table, key, key) for key in ("beta", "tracking_error"))
    note = "Funds' betas and tracking errors are the fund map's. The funds' errors are independent."
    return Funds({"beta": betas}, errors, np.zeros((len(table), 0))), [note]


def _index_names(
    table: InputTable, columns: list[str], book: Book, indices: Indices
) -> dict[str, str] | None:
    """The index that each column of weights stands for; None if `book.indices` assumes them instead."""
    known = (MAIN, *indices.names, CASH)
    by_key = {name_keys(name)[0]: name for name in known} | {name: name for name in known}
    spellings = ((column, key) for column in columns for key in (*name_keys(column)[::-1], column))
    found = {column: by_key[key] for column, key in spellings if key in by_key}
    fitted, usual = any(map(table.find, _FROM_A_FIT)), book.indices == Book.model_fields["indices"].default
    if usual and (indices or fitted or len(found) == len(columns)):
        advice = "Add it to [market.indices], remove it, or list each column's index in book.indices"
        _refuse_others(table, [c for c in columns if c not in found], (*known, *_BESIDE_WEIGHTS), advice)
        if repeated := [name for name, uses in Counter(found.values()).items() if uses > 1]:
            raise InputError(f'{table.name}: two columns give the weight in "{repeated[0]}". Merge them')
        return found
    if len(columns) != len(book.indices):
        raise InputError(
            f"{table.name}: there are {len(columns)} columns of weights, and book.indices lists "
            f"{len(book.indices)}. List an index for each column, in their order, or name the columns as "
            "in [market.indices]"
        )
    names = [name for name in book.indices if isinstance(name, str)]
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f'book.indices: there is no index "{unknown[0]}". Choose from {_listed(known)}, or add it to '
            "[market.indices]"
        )
    return dict(zip(columns, names, strict=True)) if names else None


def _refuse_others(table: InputTable, others: list[str], known: Sequence[str], advice: str) -> None:
    if others:
        close = get_close_matches(others[0].casefold(), known, n=1, cutoff=0.7)
        hint = f'Did you mean "{close[0]}"?' if close else advice
        raise InputError(f'{table.name}: the column "{others[0]}" is none of {_listed(known)}. {hint}')


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def _without_weights(listed: FundList, columns: Iterable[str]) -> Mask:
    table = listed.table
    blank = np.ones(len(table), bool)
    for column in columns:
        blank &= np.isnan(table.numbers(column, optional=True))
    table.flag(blank & (np.array(listed.files) == ""), None, "has neither weights nor a price file")
    return blank


def _on_named_indices(
    listed: FundList,
    names: dict[str, str],
    indices: Indices,
    blank: Mask,
    estimates: Mapping[str, FundEstimate],
) -> tuple[Funds, list[str]]:
    table = listed.table
    mix, errors = _read_mix(table, names, indices, blank), _managers_errors(table, blank)
    notes = ["Each fund keeps the fund map's weights. The managers' tracking errors are independent."]
    notes += _without_columns("The fund map", names, indices) if names else []
    for name, found in estimates.items():
        row = listed.names.index(name)
        for index, weight in found.mix.items():
            mix[index][row] = weight
        notes.append(found.note)
        if np.isnan(errors[row]):
            errors[row] = found.tracking_error
        else:
            notes.append(
                f'The fund "{name}" is booked with the map\'s tracking error, and not that estimate.'
            )
    return Funds(_exposures(mix, indices), np.nan_to_num(errors), np.zeros((len(table), 0))), notes


def own_mixes(table: InputTable, indices: Indices) -> tuple[dict[str, Floats], list[str]]:
    """The exposures of an in-force file's rows that give their weights, as mix.index, mix.cash and so on."""
    known = [MIX + name for name in (MAIN, *indices.names, CASH)]
    names = {column: name.removeprefix(MIX) for name in known if (column := table.find(name))}
    others = [column for column in mix_headers(table) if column not in names]
    _refuse_others(table, others, known, "Add its index to [market.indices]")
    mix = _read_mix(table, names, indices, np.zeros(len(table), bool))
    return _exposures(mix, indices), _without_columns("The in-force file", names, indices)


def mix_headers(table: InputTable) -> list[str]:
    return [column for column in table.columns if column[:4].casefold() in ("mix.", "mix_", "mix ")]


def _read_mix(table: InputTable, names: dict[str, str], indices: Indices, unknown: Mask) -> dict[str, Floats]:
    """By index, each row's weight. `names` gives each column's index."""
    weights = _read_weights(table, list(names), unknown, whole=CASH in names.values())
    named = np.array(list(names.values()), str)
    return {name: np.minimum(weights[:, named == name].sum(axis=1), 1) for name in (MAIN, *indices.names)}


def _read_weights(table: InputTable, columns: list[str], unknown: Mask, whole: bool) -> Floats:
    """(rows, columns). If they are `whole` they add up to 1, and otherwise to 1 at most."""
    weights = np.zeros((len(table), len(columns)))
    for column, weight in zip(columns, weights.T, strict=True):
        weight[:] = table.rates(column, unit="decimal", optional=True)
        table.flag(np.isnan(weight) & ~unknown, column, "has no value")
        table.flag(weight < 0, column, "is negative")
    total = weights.sum(axis=1)
    mend = ". Write 60% as 0.6, or with its sign" * bool((total > 2).any())
    if whole:
        table.flag(np.abs(total - 1) > _ROUNDING, None, f"the weights do not add up to 1{mend}")
    else:
        table.flag(total > 1 + _ROUNDING, None, f"the weights add up to more than 1{mend}")
    return np.nan_to_num(weights / np.maximum(total, 0.5 if whole else 1)[:, None])


def _exposures(mix: dict[str, Floats], indices: Indices) -> dict[str, Floats]:
    beta = np.sum([weight * indices[name].beta for name, weight in mix.items()], axis=0)
    return {"beta": beta, **{MIX + name: weight for name, weight in mix.items()}}


def _without_columns(subject: str, names: dict[str, str], indices: Indices) -> list[str]:
    absent = [name for name in (MAIN, *indices.names) if name not in names.values()]
    notes = [f"{subject} has no column for {_listed(absent)}, so the weight there is 0."] * bool(absent)
    return notes + [f"{subject} has no column for cash, which takes what the weights leave over."] * (
        CASH not in names.values()
    )


def _managers_errors(table: InputTable, unknown: Mask) -> Floats:
    """NaN where a fund that is to be estimated has none."""
    if not table.find("tracking_error"):
        return np.where(unknown, np.nan, 0.0)
    errors = table.rates("tracking_error", unit="decimal", optional=True)
    table.flag(np.isnan(errors) & ~unknown, "tracking_error", "has no value")
    return keep_in_range(table, "tracking_error", errors, "tracking_error")


def _on_assumed_indices(table: InputTable, columns: list[str], book: Book) -> tuple[Funds, list[str]]:
    none = np.zeros(len(table), bool)
    weights = _read_weights(table, columns, none, whole=True)
    assumed = [(index.beta, index.tracking_error) for index in book.indices if isinstance(index, Fund)]
    listed = "; ".join(
        f'"{column}": {beta:g} and {error:g}' for column, (beta, error) in zip(columns, assumed, strict=True)
    )
    note = (
        f"The fund map's indices are assumed to have these betas and independent tracking errors: {listed} "
        "(book.indices). The rest of a fund earns the short rate, so bond funds have no duration. "
        "[market.indices] gives them one."
    )
    betas, errors = np.array(assumed).T
    return Funds({"beta": weights @ betas}, _managers_errors(table, none), weights * errors), [note]
