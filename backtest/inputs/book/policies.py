"""Policies as every in-force layout is read into them."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pydantic import BaseModel

from backtest.liability.contracts import Contract, Fund
from backtest.liability.riders import GMIB, GMWB, RIDERS
from market_data.base.arrays import Floats, Mask
from market_data.files.table import InputTable

UNSUPPORTED = "the model lacks this product"
LISTS = {
    "surrender_charges": (),
    "renewals": (),
    "starts": ("deferral", "share"),
    "withdrawal_rates": ("age", "rate"),
    "exercise_rates": ("moneyness", "rate"),
    "surrender_by_moneyness": ("moneyness", "factor", "bonus"),
}
"""Keys that are kept as text: spaces between the entries, and colons between these parts of each."""
USUAL: dict[str, tuple[Any, type[pl.DataType]]] = {
    **dict.fromkeys(LISTS, ("", pl.String)),
    **dict.fromkeys(("death_base", "exercise_from"), (None, pl.Float64)),
    "rollup_years": (None, pl.Int64),
    "rollup_type": ("compound", pl.String),
    "rollup_stops_at_withdrawal": (False, pl.Boolean),
    "utilisation": (1.0, pl.Float64),
    "income_rate": (0.0, pl.Float64),
}
OWN_RIDERS: dict[str, type[Contract]] = {}
"""Those of `book.riders`, by "file.py:Class"."""


@dataclass(frozen=True, eq=False)
class InForce:
    """An in-force file, checked."""

    name: str
    policies: pl.DataFrame
    """`policy`, `product`, `female`, `left_out` (the reason, or ""), and a column per key of the contract
    and of its fund; `age` and `female` may be null. Each start of withdrawals has a row of its own, with its
    `deferral` and `withdrawal_rate`.
    """
    notes: list[str] = field(default_factory=list)
    """How the file was read, where that is an assumption."""
    warnings: list[str] = field(default_factory=list)


def kinds_of(rider: type[Contract]) -> list[str]:
    """The types that are this built-in rider, or a user's that derives from it."""
    return [kind for kind, known in (RIDERS | OWN_RIDERS).items() if issubclass(known, rider)]


def kinds_on_lives() -> list[str]:
    return [kind for kind, rider in (RIDERS | OWN_RIDERS).items() if rider.needs_mortality]


def contract_of(row: dict[str, Any]) -> Contract:
    """The contract that a row of `InForce.policies` stands for."""
    rider = RIDERS.get(row["type"]) or OWN_RIDERS[row["type"]]
    keys = {key: row[key] for key in rider.model_fields if row.get(key) is not None}
    keys |= {key: entries(key, keys[key]) for key in LISTS if key in keys}
    if keys.get("withdrawal_rates"):
        del keys["withdrawal_rate"]
    if keys.pop("starts", None):
        keys["starts"] = [{"deferral": keys.pop("deferral"), "share": 1.0}]
    return rider(**keys | {"fund": Fund(beta=row["beta"], tracking_error=row["tracking_error"])})


def entries(key: str, text: str) -> list[Any]:
    """The list that the text of one of `LISTS` stands for."""
    numbers = [[float(number) for number in entry.split(":")] for entry in text.split()]
    if any(len(entry) > max(len(LISTS[key]), 1) for entry in numbers):
        raise ValueError(text)
    return [dict(zip(LISTS[key], entry, strict=False)) if LISTS[key] else entry[0] for entry in numbers]


def completed(columns: dict[str, Any]) -> pl.DataFrame:
    """With a column for each of the keys that most contracts leave out."""
    absent = [pl.lit(usual, kind).alias(key) for key, (usual, kind) in USUAL.items() if key not in columns]
    return pl.DataFrame(columns, nan_to_null=True).with_columns(absent)


def charges_text(charges: tuple[float, ...]) -> str:
    return " ".join(map(repr, charges))


@cache
def limits(key: str) -> tuple[float | None, float]:
    """The least and most that a study's `[contract]` allows for this key; None stands for just above 0."""
    owner: type[BaseModel] = next(own for own in (Fund, GMWB, GMIB) if key in own.model_fields)
    schema = owner.model_json_schema()["properties"][key]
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


def read_words(table: InputTable, column: str, meanings: dict[str, Any], allowed: str) -> NDArray[Any]:
    """What each cell means, in any letter case. A blank is a bad row unless "" has a meaning."""
    spellings, places = np.unique(table.text(column, optional="" in meanings), return_inverse=True)
    words = [spelling.casefold().replace(" ", "_") for spelling in spellings.tolist()]
    table.flag(np.array([word not in meanings for word in words])[places], column, f"is not {allowed}")
    stand_in = next(iter(meanings.values()))
    return np.array([meanings.get(word, stand_in) for word in words])[places]


def read_female(table: InputTable, column: str) -> Mask:
    return read_words(table, column, {"f": True, "female": True, "m": False, "male": False}, "F or M")
