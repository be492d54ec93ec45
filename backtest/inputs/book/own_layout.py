"""An in-force file whose columns are named as the keys of `[contract]`."""

import re
from difflib import get_close_matches
from typing import Any

import numpy as np

from backtest.inputs.book.as_sold import by_start, read_as_sold
from backtest.inputs.book.funds import read_fund_map
from backtest.inputs.book.policies import (
    OWN_RIDERS,
    UNSUPPORTED,
    USUAL,
    InForce,
    charges_text,
    completed,
    keep_in_range,
    kinds_of,
    read_amount,
    read_female,
    read_words,
)
from backtest.liability.contracts import Contract
from backtest.liability.own_rider import rider_class
from backtest.liability.riders import GMDB, RIDERS
from backtest.study.book import Book
from market_data.base.arrays import SAME_TIME, Floats, Mask
from market_data.base.errors import InputError
from market_data.files.table import InputTable, name_keys
from market_data.world.one_curve import time_unit

_REQUIRED = ("account", "benefit_base", "term")
_DEFAULTS = {"years_in_force": 0.0, "age": None, "policies": 1.0, "rider_fee": 0.0, "account_fee": 0.0}
_ONLY_FOR = {
    "withdrawal_rate": ("gmwb", "glwb"),
    "deferral": ("gmwb", "glwb"),
    "final_balance": ("gmwb",),
    "income_rate": ("gmib",),
}
_IN_YEARS = ("term", "years_in_force", "age", "deferral", "exercise_from", "rollup_years")
_FUND = {"beta": 1.0, "tracking_error": 0.0}
_POLICY, _SEX = ("policy", "policy_id", "id"), ("sex", "gender")
COLUMNS = (
    *_POLICY, *_SEX, *_REQUIRED, *_DEFAULTS, *_ONLY_FOR, *_FUND, "type", "product", "fund", "rollup",
    "ratchet", "death_benefit", "rider_fee_on", "events_per_year", *USUAL,
)  # fmt: skip

_LACKING = ("ib", "ab")
_YES_OR_NO = dict.fromkeys(("true", "yes", "y", "1", "1.0"), 1) | {"": -1}
_YES_OR_NO |= dict.fromkeys(("false", "no", "n", "0", "0.0"), 0)


def read_own_layout(table: InputTable, book: Book) -> InForce:
    warnings = _unread_columns(table)
    _check_years(table)
    own = {str(code): rider_class(code) for code in book.riders}
    OWN_RIDERS.update(own)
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
        "left_out": np.where(known, "", UNSUPPORTED),
        **{key: read_amount(table, key, key) for key in _REQUIRED},
        **_optional(table, _DEFAULTS),
        **_options(table, types),
        **{key: _rider_key(table, key, types, known) for key in _ONLY_FOR},
        "rollup": keep_in_range(table, "rollup", _blank_is_zero(table, "rollup"), "rollup"),
        "surrender_charges": _charges(table, book),
    }
    columns["events_per_year"] = _calendar(table, book, columns["term"], columns["years_in_force"])
    fund, notes = _fund(table, book)
    columns |= read_as_sold(table, columns)
    for kind, rider in own.items():
        _check_own_rider(table, book, rider, types == kind)
    table.check()
    return InForce(table.name, by_start(table, completed(columns | fund)), notes, warnings)


def _check_own_rider(table: InputTable, book: Book, rider: type[Contract], rows: Mask) -> None:
    """A row must mean what `[contract]` with the same keys does."""
    built_in: list[type[Contract]] = [*RIDERS.values(), Contract]
    parent = next(known for known in built_in if issubclass(rider, known))
    if rider.parts is not parent.parts:
        table.flag(rows, "type", "divides its policies into parts. Give each part a row, and remove `parts`")
    usual = {key: field.default for known in (*built_in, parent) for key, field in known.model_fields.items()}
    for key, field in rider.model_fields.items():
        if key == "type" or field.is_required() or field.default == usual.get(key, field.default):
            continue
        if getattr(book, "fund_map" if key == "fund" else key, None):
            continue
        for column in _FUND if key == "fund" else (key,):
            blank = table.text(column, optional=True) == "" if table.find(column) else True
            problem = (
                f'has a default of its own for {key}, which a file does not use. Fill in a column "{column}"'
            )
            table.flag(rows & blank, "type", problem)


def _unread_columns(table: InputTable) -> list[str]:
    """A misspelt column must not pass for one that is left out."""
    found = {name: table.find(name) for name in COLUMNS}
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
    for column in filter(None, map(table.find, _IN_YEARS)):
        if (unit := time_unit(re.sub(r"^[^(\[]*", "", column))) not in (None, "years"):
            raise InputError(f'{table.name}: the column "{column}" is in {unit}. Give it in years')


def _optional(table: InputTable, defaults: dict[str, Any]) -> dict[str, Any]:
    return {
        key: read_amount(table, key, key) if table.find(key) else usual for key, usual in defaults.items()
    }


def _blank_is_zero(table: InputTable, key: str) -> Floats:
    if not table.find(key):
        return np.zeros(len(table))
    return np.nan_to_num(table.rates(key, unit="decimal", optional=True))


def _rider_key(table: InputTable, key: str, types: Any, known: Mask) -> Floats:
    values, applies = _blank_is_zero(table, key), known & _has_key(types, key)
    table.flag(known & ~applies & (values != 0), key, f"is only for {' and '.join(_ONLY_FOR[key])}")
    if key == "withdrawal_rate" and table.find("withdrawal_rates"):
        applies &= table.text("withdrawal_rates", optional=True) == ""
    keep_in_range(table, key, np.where(applies, values, np.nan), key)
    return values


def _has_key(types: Any, key: str) -> Mask:
    return np.isin(
        types, [kind for kind, rider in (RIDERS | OWN_RIDERS).items() if key in rider.model_fields]
    )


def _options(table: InputTable, types: Any) -> dict[str, Any]:
    ratchet, death, stops = (
        read_words(table, key, _YES_OR_NO, "true or false") if table.find(key) else np.full(len(table), -1)
        for key in ("ratchet", "death_benefit", "rollup_stops_at_withdrawal")
    )
    gmdb = np.isin(types, kinds_of(GMDB))
    table.flag(gmdb & (death == 0), "death_benefit", "must be true or blank for a gmdb")
    if table.find("death_base"):
        separate = table.text("death_base", optional=True) != ""
        table.flag(separate & (death == 0), "death_benefit", "must be true or blank beside a death_base")
        death = np.where(separate, 1, death)
    fee_on: Any = "account"
    if table.find("rider_fee_on"):
        choices = {name: name for name in ("account", "benefit_base")}
        fee_on = read_words(table, "rider_fee_on", choices, " or ".join(choices))
    return {
        "ratchet": ratchet == 1,
        "death_benefit": (death == 1) | gmdb,
        "rider_fee_on": fee_on,
        "rollup_stops_at_withdrawal": stops == 1,
    }


def _from_file(table: InputTable, key: str, in_study: object) -> bool:
    if table.find(key) and in_study:
        raise InputError(f'{table.name}: the column "{key}" and book.{key} say the same thing. Remove one')
    return table.find(key) is not None


def _calendar(table: InputTable, book: Book, term: Floats, years_in_force: Floats | float) -> Any:
    key = "events_per_year"
    events = np.full(len(table), float(book.events_per_year or 1))
    if _from_file(table, key, book.events_per_year):
        events = read_amount(table, key, key)
        table.flag(events % 1 > 0, key, "is not a whole number")
    periods = term * events
    table.flag(np.abs(periods - periods.round()) > 1e-6, "term", f"is not a whole number of 1/{key} years")
    ended = (years_in_force + SAME_TIME >= term) & (term > 0)
    table.flag(ended, "years_in_force", "is not below term, which counts from issue")
    return np.nan_to_num(events).clip(1, 52).astype(int)


def _charges(table: InputTable, book: Book) -> Any:
    key = "surrender_charges"
    if not _from_file(table, key, book.surrender_charges):
        return charges_text(book.surrender_charges)
    spellings, places = np.unique(table.text(key, optional=True), return_inverse=True)
    schedules = [_schedule(spelling, "%" in table.require(key)) for spelling in spellings.tolist()]
    wrong = np.array([schedule is None for schedule in schedules])[places]
    table.flag(wrong, key, 'is not a list of shares below 1, such as "0.05 0.04" or "5% 4%"')
    return np.array([charges_text(schedule or ()) for schedule in schedules])[places]


def _schedule(text: str, percent: bool) -> tuple[float, ...] | None:
    parts = re.split(r",?\s+|[;|/]", re.sub(r"\s+%", "%", text.strip("[] ")))
    try:
        shares = tuple(
            float(part.rstrip("%").replace(",", ".")) / (100 if percent or "%" in part else 1)
            for part in parts
            if part
        )
    except ValueError:
        return None
    return shares if all(0 <= share < 1 for share in shares) else None


def _fund(table: InputTable, book: Book) -> tuple[dict[str, Any], list[str]]:
    if not (table.find("fund") or book.fund_map):
        return _optional(table, _FUND), []
    if any(map(table.find, _FUND)):
        raise InputError(
            f"{table.name}: funds are given by beta and tracking_error, and also by a fund column or "
            "book.fund_map. Keep one of the two ways"
        )
    funds = read_fund_map(book)
    return dict(zip(_FUND, funds.mix([(funds.rows(table, "fund"), 1.0)]), strict=True)), [funds.note]
