"""Writes reference/study-reference.md from the study's schema. Run it after changing a key."""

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

PAGE = Path(__file__).parent / "reference" / "study-reference.md"
INTRODUCTION = """\
# Study reference

A study is a TOML file, or a dictionary with the same keys. Rates and shares are decimals, times are years,
and amounts are per policy. A file's path is relative to the study. An unknown key is an error.

`--set section.key=VALUE` changes one key, as `load_study(file, {"section.key": value})` does in Python, where
`None` removes it. Name a strategy or number an entry of a list: `--set strategies.full.band=0.1`. Changing a
`model` or `type` this way drops the keys that only the old one had.

Each key is shown with its default, if it has one, and its range. Keys in bold are required.
`python docs/study_reference.py` generates this page.
"""
KINDS = {bool: "true/false", Path: "file", date: "date"}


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
        return ["list", *values(inner[0], [])]
    if annotation is TableFile:
        return ["file"]
    if origin is dict or any(model is annotation for model in models_in(annotation)):
        return []
    if inner:
        return list(dict.fromkeys(text for part in inner for text in values(part, constraints)))
    bounds = {
        name: getattr(rule, name)
        for rule in constraints
        for name in ("ge", "gt", "le")
        if hasattr(rule, name)
    }
    if "le" in bounds and annotation in (int, float):
        low = f">{bounds['gt']:g}" if "gt" in bounds else f"{bounds['ge']:g}"
        if bounds["le"] >= 1e12:
            return [low if "gt" in bounds else f"≥{low}"]
        return [low + (" to " if "-" in low else "\N{EN DASH}") + f"{bounds['le']:,.15g}"]
    return [KINDS[annotation]] if annotation in KINDS else []


def sections_in(field: FieldInfo) -> list[type[BaseModel]]:
    return [model for model in dict.fromkeys(models_in(field.annotation)) if model is not TableFile]


def label(name: str, field: FieldInfo) -> str:
    """The key with its default, then what else it may be."""
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    shown = default not in (None, (), {}) and not any(models_in(field.annotation))
    text = json.dumps(default, separators=(",", ":")) if shown else ""
    key = f"**`{name}`**" if field.is_required() else f"`{name}={text}`" if shown else f"`{name}`"
    known = (f"`{text}`", "true/false" if shown else "", name)
    allowed = [own for own in values(field.annotation, field.metadata) if own not in known]
    others = "or " * (shown and any(own[0] == "`" for own in allowed) and "list" not in allowed)
    return f"{key} ({others}{', '.join(allowed)})" if allowed else key


class Writer:
    """Describes each set of keys once, and afterwards says where."""

    def __init__(self) -> None:
        self.homes: dict[tuple[type, ...], str] = {}
        self.later: list[tuple[str, list[type[BaseModel]], FieldInfo, str]] = []

    def same_keys(self, models: list[type[BaseModel]]) -> str:
        if models == [HestonCIR]:
            return "It takes `variance`, `rate` and `jumps`, as `market` does."
        homes = [home for known, home in self.homes.items() if set(models) <= set(known)]
        return f"Keys as in `{homes[0]}`." if homes else ""

    def keys(self, key: str, model: type[BaseModel], names: list[str], told: set[tuple[str, str]]) -> str:
        """A list. Keys that were explained above share one entry, and subsections wait in `later`."""
        lines, again = [], []
        for name in names:
            field, meaning = model.model_fields[name], descriptions(model)[name]
            if (name, meaning) in told:
                again.append(label(name, field))
                continue
            told.add((name, meaning))
            if inner := sections_in(field):
                if not (same := self.same_keys(inner)):
                    self.homes[tuple(inner)] = f"{key}.{name}".lstrip(".")
                    self.later.append((f"{key}.{name}".lstrip("."), inner, field, meaning))
                    continue
                meaning += "" if "keys of" in meaning else f" {same}"
            lines.append(f"- {label(name, field)}: {meaning}")
        return "\n".join(lines + [f"- As above: {', '.join(again)}."] * bool(again))

    def section(self, key: str, models: list[type[BaseModel]], told: set[tuple[str, str]]) -> Iterator[str]:
        """The keys that all forms of a section share, those of each form, then its subsections."""
        first, self.later = models[0], []
        later = self.later
        tag = next((tag for tag in ("model", "type") if len(models) > 1 and tag in first.model_fields), None)
        shared = [
            name
            for name, field in first.model_fields.items()
            if name != tag and all(name in m.model_fields for m in models)
            if tag != "type"
            or name == "death_benefit"
            or all(m.model_fields[name].default == field.default for m in models)
        ]
        yield self.keys(key, first, shared, told)
        for model in models if tag else ():
            yield f'**`{tag}="{model.model_fields[tag].default}"`.** {model.__doc__.splitlines()[0]}'
            own = [name for name in model.model_fields if name not in (tag, *shared)]
            yield self.keys(key, model, own, told)
        for inner_key, inner, field, meaning in later:
            yield f"{'###' if key else '##'} `{inner_key}`"
            listed = get_origin(field.annotation) in (tuple, list)
            yield "Required. " * field.is_required() + "A list. " * listed + meaning
            yield from self.section(inner_key, inner, told if key else set())


def render() -> str:
    writer = Writer()
    parts = [
        INTRODUCTION.strip(),
        *writer.section("", [Study], set()),
        "## Files",
        "Any table file may be given as `{ file = ... }` with these keys.",
        *writer.section("", [TableFile], set()),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
