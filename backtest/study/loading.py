"""Reading a study from its file."""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from backtest.base.user_code import UserCode
from backtest.study.messages import explain
from backtest.study.overrides import Overrides, parse, with_key
from backtest.study.schema import Study
from market_data.base.arrays import plain
from market_data.base.errors import InputError
from market_data.base.settings import BACKSLASHES
from market_data.files.text import read_text

StudySource = str | PathLike[str] | Mapping[str, Any] | Study

_COMMON_SLIPS = {
    r"\\": BACKSLASHES,
    "[\u2018\u2019\u201c\u201d]": "Replace the curly quotes with straight ones.",
    "\u00a0": "Replace the no-break space with an ordinary one.",
    r"\d\s*%": "Write a percentage as a decimal: 0.2 for 20%.",
    r"\d,\d": "Write decimals with a point, and no thousands separator.",
    r"=\s*-?\.\d": "Write a zero before the decimal point.",
}


def load_study(source: StudySource, overrides: Overrides = ()) -> Study:
    """Reads a study and checks it.

    Rates and shares in a study are decimals (0.04 is 4%), and times are years. Files that it names are
    relative to its own file.

    Args:
        source: A TOML file, a run's `manifest.json`, a dictionary or another study.
        overrides: Single keys to change: `{"lapse.slope": 3.0}`, or texts such as `"lapse.slope=3.0"`. A
            value of None removes its key.

    Returns:
        The study, with defaults filled in.

    Example:
        >>> import backtest
        >>> study = backtest.load_study("demo.toml", {"lapse.slope": 3.0})
        >>> study.lapse.slope
        3.0
    """
    changes = parse(overrides)
    if isinstance(source, Study) and not changes:
        return source
    keys, folder, name = read_keys(source)
    for key, value in changes:
        keys = with_key(keys, key, plain(value))
    try:
        study = Study.model_validate(keys, context={"folder": folder})
    except ValidationError as error:
        problems = explain(error, Study, keys)
        listed = f" {problems[0]}" if len(problems) == 1 else "".join(f"\n  {line}" for line in problems)
        raise InputError(f"{name}{' with its overrides' if changes else ''}:{listed}") from None
    study._origin = (keys, folder.resolve())
    return study


def read_keys(source: StudySource) -> tuple[dict[str, Any], Path, str]:
    """A study's keys, unchecked; the folder that its files are relative to; and its name in messages."""
    if isinstance(source, Study):
        return *source.origin, "The study"
    if isinstance(source, Mapping):
        return plain(dict(source)), Path(), "The study"
    return _read(Path(source)), Path(source).parent, str(source)


def _read(file: Path) -> dict[str, Any]:
    if not file.is_file():
        raise InputError(f"There is no study file {file}. Check the path, or write one with `gimmel init`.")
    text = read_text(file).replace("\r\n", "\n").replace("\r", "\n")
    if file.suffix.lower() == ".json":
        try:
            return dict(json.loads(text)["study"])
        except (ValueError, LookupError, TypeError):
            raise InputError(
                f"{file} is not a run's manifest. Give a TOML study or a manifest.json."
            ) from None
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file} is not valid TOML: {error}. {_syntax_hint(text, str(error))}") from None


def _syntax_hint(text: str, error: str) -> str:
    number = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    for sign, hint in _COMMON_SLIPS.items():
        if re.search(sign, line.split("#")[0]):
            return hint
    return "Correct that line."


def input_files(study: Study) -> list[Path]:
    """Every file that the study names."""
    return sorted(set(_files(study)))


def _files(node: Any) -> Iterator[Path]:
    if isinstance(node, Path):
        yield node
    elif isinstance(node, UserCode):
        yield node.file
    elif isinstance(node, BaseModel | dict | list | tuple):
        children = dict(node).values() if isinstance(node, BaseModel | dict) else node
        for child in children:
            yield from _files(child)


def file_versions(settings: BaseModel | tuple[Any, ...] | None) -> tuple[tuple[int, int], ...]:
    """What changes when a file that these settings name is saved again."""
    return tuple((file.stat().st_mtime_ns, file.stat().st_size) for file in sorted(set(_files(settings))))
