"""Solved surfaces, kept on disk between runs."""

import hashlib
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.resources import files
from itertools import pairwise
from pathlib import Path

import numpy as np
import scipy

from market_data.pricing.grid.splines import Spline
from market_data.pricing.grid.table import SplineTable

_PACKAGES = ("backtest", "market_data")
"""Where the code that solves a surface may lie."""

MAX_BYTES = 2e9
"""Beyond this the least recently used surfaces are dropped."""


def cache_folder() -> Path | None:
    """`GIMMEL_CACHE` if it is set ("off" for no cache), else `gimmel` in the user's cache folder."""
    chosen = os.environ.get("GIMMEL_CACHE")
    if chosen:
        return None if chosen == "off" else Path(chosen)
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    with suppress(RuntimeError):  # a batch job's user may have no home
        return (Path(home) if home else Path.home() / ".cache") / "gimmel"
    return None


def cached(depends_on: str, solve: Callable[[], SplineTable]) -> SplineTable:
    """The stored table for this description of its inputs; solved and stored if absent or damaged."""
    folder = cache_folder()
    if folder is None:
        return solve()
    file = folder / f"{hashlib.sha256((_code_version() + depends_on).encode()).hexdigest()[:40]}.surface"
    # Whatever is wrong with an entry, and the archive's checksums catch changed bytes, the cure is the same.
    with suppress(Exception):
        table = _read(file)
        with suppress(OSError):
            os.utime(file)
        return table
    table = solve()
    with suppress(OSError):
        _write(file, table)
        _trim(folder)
    return table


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


def _write(file: Path, table: SplineTable) -> None:
    arrays = {
        f"{name}{axis}": np.asarray(part)
        for axis, spline in enumerate(table.splines)
        for name, part in spline._asdict().items()
    }
    arrays |= {
        name: np.asarray(getattr(table, name)) for name in ("ends", "first_frames", "frames", "expiry")
    }
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_name(f"{uuid.uuid4().hex}.surface")
    try:
        with draft.open("wb") as out:
            np.savez(out, allow_pickle=False, roots=np.concatenate(table.roots), **arrays)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _read(file: Path) -> SplineTable:
    with np.load(file, allow_pickle=False) as stored:
        moneyness, variance, rate = (
            Spline(*(stored[f"{name}{axis}"][()] for name in Spline._fields)) for axis in range(3)
        )
        starts, roots = tuple(stored["first_frames"].tolist()), stored["roots"].tolist()
        return SplineTable(
            splines=(moneyness, variance, rate),
            ends=tuple(stored["ends"].tolist()),
            roots=tuple(tuple(roots[start:stop]) for start, stop in pairwise(starts)),
            first_frames=starts,
            frames=stored["frames"],
            expiry=float(stored["expiry"]),
        )


def _trim(folder: Path) -> None:
    entries = sorted(((file.stat(), file) for file in folder.glob("*.surface")), key=lambda e: -e[0].st_mtime)
    total = 0
    for status, file in entries:
        total += status.st_size
        if total > MAX_BYTES:
            file.unlink(missing_ok=True)
