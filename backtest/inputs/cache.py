"""What has been solved, kept on disk under all that it depends on."""

import hashlib
import io
import os
import pickle
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import is_dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import scipy

from backtest.base.progress import count_solve
from backtest.liability.cohort import Cohort
from backtest.liability.lapse import Lapse

T = TypeVar("T")

MAX_BYTES = 2e9
"""Beyond this the least recently used entries are dropped."""
_SLACK = 0.02
"""The share of that which is left free, so that the folder need not be listed after every entry."""
_PACKAGES = ("backtest", "market_data")
"""Where the code that solves may lie."""
_OF_NUMPY = ("_frombuffer", "_reconstruct", "dtype", "ndarray", "scalar")
_added: dict[Path, float] = {}
"""The bytes that this process has added to a folder since it listed it."""


def cache_folder() -> Path | None:
    """`GIMMEL_CACHE` if it is set ("off" for no cache), else `gimmel` in the user's cache folder."""
    chosen = os.environ.get("GIMMEL_CACHE")
    if chosen:
        return None if chosen == "off" else Path(chosen)
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    with suppress(RuntimeError):  # a batch job's user may have no home
        return (Path(home) if home else Path.home() / ".cache") / "gimmel"
    return None


def cached(depends_on: str | None, solve: Callable[[], T]) -> T:
    """The stored result for this description of its inputs; solved and stored if absent or damaged.

    It may be made of numbers, arrays, plain containers and Gimmel's own data classes. Without a description
    it is solved each time.
    """

    def counted() -> T:
        solved = solve()
        count_solve()
        return solved

    folder = cache_folder()
    if folder is None or depends_on is None:
        return counted()
    file = folder / f"{hashlib.sha256((_code_version() + depends_on).encode()).hexdigest()[:40]}.surface"
    # Whatever is wrong with an entry, and its checksum catches changed bytes, the cure is the same.
    with suppress(Exception):
        found = _read(file)
        with suppress(OSError):
            os.utime(file)
        return cast(T, found)
    solved = counted()
    with suppress(OSError):
        _write(file, solved)
        _added[folder] = _added.get(folder, MAX_BYTES) + file.stat().st_size
        if _added[folder] > _SLACK * MAX_BYTES:
            _trim(folder)
    return solved


def terms_of(cohort: Cohort, lapse: Lapse) -> tuple[object, ...] | None:
    """What a liability per unit of base depends on, besides its grid; None if a user's code has a say."""
    contract = cohort.contract
    if not (lapse.cacheable and is_built_in(lapse) and is_built_in(contract)):
        return None
    rules = contract.model_dump(exclude={*contract.amount_keys, "policies"})
    return type(contract), rules, contract.has_state, cohort.dying.tolist(), cohort.female, lapse


def points_of(cohort: Cohort, lapse: Lapse) -> tuple[object, ...] | None:
    """As `terms_of`, for the figures of its model points: with their amounts and their fund."""
    terms = terms_of(cohort, lapse)
    return terms and (terms, cohort.fund, cohort.amounts.map(np.ndarray.tolist), cohort.policies.tolist())


def is_built_in(rules: object) -> bool:
    """Whether Gimmel's own code, which is part of every key, decides what this object does."""
    return type(rules).__module__.partition(".")[0] in _PACKAGES


@cache
def _code_version() -> str:
    digest = hashlib.sha256()
    for package in _PACKAGES:
        for file in sorted(Path(str(files(package))).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest() + np.__version__ + scipy.__version__


class _DataOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if package == "numpy" and name in _OF_NUMPY:
            return super().find_class(module, name)
        if package in _PACKAGES:
            found = super().find_class(module, name)
            if isinstance(found, type) and (is_dataclass(found) or issubclass(found, tuple)):
                return found
        raise pickle.UnpicklingError(f"{module}.{name} is not data")


def _write(file: Path, content: object) -> None:
    """The pickle and then each array's data, each after its length. A checksum comes last."""
    arrays: list[pickle.PickleBuffer] = []
    head = pickle.dumps(content, protocol=5, buffer_callback=arrays.append)
    file.parent.mkdir(parents=True, exist_ok=True)
    draft, checksum = file.with_name(f"{uuid.uuid4().hex}.surface"), 0
    try:
        with draft.open("wb") as out:
            for part in (memoryview(head), *(array.raw() for array in arrays)):
                out.write(len(part).to_bytes(8))
                out.write(part)
                checksum = zlib.crc32(part, checksum)
            out.write(checksum.to_bytes(4))
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _read(file: Path) -> Any:
    parts, checksum, end = [], 0, file.stat().st_size - 4
    with file.open("rb") as source:
        while source.tell() < end:
            parts.append(np.empty(min(int.from_bytes(source.read(8)), end), np.uint8).data)
            source.readinto(parts[-1])
            checksum = zlib.crc32(parts[-1], checksum)
        if source.read() != checksum.to_bytes(4):
            raise ValueError("damaged")
    return _DataOnly(io.BytesIO(parts[0]), buffers=parts[1:]).load()


def _trim(folder: Path) -> None:
    entries = sorted(((file.stat(), file) for file in folder.glob("*.surface")), key=lambda e: -e[0].st_mtime)
    total = _added[folder] = 0
    for status, file in entries:
        total += status.st_size
        if total > (1 - _SLACK) * MAX_BYTES:
            file.unlink(missing_ok=True)
