"""The base of every section of a study: frozen, typed and closed to unknown keys."""

from collections.abc import Sized
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainSerializer, ValidationInfo

T = TypeVar("T")

BACKSLASHES = (
    "Inside double quotes a backslash starts an escape. Write a Windows path with forward slashes, or in "
    "single quotes."
)


class Settings(BaseModel):
    """One table of a study file. A field's docstring is its entry in the study reference."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True, validate_default=False
    )


class ByName(dict[str, T]):
    """A table by name in a frozen section. Nothing changes it, so it can be hashed."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


AS_BY_NAME = AfterValidator(lambda table: ByName(sorted(table.items())))
"""Makes a `ByName` of a `dict` field, in the order of its names."""


def within(low: float, high: float) -> Any:
    """A number in the closed range. Strict, so that `true` or "0.2" is not taken for a number."""
    return Field(strict=True, ge=low, le=high)


def positive(high: float = 1e15) -> Any:
    """A number above zero and at most `high`."""
    return Field(strict=True, gt=0, le=high)


def at_most(count: int) -> Any:
    """A list of no more entries than this."""

    def check(entries: Sized) -> Sized:
        if len(entries) > count:
            raise ValueError(
                f"there are {len(entries):,}, and the limit is {count:,}. Divide them among studies"
            )
        return entries

    return AfterValidator(check)


def kinds(union: Any, tag: str) -> dict[str, Any]:
    """The members of a discriminated union, by the value of their key `tag`."""
    members = get_args(get_args(union)[0])
    return {member.model_fields[tag].default: member for member in members if tag in member.model_fields}


def locate(path: Path, info: ValidationInfo) -> Path:
    """An existing file, taken relative to the study's folder."""
    if any(character < " " for character in str(path)):
        raise ValueError(f"{str(path)!r} is not a file's path. {BACKSLASHES}")
    folder = Path((info.context or {}).get("folder", "."))
    found = (folder / path.expanduser()).resolve()
    if not found.is_file():
        raise ValueError(f"there is no file {found}. Give its path relative to the study file, or in full")
    return found


def _built(settings: Settings) -> Any:
    # Before 2.14, pydantic cannot write out a class that it has put off building.
    type(settings).model_rebuild()
    return settings


IN_FULL = PlainSerializer(_built)
"""Writes out the keys of the value's own class, which may derive from the one declared."""

Share = Annotated[float, within(0, 1)]
InputFile = Annotated[Path, AfterValidator(locate)]
