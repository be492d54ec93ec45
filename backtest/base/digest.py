"""A hash of an object from Python that is the same in every process."""

import hashlib
import inspect
import pickle
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any


def digest(subject: Any) -> str:
    """Of its source, where that can be found, and of all the data that it holds."""
    found = hashlib.sha256()
    for part in _parts(subject, ()):
        found.update(part if isinstance(part, bytes) else part.encode(errors="replace") + b"\0")
    return found.hexdigest()


def _parts(subject: Any, inside: tuple[int, ...]) -> Iterator[str | bytes]:
    """`inside` holds the objects that contain this one, so that a circle of references ends."""
    yield type(subject).__qualname__
    if isinstance(subject, str | bytes | int | float | complex | None):
        yield repr(subject)
    elif isinstance(subject, set | frozenset):
        yield from sorted(map(digest, subject))
    elif id(subject) not in inside:
        for content in _contents(subject):
            yield from _parts(content, (*inside, id(subject)))
        yield "end"


def _contents(subject: Any) -> list[Any]:
    if isinstance(subject, Mapping):
        return list(subject.items())
    if isinstance(subject, list | tuple):
        return list(subject)
    if isinstance(subject, ModuleType):
        return [subject.__name__]
    if isinstance(subject, type):
        return [_class(parent) for parent in subject.__mro__[:-1]]
    if isinstance(subject, FunctionType):
        return [_source(subject), subject.__defaults__, inspect.getclosurevars(subject).nonlocals]
    if isinstance(subject, MethodType):
        return [subject.__func__, subject.__self__]
    if isinstance(subject, partial):
        return [subject.func, subject.args, subject.keywords]
    if hasattr(subject, "tolist"):  # arrays and tensors, whose own text is cut short
        return [subject.tolist()]
    if hasattr(subject, "to_numpy"):
        return [list(getattr(subject, "columns", ())), subject.to_numpy()]
    slots = {name: getattr(subject, name, None) for name in getattr(subject, "__slots__", ())}
    if state := getattr(subject, "__dict__", {}) | slots:
        return [type(subject), dict(sorted(state.items()))]
    with suppress(Exception):
        if not hasattr(subject, "__dict__"):
            return [pickle.dumps(subject)]
    return [type(subject)]


def _class(kind: type) -> list[Any]:
    data = {
        name: value
        for name, value in vars(kind).items()
        if not name.startswith(("__", "_abc_")) and not hasattr(value, "__get__")
    }
    return [_source(kind), data]


def _source(code: Any) -> str:
    try:
        return inspect.getsource(code)
    except (OSError, TypeError):
        return str(code.__qualname__)
