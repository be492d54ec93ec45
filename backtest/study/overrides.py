"""Changing single keys of a study, as `--set section.key=VALUE` does."""

import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from backtest.liability.lapse import AnyLapse
from backtest.liability.mortality import AnyMortality
from backtest.liability.riders import AnyContract
from market_data.base.errors import InputError
from market_data.base.settings import kinds

Overrides = Mapping[str, Any] | Iterable[str]

_ITEM = re.compile(r"""(?:"(?:[^"\\]|\\.)*"|'[^']*'|[^][{},=\s](?:[^][{},=]*[^][{},=\s])?)(?:\s*=)?""")
"""In a list or a table: a value, with quotes or without, or a key with its equals sign."""


def parse(overrides: Overrides) -> list[tuple[str, Any]]:
    """(dotted key, value) pairs, from a mapping or from "key=VALUE" texts with TOML values."""
    if isinstance(overrides, Mapping):
        return list(overrides.items())
    return [_parse_one(text) for text in ([overrides] if isinstance(overrides, str) else overrides)]


def _parse_one(text: str) -> tuple[str, Any]:
    # Windows' Command Prompt passes on single quotes.
    whole = re.fullmatch("'(.*)'", text, re.DOTALL)
    key, equals, value = (part.strip() for part in (whole[1] if whole else text).partition("="))
    if not (key and equals and value):
        raise InputError(f"--set {text}: write it as section.key=VALUE, such as simulation.paths=1000.")
    try:
        return key, _toml(
            _ITEM.sub(lambda item: _quoted(item[0]), value) if value[0] in "[{" else _quoted(value)
        )
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"--set {text}: the value is not TOML ({error}). Close every bracket and quote, and put commas "
            "between items."
        ) from error


def _quoted(item: str) -> str:
    """The item as TOML. Shells strip the quotes from words, and a path's backslashes are not escapes."""
    with suppress(tomllib.TOMLDecodeError):
        value = _toml(item)
        if not isinstance(value, str) or value.isprintable():
            return item
    if re.fullmatch('"[^"]*"', item):
        item = item[1:-1]
    elif item[0] in "\"'" or item.endswith("="):
        return item
    return json.dumps(item, ensure_ascii=False)


def _toml(value: str) -> Any:
    return tomllib.loads(f"value = {value}")["value"]


def with_key(keys: Any, dotted: str, value: Any) -> Any:
    """A copy of a study's keys with one changed; None removes it.

    An entry of a list is picked by its number from 0, and a strategy also by its name.
    """
    return _set(keys, re.sub(r"\[(\d+)\]", r".\1", dotted).split("."), value, dotted)


def _set(node: Any, path: list[str], value: Any, dotted: str) -> Any:
    if not path:
        return value
    step, rest = path[0], path[1:]
    if isinstance(node, list | tuple):
        names = [entry.get("name") if isinstance(entry, dict) else None for entry in node]
        place = names.index(step) if step in names else int(step) if step.isdigit() else len(node)
        if place >= len(node):
            choices = ", ".join(str(name or number) for number, name in enumerate(names))
            raise InputError(f'{dotted}: the list has no entry "{step}". Use one of: {choices}.')
        return [*node[:place], _set(node[place], rest, value, dotted), *node[place + 1 :]]
    if not isinstance(node, dict | None):
        raise InputError(f'{dotted}: "{step}" cannot be set inside a single value. Shorten the key.')
    table = switch_kind(node or {}, step, value) if not rest else node or {}
    if value is None and not rest:
        return {key: kept for key, kept in table.items() if key != step}
    return {**table, step: _set(table.get(step), rest, value, dotted)}


def switch_kind(section: dict[str, Any], tag: str, kind: Any) -> dict[str, Any]:
    """The section without the keys that only its old `model` or `type` knew, when that changes."""
    for union in (AnyLapse, AnyContract, AnyMortality):
        fields = {name: member.model_fields for name, member in kinds(union, tag).items()}
        old = section.get(tag)
        if isinstance(old, str) and isinstance(kind, str) and old in fields and kind in fields:
            dropped = fields[old].keys() - fields[kind].keys()
            return {key: value for key, value in section.items() if key not in dropped}
    return section
