"""Policies as every in-force layout is read into them: a column for each key that a rider declares."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pydantic import BaseModel

from backtest.inputs.fund_map import Slots
from backtest.liability.contracts import IN_YEARS, Averaged, Contract, Fund
from backtest.liability.riders import RIDERS
from market_data.base.arrays import Floats, Mask
from market_data.files.table import InputTable
from market_data.pricing.market import MAIN

UNSUPPORTED = "the model lacks this product"
OWN_RIDERS: dict[str, type[Contract]] = {}
"""Those of `book.riders`, by "file.py:Class"."""
_DTYPES = {float: pl.Float64, int: pl.Int64, bool: pl.Boolean, str: pl.String, tuple: pl.String}


@dataclass(frozen=True)
class Column:
    """How a table holds a key. A list is text, with spaces between entries and colons inside them."""

    kind: type
    """float, int, bool, str or tuple."""
    words: tuple[str, ...] = ()
    """Those that a text may be, or the names of the parts of a list's entry."""

    @classmethod
    def of(cls, hint: Any) -> "Column | None":
        """For a field with this type; None if no cell can hold it."""
        origin, inner = get_origin(hint), [each for each in get_args(hint) if each is not NoneType]
        if origin is Annotated or (origin in (Union, UnionType) and len(inner) == 1):
            return cls.of(inner[0])
        if origin is Literal and len({type(option) for option in inner}) == 1:
            return cls(str, tuple(inner)) if isinstance(inner[0], str) else cls.of(type(inner[0]))
        if origin in (tuple, list) and inner:
            if isinstance(inner[0], type) and issubclass(inner[0], BaseModel):
                return cls(tuple, tuple(inner[0].model_fields))
            return cls(tuple) if cls.of(inner[0]) in (cls(float), cls(int)) else None
        return cls(hint) if hint in (float, int, bool, str) else None

    @property
    def dtype(self) -> type[pl.DataType]:
        return _DTYPES[self.kind]

    def entries(self, text: str) -> list[Any]:
        """The list that a cell stands for."""
        numbers = [[float(number) for number in entry.split(":")] for entry in text.split()]
        if any(len(entry) > max(len(self.words), 1) for entry in numbers):
            raise ValueError(text)
        return [dict(zip(self.words, entry, strict=False)) if self.words else entry[0] for entry in numbers]


@cache
def columns_of(rider: type[BaseModel]) -> dict[str, Column]:
    """The keys that a row can give. The fund has columns of its own."""
    found = {key: Column.of(field.annotation) for key, field in rider.model_fields.items() if key != "type"}
    return {key: column for key, column in found.items() if column}


FUND_COLUMNS = ("beta", "tracking_error")
MIX = "mix."
"""Before an index's name, makes the column of the weights in it. `beta` is then what those give."""
MIX_COLUMNS, SLOT_COLUMNS = r"^mix\..*$", r"^(fund|share)\.\d+$"
_BUILT_IN: list[type[BaseModel]] = [Contract, *RIDERS.values(), Fund]
_OWNERS = {
    key: next(first for first in _BUILT_IN if key in first.model_fields)
    for owner in _BUILT_IN
    for key in columns_of(owner)
}
"""The first built-in class to declare each key."""
_MARKS = {key: owner.model_fields[key].metadata for key, owner in _OWNERS.items()}

KEYS = {key: columns_of(owner)[key] for key, owner in _OWNERS.items()}
"""Those of all built-in riders and of the fund."""
AVERAGED = {key: mark for key, marks in _MARKS.items() for mark in marks if isinstance(mark, Averaged)}
TIMES = tuple(key for key, marks in _MARKS.items() if IN_YEARS in marks)


@dataclass(frozen=True, eq=False)
class InForce:
    """An in-force file, checked."""

    name: str
    policies: pl.DataFrame
    """`policy`, `product`, `female`, `attributed_fee`, `left_out` (the reason, or ""), each of `KEYS`, any
    `MIX_COLUMNS` and `SLOT_COLUMNS`, and the further keys of the user's riders. `rider_state` takes over from
    each rider's `state_key`. Each start of withdrawals has a row of its own, with its `deferral` and
    `withdrawal_rate`.
    """
    notes: list[str] = field(default_factory=list)
    """How the file was read, where that is an assumption."""
    warnings: list[str] = field(default_factory=list)


def kinds_of(rider: type[Contract]) -> list[str]:
    """The types that are this built-in rider, or a user's that derives from it."""
    return [kind for kind, known in (RIDERS | OWN_RIDERS).items() if issubclass(known, rider)]


def kinds_on_lives() -> list[str]:
    return [kind for kind, rider in (RIDERS | OWN_RIDERS).items() if rider.needs_mortality]


def rider_of(kind: str) -> type[Contract]:
    """A type that the model lacks has only what all contracts share."""
    return RIDERS.get(kind) or OWN_RIDERS.get(kind, Contract)


def fund_keys(row: dict[str, Any]) -> dict[str, Any]:
    """A row's fund, as the keys of `contract.fund`."""
    if MIX + MAIN not in row:
        return {key: row[key] for key in FUND_COLUMNS}
    mix = {key.removeprefix(MIX): weight for key, weight in row.items() if key.startswith(MIX) and weight}
    return {"mix": mix, "tracking_error": row["tracking_error"]}


def slot_columns(slots: Slots) -> dict[str, pl.Series]:
    return {
        f"{name}.{number}": pl.Series(cells)
        for number, slot in enumerate(slots)
        for name, cells in zip(("fund", "share"), slot, strict=True)
    }


def slots_of(policies: pl.DataFrame) -> Slots:
    columns = [policies[name].to_numpy() for name in policies.columns if re.match(SLOT_COLUMNS, name)]
    return list(zip(columns[::2], columns[1::2], strict=True))


def keys_of(row: dict[str, Any]) -> dict[str, Any]:
    """A row as the keys of `[contract]`."""
    rider = rider_of(row["type"])
    row = row | {rider.state_key: row["rider_state"], "fund": fund_keys(row)}
    keys = {key: row[key] for key in rider.model_fields if row.get(key) is not None}
    for key, column in columns_of(rider).items():
        if column.kind is tuple and key in keys:
            keys[key] = column.entries(keys[key])
    if keys.get("withdrawal_rate") == 0:
        del keys["withdrawal_rate"]
    return keys


def contract_of(row: dict[str, Any]) -> Contract:
    """The contract that a row of `InForce.policies` stands for."""
    keys = keys_of(row)
    if keys.get("withdrawal_rates"):
        keys.pop("withdrawal_rate", None)
    if keys.pop("starts", None):
        keys["starts"] = [{"deferral": keys.pop("deferral"), "share": 1.0}]
    return rider_of(row["type"])(**keys)


def default_cell(key: str, rider: type[Contract] = Contract) -> Any:
    """What one of `KEYS` is where a row leaves it out, also for a rider that lacks it."""
    if key in FUND_COLUMNS:
        return getattr(rider.model_fields["fund"].get_default(call_default_factory=True), key)
    declared = rider.model_fields.get(key) or _OWNERS[key].model_fields[key]
    default = None if declared.is_required() else declared.get_default(call_default_factory=True)
    if KEYS[key].kind is tuple:
        return list_text(default or ())
    return 0.0 if default is None and key in AVERAGED else default


def completed(columns: dict[str, Any]) -> pl.DataFrame:
    """With a column for each of `KEYS`, and with each row's rider state moved to `rider_state`."""
    absent = [pl.lit(default_cell(key), KEYS[key].dtype).alias(key) for key in KEYS if key not in columns]
    policies = pl.DataFrame(columns, nan_to_null=True).with_columns(
        *absent, rider_state=pl.lit(None, pl.Float64)
    )
    for kind in policies["type"].unique():
        rider, others = rider_of(kind), pl.col("type") != kind
        key, declared = rider.state_key, rider.model_fields[rider.state_key]
        default = pl.lit(None if declared.is_required() else declared.default, pl.Float64)
        state = pl.coalesce(key, default) if key in policies else default
        policies = policies.with_columns(rider_state=pl.when(others).then("rider_state").otherwise(state))
        if key in policies:
            policies = policies.with_columns(pl.when(others).then(key))
    return policies


def list_text(entries: Iterable[Any]) -> str:
    parts = (dict(entry).values() if isinstance(entry, BaseModel) else [entry] for entry in entries)
    return " ".join(":".join(map(repr, numbers)) for numbers in parts)


@cache
def limits(key: str) -> tuple[float | None, float]:
    """The least and most that a study's `[contract]` allows for this key; None stands for just above 0."""
    schema = _OWNERS[key].model_json_schema()["properties"][key]
    number = schema.get("anyOf", [schema])[0]
    return number.get("minimum"), number["maximum"]


def keep_in_range(table: InputTable, column: str, values: Floats, key: str, what: str = "") -> Floats:
    """Flags the values that are outside the limits of `key`."""
    low, high = limits(key)
    span = "above 0 and at most" if low is None else f"from {low:g} to"
    mend = ". Write 1% as 0.01, or with its sign" if high <= 1 else ""
    outside = (values > high) | (values <= 0 if low is None else values < low)
    table.flag(outside, column, f"{what}must be {span} {high:g}{mend}")
    return values


def read_amount(table: InputTable, column: str, key: str) -> Floats:
    """A column that holds the contract's `key`. Shares are decimals unless marked as percent."""
    return keep_in_range(table, column, table.rates(column, unit="decimal"), key)


def read_attributed_fee(table: InputTable) -> pl.Series:
    """What was fixed at each policy's issue, for market risk benefits; null where the file does not say."""
    fees = np.full(len(table), np.nan)
    if table.find("attributed_fee"):
        fees = table.rates("attributed_fee", unit="decimal", optional=True)
        table.flag((fees < 0) | (fees > 20), "attributed_fee", "must be from 0 to 20. Write 80% as 0.8")
    return pl.Series(fees, nan_to_null=True)


def read_words(table: InputTable, column: str, meanings: dict[str, Any], allowed: str) -> NDArray[Any]:
    """What each cell means, in any letter case. A blank is a bad row unless "" has a meaning."""
    spellings, places = np.unique(table.text(column, optional="" in meanings), return_inverse=True)
    words = [spelling.casefold().replace(" ", "_") for spelling in spellings.tolist()]
    table.flag(np.array([word not in meanings for word in words])[places], column, f"is not {allowed}")
    stand_in = next(iter(meanings.values()))
    return np.array([meanings.get(word, stand_in) for word in words])[places]


def read_female(table: InputTable, column: str) -> Mask:
    return read_words(table, column, {"f": True, "female": True, "m": False, "male": False}, "F or M")
