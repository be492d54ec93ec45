"""An in-force file whose columns are named as the keys of `[contract]`, and read as those are declared."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
import polars as pl
from pydantic import ValidationError

from backtest.inputs.book.funds import FundMap, mix_headers, own_mixes
from backtest.inputs.book.policies import (
    FUND_COLUMNS,
    KEYS,
    MIX,
    OWN_RIDERS,
    TIMES,
    UNSUPPORTED,
    Column,
    InForce,
    columns_of,
    completed,
    default_cell,
    keep_in_range,
    keys_of,
    kinds_of,
    list_text,
    read_attributed_fee,
    read_female,
    read_words,
    rider_of,
)
from backtest.liability.contracts import Contract
from backtest.liability.own_rider import check_rules, rider_class
from backtest.liability.riders import GMDB, RIDERS
from backtest.study.book import Book
from backtest.study.messages import explain
from market_data.base.arrays import SAME_TIME, Mask
from market_data.base.errors import InputError
from market_data.files.table import InputTable, name_keys
from market_data.pricing.indices import Indices
from market_data.world.one_curve import time_unit

_POLICY, _SEX = ("policy", "policy_id", "id"), ("sex", "gender")
COLUMNS = (*_POLICY, *_SEX, "type", "product", "fund", "attributed_fee", *KEYS)

_REQUIRED = ("account", "benefit_base", "term")
_NEVER_BLANK = (
    *_REQUIRED, "years_in_force", "age", "policies", "events_per_year", "rider_fee", "rider_fee_on",
    "account_fee", *FUND_COLUMNS,
)  # fmt: skip
"""Every policy has these, so a blank in such a column is a gap in the data."""
_LACKING = ("ib", "ab")
_YES_OR_NO = dict.fromkeys(("true", "yes", "y", "1", "1.0"), "1") | {"": ""}
_YES_OR_NO |= dict.fromkeys(("false", "no", "n", "0", "0.0"), "0")


def read_own_layout(table: InputTable, book: Book, fund_map: FundMap | None, indices: Indices) -> InForce:
    own_riders = {str(code): rider_class(code) for code in book.riders}
    OWN_RIDERS.update(own_riders)
    own_keys = _own_keys(table, own_riders.values())
    warnings = _unread_columns(table, [key for rider in own_riders.values() for key in columns_of(rider)])
    _check_years(table)
    kinds = {name: name for name in RIDERS} | {code.name.casefold(): str(code) for code in book.riders}
    types = read_words(table, "type", kinds | {name: name for name in _LACKING}, " or ".join(kinds))
    known = np.isin(np.char.lower(table.text("type")), list(kinds))
    if book.leave_out_unsupported and not table.find("income_rate"):
        known &= types != "gmib"
    policy, sex = table.find(*_POLICY), table.find(*_SEX)
    columns: dict[str, Any] = {
        "policy": table.text(policy) if policy else np.char.add("row ", table.lines.astype(str)),
        "product": table.text("product") if table.find("product") else np.char.upper(table.text("type")),
        "type": types,
        "female": read_female(table, sex) if sex else None,
        "attributed_fee": read_attributed_fee(table),
        "left_out": np.where(known, "", UNSUPPORTED),
    }
    for key in _REQUIRED:
        table.require(key)
    given = {key: _cells(table, key, column) for key, column in (KEYS | own_keys).items() if table.find(key)}
    fund, notes = _fund(table, fund_map, indices)
    _check_riders_funds(table, own_riders.values(), fund)
    given |= _from_study(table, book)
    given["death_benefit"] = _death_benefit(table, given, types)
    riders = {kind: rider_of(kind) for kind in kinds.values()}
    columns |= _with_defaults(table, given, riders, types, known) | fund
    _check_terms(table, pl.DataFrame(columns), riders, known)
    table.check()
    policies = completed(columns)
    _check_rules(table, policies, own_keys)
    return InForce(table.name, _by_start(policies), notes, warnings)


def _own_keys(table: InputTable, riders: Iterable[type[Contract]]) -> dict[str, Column]:
    """The columns of the keys that only the user's riders have. Riders may share one."""
    found: dict[str, Column] = {}
    for rider in riders:
        for key in filter(
            table.find, sorted(rider.model_fields.keys() - {"type", "fund", "policy", "product"})
        ):
            column, other = columns_of(rider).get(key), KEYS.get(key) or found.get(key)
            subject = f'{table.name}: the column "{key}" is a key of {rider.__name__}'
            if column is None:
                raise InputError(
                    f"{subject}, of a type that no cell holds. Declare it as a float, an int, a bool, a "
                    "str, a Literal or a tuple of numbers"
                )
            if key in KEYS and {column.kind, KEYS[key].kind} in ({column.kind}, {int, float}):
                continue
            if other not in (None, column):
                raise InputError(
                    f"{subject}, and another rider gives that key another type. Rename one of them"
                )
            found[key] = column
    return found


def _cells(table: InputTable, key: str, column: Column) -> pl.Series:
    """A key's column as the file has it, with null for a blank."""
    optional = key not in _NEVER_BLANK
    if column.kind in (float, int):
        numbers = table.rates(key, unit="decimal", optional=optional)
        if column.kind is int:
            table.flag(numbers % 1 > 0, key, "is not a whole number")
        return pl.Series(numbers, nan_to_null=True).cast(column.dtype, strict=False)
    if column.kind is bool:
        texts = read_words(table, key, _YES_OR_NO, "true or false")
    elif column.kind is tuple:
        texts = _lists(table, key, column)
    elif column.words:
        meanings = {word.casefold().replace(" ", "_"): word for word in column.words}
        texts = read_words(table, key, meanings | ({"": ""} if optional else {}), " or ".join(column.words))
    else:
        texts = table.text(key, optional=True)
    cells = pl.Series(texts, dtype=pl.String).replace("", None)
    return cells == "1" if column.kind is bool else cells


def _lists(table: InputTable, key: str, column: Column) -> Any:
    spellings, rows = np.unique(table.text(key, optional=True), return_inverse=True)
    if key == "surrender_charges":
        texts = [_schedule(spelling, "%" in table.require(key)) for spelling in spellings.tolist()]
        wanted = 'shares below 1, such as "0.05 0.04" or "5% 4%"'
    else:
        texts = [spelling if _is_list(column, spelling) else None for spelling in spellings.tolist()]
        entry = ":".join(column.words) or ("years" if key in TIMES else "numbers")
        wanted = f"{entry}, with spaces between entries"
    table.flag(np.array([text is None for text in texts])[rows], key, f"is not a list of {wanted}")
    return np.array([text or "" for text in texts])[rows]


def _is_list(column: Column, text: str) -> bool:
    try:
        column.entries(text)
    except ValueError:
        return False
    return True


def _schedule(text: str, percent: bool) -> str | None:
    parts = re.split(r",?\s+|[;|/]", re.sub(r"\s+%", "%", text.strip("[] ")))
    try:
        shares = tuple(
            float(part.rstrip("%").replace(",", ".")) / (100 if percent or "%" in part else 1)
            for part in parts
            if part
        )
    except ValueError:
        return None
    return list_text(shares) if all(0 <= share < 1 for share in shares) else None


def _from_study(table: InputTable, book: Book) -> dict[str, pl.Series]:
    """The keys that `[book]` gives for all rows."""
    stated = {"events_per_year": book.events_per_year, "surrender_charges": list_text(book.surrender_charges)}
    for key, cell in stated.items():
        if cell and table.find(key):
            raise InputError(
                f'{table.name}: the column "{key}" and book.{key} say the same thing. Remove one'
            )
    return {
        key: pl.repeat(cell, len(table), dtype=KEYS[key].dtype, eager=True)
        for key, cell in stated.items()
        if cell
    }


def _fund(table: InputTable, fund_map: FundMap | None, indices: Indices) -> tuple[dict[str, Any], list[str]]:
    """The columns that come from a fund map or from weights, and the notes on them."""
    weights = mix_headers(table)
    ways = {
        "beta and tracking_error": table.find("beta") or (fund_map and table.find("tracking_error")),
        "columns of weights": weights,
        "a fund column or book.fund_map": fund_map,
    }
    if len(used := [way for way, given in ways.items() if given]) > 1:
        raise InputError(
            f"{table.name}: funds are given by {used[0]}, and also by {used[1]}. Keep one of the two ways"
        )
    if fund_map:
        return fund_map.columns(fund_map.listed.slots(table)), fund_map.notes
    return own_mixes(table, indices) if weights else ({}, [])


def _check_riders_funds(table: InputTable, riders: Iterable[type[Contract]], fund: dict[str, Any]) -> None:
    for rider in riders if not (fund or table.find("beta")) else ():
        if rider.model_fields["fund"].get_default(call_default_factory=True).mix is not None:
            raise InputError(
                f"{table.name}: a book does not take its mix from the default fund of {rider.__name__}. "
                f'Give the weights in columns such as "{MIX}index", or in book.fund_map'
            )


def _death_benefit(table: InputTable, given: dict[str, pl.Series], types: Any) -> pl.Series:
    """A gmdb has one, and so has a policy with a death base."""
    blank = pl.repeat(None, len(table), dtype=pl.Boolean, eager=True)
    stated, separate = given.get("death_benefit", blank), given.get("death_base", blank).is_not_null()
    denied = stated.eq_missing(False).to_numpy()
    table.flag(denied & np.isin(types, kinds_of(GMDB)), "death_benefit", "must be true or blank for a gmdb")
    table.flag(denied & separate.to_numpy(), "death_benefit", "must be true or blank beside a death_base")
    return pl.select(pl.when(separate).then(True).otherwise(stated)).to_series()


def _with_defaults(
    table: InputTable, given: dict[str, pl.Series], riders: dict[str, type[Contract]], types: Any, known: Mask
) -> dict[str, pl.Series]:
    """A blank is the default of the row's rider. In a key that only a user's rider has, it stays null."""
    kinds, rows = np.unique(types, return_inverse=True)
    found = {}
    for key in KEYS | given:
        owners = [kind for kind, rider in riders.items() if key in rider.model_fields]
        has_key = np.isin(kinds, owners)[rows] | (key in Contract.model_fields or key in FUND_COLUMNS)
        dtype = KEYS[key].dtype if key in KEYS else given[key].dtype
        usual = [default_cell(key, rider_of(kind)) if key in KEYS else None for kind in kinds.tolist()]
        found[key] = defaults = pl.Series(usual, dtype=dtype).gather(rows)
        if key in given:
            cells = given[key]
            # Extracts often have 0 or false where a key does not apply.
            is_set = cells.is_not_null() if dtype == pl.String else cells.cast(pl.Float64).fill_null(0) != 0
            stray = (is_set & cells.ne_missing(defaults)).to_numpy() & known & ~has_key
            names = " and ".join(kind.rpartition(":")[2] for kind in owners)
            table.flag(stray, key, f"is only for {names}")
            found[key] = cells.zip_with(cells.is_not_null() & pl.Series(has_key), defaults)
    return found


def _check_terms(
    table: InputTable, policies: pl.DataFrame, riders: dict[str, type[Contract]], known: Mask
) -> None:
    """Ranges and calendars, on all rows at once."""
    types = policies["type"]
    for key in (key for key, column in KEYS.items() if column.kind in (float, int)):
        owners = [kind for kind, rider in riders.items() if key in rider.model_fields]
        shared = key in Contract.model_fields or not owners
        applies = (types.is_in(owners).to_numpy() & known) | shared
        if key == "withdrawal_rate":
            applies &= (policies["withdrawal_rates"] == "").to_numpy()
        keep_in_range(table, key, np.where(applies, policies[key].to_numpy(), np.nan), key)
    term, events, in_force = (
        policies[key].to_numpy() for key in ("term", "events_per_year", "years_in_force")
    )
    broken = np.abs(term * events - (term * events).round()) > 1e-6
    table.flag(broken, "term", "is not a whole number of 1/events_per_year years")
    ended = (in_force + SAME_TIME >= term) & (term > 0)
    table.flag(ended, "years_in_force", "is not below term, which counts from issue")
    for kind, rider in riders.items():
        if not any(rider.parts is built_in.parts for built_in in RIDERS.values()):
            problem = "divides its policies into parts. Give each part a row, and remove `parts`"
            table.flag((types == kind).to_numpy(), "type", problem)


def _check_rules(table: InputTable, policies: pl.DataFrame, own_keys: Iterable[str]) -> None:
    """The riders' own checks. Rows alike in all that those compare are checked once, on the youngest."""
    lists = [key for key, column in KEYS.items() if column.kind is tuple and key != "surrender_charges"]
    unusual = [pl.col(lists) != "", pl.col("rider_state", "exercise_from").is_not_null()]
    unusual.append(pl.col("type").is_in(list(OWN_RIDERS)))
    rows = policies.with_row_index("row").filter(pl.any_horizontal(unusual), pl.col("left_out") == "")
    compared = pl.col(
        "type", "term", "events_per_year", "exercise_from", "deferral", "death_base", *lists, *own_keys
    )
    rounded = [(pl.col("rider_state") / pl.col("benefit_base")).ceil(), (12 * pl.col("age")).floor()]
    for _, group in rows.sort("age").group_by(compared, pl.col("withdrawal_rate") > 0, *rounded):
        row = group.row(0, named=True)
        rider, keys = rider_of(row["type"]), keys_of(row)
        try:
            contract = rider(**keys)
            if row["type"] in OWN_RIDERS:
                check_rules(contract)
        except ValueError as error:
            problem = (
                " ".join(explain(error, rider, keys)) if isinstance(error, ValidationError) else str(error)
            )
            wrong = np.isin(np.arange(len(policies)), group["row"])
            table.flag(wrong, "type", f"has wrong terms: {problem.rstrip('.')}")
    table.check()


def _by_start(policies: pl.DataFrame) -> pl.DataFrame:
    """With a row for each start of withdrawals, and the rate of its age band."""
    if (policies["starts"] == "").all() and (policies["withdrawal_rates"] == "").all():
        return policies
    parts = []
    for (starts, bands), rows in policies.with_row_index("row").group_by("starts", "withdrawal_rates"):
        listed = [(start["deferral"], start["share"]) for start in KEYS["starts"].entries(str(starts))]
        rest = 1 - sum(share for _, share in listed)
        listed += [(pl.col("term" if listed else "deferral"), rest)] * (rest > 1e-9)
        for number, (deferral, share) in enumerate(listed, 1):
            rate = pl.col("withdrawal_rate")
            for band in KEYS["withdrawal_rates"].entries(str(bands)):
                reached = pl.col("age") + deferral > band["age"] - SAME_TIME
                rate = pl.when(reached).then(band["rate"]).otherwise(rate)
            parts.append(
                rows.with_columns(
                    policy=pl.col("policy") + (f", start {number}" if starts else ""),
                    policies=(pl.col("policies") * share).round(9),
                    deferral=deferral,
                    withdrawal_rate=rate,
                )
            )
    return pl.concat(parts).sort("row", maintain_order=True).drop("row")


def _unread_columns(table: InputTable, own_keys: Iterable[str]) -> list[str]:
    """A misspelt column must not pass for one that is left out."""
    found = {name: table.find(name) for name in (*COLUMNS, *own_keys, *mix_headers(table))}
    absent = {name_keys(name)[0]: name for name, header in found.items() if header is None}
    unread = [column for column in table.columns if column and column not in found.values()]
    for column in unread:
        if close := get_close_matches(name_keys(column)[1], absent, n=1, cutoff=0.8):
            raise InputError(
                f'{table.name}: the column "{column}" is not a known one. Did you mean "{absent[close[0]]}"? '
                "Rename or remove it"
            )
    listed = ", ".join(f'"{column}"' for column in unread)
    return [f"These columns of the in-force file are not used: {listed}."] if unread else []


def _check_years(table: InputTable) -> None:
    for column in filter(None, map(table.find, TIMES)):
        if (unit := time_unit(re.sub(r"^[^(\[]*", "", column))) not in (None, "years"):
            raise InputError(f'{table.name}: the column "{column}" is in {unit}. Give it in years')
