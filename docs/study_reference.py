"""Writes study-reference.md from the study's schema. Run it after changing a key."""

import ast
import inspect
import json
import textwrap
from collections.abc import Iterator
from datetime import date
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from backtest import Study
from backtest.study.messages import models_in
from market_data.files import TableFile
from market_data.pricing.models import HestonCIR

PAGE = Path(__file__).with_name("study-reference.md")
INTRODUCTION = """\
# Study reference

A study is a TOML file; `gimmel init --list` shows examples. Rates and shares are decimals, times are
years, and amounts are per policy. A file's path is relative to the study. An unknown key is an error.

`--set section.key=VALUE` changes one key, and in Python `load_study(file, {"section.key": value})` does.
Name a strategy or number an entry of a list: `--set strategies.full.band=0.1`. Changing a `model` or `type`
this way drops the keys that only the old one had. In Python, `None` removes a key.

This page is generated from the schema by `python docs/study_reference.py`, and a test keeps it current.
"""
KINDS = {bool: "true, false", int: "whole number", float: "number", str: "text", Path: "file", date: "date"}


@cache
def descriptions(model: type) -> dict[str, str]:
    """The docstring under each field, inherited ones included."""
    found: dict[str, str] = {}
    for owner in reversed(model.__mro__):
        if issubclass(owner, BaseModel) and owner is not BaseModel:
            (definition,) = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
            for field, text in pairwise(definition.body):
                if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                    found[field.target.id] = " ".join(text.value.value.split())
    return found


def values(annotation: Any, constraints: list[Any]) -> list[str]:
    origin, inner = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        extra = [rule for note in inner[1:] for rule in getattr(note, "metadata", ())]
        return values(inner[0], constraints + extra)
    if origin is Literal:
        return [f"`{json.dumps(choice)}`" for choice in inner]
    if origin in (tuple, list):
        return [f"list of: {', '.join(values(inner[0], []))}"]
    if annotation is TableFile:
        return ["file"]
    if origin is dict or any(model is annotation for model in models_in(annotation)):
        return ["table"]
    if inner:
        return list(dict.fromkeys(text for part in inner for text in values(part, constraints)))
    bounds = {
        name: getattr(rule, name)
        for rule in constraints
        for name in ("ge", "gt", "le")
        if hasattr(rule, name)
    }
    if "le" in bounds and annotation in (int, float):
        low = f"above {bounds['gt']:g}" if "gt" in bounds else f"{bounds['ge']:g}"
        high = "" if bounds["le"] >= 1e12 else f" to {bounds['le']:,.15g}"
        return [
            ("whole, " if annotation is int else "") + low + (high or ("" if "gt" in bounds else " or more"))
        ]
    return [KINDS[annotation]] if annotation in KINDS else []


def row(model: type[BaseModel], name: str, field: FieldInfo) -> str:
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    shown = "required" if field.is_required() else ""
    if default not in (None, (), {}) and not any(models_in(field.annotation)):
        shown = f"`{json.dumps(default)}`"
    allowed = ", ".join(values(field.annotation, field.metadata)) or "text"
    return f"| `{name}` | {allowed} | {shown} | {descriptions(model)[name]} |"


def table(model: type[BaseModel], names: list[str]) -> str:
    rows = [row(model, name, model.model_fields[name]) for name in names]
    return "\n".join(["| Key | Values | Default | Meaning |", "|---|---|---|---|", *rows]) if rows else ""


def sections(key: str, models: list[type[BaseModel]], seen: dict[tuple[type, ...], str]) -> Iterator[str]:
    """A table for the keys that all forms of a section share, one for each form, then its subsections."""
    yield f"{'###' if '.' in key else '##'} `{key}`" if key else "## Sections"
    for known, home in seen.items():
        if set(models) <= set(known):
            yield f"The keys of `{home}`."
            return
    if models == [HestonCIR]:
        yield "Any keys of `market.variance` and `market.rate`, under `variance` and `rate`."
        return
    seen[tuple(models)] = key
    first = models[0]
    tag = next((name for name in ("model", "type") if len(models) > 1 and name in first.model_fields), None)
    shared = [
        name
        for name, field in first.model_fields.items()
        if name != tag and all(name in m.model_fields for m in models)
        if tag != "type"
        or name == "death_benefit"
        or all(m.model_fields[name].default == field.default for m in models)
    ]
    yield table(first, shared)
    for model in models if tag else ():
        yield f'**`{tag} = "{model.model_fields[tag].default}"`.** {model.__doc__.splitlines()[0]}'
        yield table(model, [name for name in model.model_fields if name not in (tag, *shared)])
    fields = {name: field for model in models for name, field in model.model_fields.items()}
    for name, field in fields.items():
        if inner := [model for model in dict.fromkeys(models_in(field.annotation)) if model is not TableFile]:
            yield from sections(f"{key}.{name}".lstrip("."), inner, seen)


def render() -> str:
    files = ["## Files", "Any table file may be given as `{ file = ... }` with these keys."]
    parts = [
        INTRODUCTION.strip(),
        *sections("", [Study], {}),
        *files,
        table(TableFile, [*TableFile.model_fields]),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
