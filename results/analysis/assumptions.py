"""What went into a run, as flat keys and values."""

import json
from collections.abc import Iterator
from typing import Any

Key = tuple[str, ...]


def flatten(content: Any, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    """The settings in a nest of sections, less those not set. Entries of a list go by name, or from 1.

    >>> dict(flatten({"lapse": {"base": [0.1, 0.2], "cap": None}, "strategies": [{"name": "a", "lag": 1}]}))
    {('lapse', 'base'): [0.1, 0.2], ('strategies', 'a', 'lag'): 1}
    """
    if isinstance(content, dict):
        for name, value in content.items():
            yield from flatten(value, (*key, name))
    elif isinstance(content, list) and all(isinstance(entry, dict) for entry in content):
        for place, entry in enumerate(content, 1):
            rest = dict(entry)
            yield from flatten(rest, (*key, str(rest.pop("name", place))))
    elif content is not None:
        yield key, content


def written(value: Any) -> str:
    """A setting as a study file spells it."""
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)
