"""What is wrong with a study, in words that name the key and say what to do."""

import difflib
import json
from collections.abc import Iterator, Mapping
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError, ValidationInfo
from pydantic.fields import FieldInfo

_EXPECTED = {
    "float": "a number, without quotes or a percent sign",
    "finite": "a finite number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text in quotes",
    "path": "a file's path in quotes",
    "date": "a date such as 2007-10-09",
    "tuple": "a list in square brackets",
    "list": "a list in square brackets",
    "model": "a table of keys",
    "dict": "a table of keys",
}
_BOUNDS = {"le": "at most", "lt": "below", "ge": "at least", "gt": "above"}


def explain(error: ValidationError, schema: type[BaseModel], keys: Mapping[str, Any]) -> list[str]:
    """One sentence for each wrong key."""
    found: dict[str, str] = {}
    suggested: set[str] = set()
    details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
    for detail in details:
        path, owner, field = _follow(schema, keys, detail["loc"])
        key = ".".join(path)
        if detail["type"] == "extra_forbidden":
            close = difflib.get_close_matches(path[-1].lower(), owner.model_fields, n=1)
            suggested.update(".".join([*path[:-1], name]) for name in close)
            found[key] = f"{key} is not a known key. {_hint(path[-1], close, owner, schema)}"
        elif key not in suggested and not any(known.startswith(f"{key}.") for known in found):
            found.setdefault(key, _sentence(key, detail, field))
    return list(found.values())


def validated(section: type[BaseModel], keys: Any, info: ValidationInfo) -> Any:
    """For a section whose class the user's own keys choose, and which the schema therefore lacks."""
    try:
        return section.model_validate(keys, context=info.context)
    except ValidationError as error:
        raise ValueError(" ".join(explain(error, section, keys))) from None


def _hint(name: str, close: list[str], owner: type[BaseModel], schema: type[BaseModel]) -> str:
    if close:
        return f"Did you mean {close[0]}?"
    homes = [
        f"[{section}]"
        for section, field in schema.model_fields.items()
        if any(name in model.model_fields for model in models_in(field.annotation))
    ]
    elsewhere = f" Some forms of {' and '.join(homes)} have it." if homes else ""
    return f"Use one of: {', '.join(owner.model_fields)}.{elsewhere}"


def _sentence(key: str, detail: Any, field: FieldInfo | None) -> str:
    kind, given, context = detail["type"], detail["input"], detail.get("ctx", {})
    stated = f"{key} = {json.dumps(given, default=str)[:60]}"
    if kind == "missing":
        return f"{key} is missing. Add it."
    if kind == "value_error":
        return f"{key}{': ' if key else ''}{str(context['error']).rstrip('.')}."
    if kind.startswith("union_tag"):
        tag = context["discriminator"].strip("'")
        kinds = [model.model_fields[tag].default for model in models_in(field and field.annotation)]
        close = difflib.get_close_matches(str(context.get("tag", "")).lower(), kinds, n=1)
        problem = f'= "{context["tag"]}" is unknown' if "tag" in context else "is missing"
        hint = f'Did you mean "{close[0]}"? ' if close else ""
        return f"{key}.{tag} {problem}. {hint}Use one of: {', '.join(kinds)}."
    for name, words in _BOUNDS.items():
        if name in context:
            return f"{stated} must be {words} {_number(context[name])}. {_advice(key, given, context[name])}"
    if kind == "string_pattern_mismatch":
        return f"{key} is not a usable name. Start with a letter, and use letters, digits, - and _."
    if kind == "literal_error":
        return f"{stated} is not allowed. Use {context['expected']}."
    expected = _EXPECTED.get(kind.split("_")[0])
    return f"{stated} is not usable. " + (f"Give {expected}." if expected else f"{detail['msg']}.")


def _number(bound: float) -> str:
    return f"{int(bound):,}" if bound == int(bound) else f"{bound:g}"


def _advice(key: str, given: Any, bound: float) -> str:
    if key.endswith(("variance.initial", "variance.theta", "variance_pivot")) and 0 < bound < given <= 100:
        return f"It is a variance: for a volatility of {given:g}%, write {(given / 100) ** 2:.4g}."
    if 0 < abs(bound) <= 3 and abs(given) / 100 <= abs(bound) < abs(given) and given * bound > 0:
        return f"If you mean {given:g}%, write {given / 100:g}."
    return "Change it."


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The sections that a field may hold, however they are wrapped in unions and lists."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from models_in(inner)


def _follow(
    schema: type[BaseModel], keys: Any, location: tuple[int | str, ...]
) -> tuple[list[str], type[BaseModel], FieldInfo | None]:
    """The key as the user wrote it, without pydantic's names for union members; its section and field."""
    path: list[str] = []
    choices, owner, field = [schema], schema, None
    for step in location:
        tagged = [m for m in choices if any(m.model_fields[t].default == step for t in _tags(m))]
        if isinstance(step, int):
            if isinstance(keys, list | tuple):
                path[-1] += f"[{step}]"
                keys = keys[step]
        elif field is not None and get_origin(field.annotation) is dict and path[-1] in owner.model_fields:
            keys = keys.get(step) if isinstance(keys, dict) else None
            path.append(f"{path.pop()}.{step}")
        elif len(choices) > 1 and tagged:
            choices = tagged
        elif choices and (step in choices[0].model_fields or (isinstance(keys, dict) and step in keys)):
            owner, field = choices[0], choices[0].model_fields.get(step)
            choices = list(models_in(field and field.annotation))
            keys = keys.get(step) if isinstance(keys, dict) else None
            path.append(step)
    return path, owner, field


def _tags(model: type[BaseModel]) -> list[str]:
    return [tag for tag in ("model", "type") if tag in model.model_fields]
