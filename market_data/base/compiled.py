"""The one way that hot loops are compiled, and kept between runs.

Numba's cache runs damaged machine code as it finds it, is unsafe when two processes write to it, and misses
changes in other files. So each process gives Numba a temporary cache folder of its own. That is filled from
one archive per source file, which has checksums and is only ever replaced whole.
"""

import atexit
import hashlib
import inspect
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast
from zipfile import ZipFile

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken: reordered sums would let the chunk size change results.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_PACKAGES = ("backtest", "market_data", "strategies")
_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)
_ROOM = 2**20
"""Bytes, more than a kernel takes. Numba fails in the middle of a run if it cannot write one."""


def kernel(function: F) -> F:
    """A loop called from Python: cached on disk, and run without the interpreter's lock."""
    return _cached(function, _OPTIONS)


def brief_kernel(function: F) -> F:
    """A loop of a few microseconds. It keeps the lock: winning that back from another thread takes longer."""
    return _cached(function, _OPTIONS | {"nogil": False})


def inlined(function: F) -> F:
    """A piece of a kernel."""
    options: dict[str, Any] = _OPTIONS | {
        "forceinline": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    # It makes no arrays, so it can do without reference counts, which are slow inside a loop.
    options["_nrt"] = False
    return cast(F, numba.njit(**options)(function))


def keep_kernels() -> None:
    """Stores what this process has compiled, for other processes."""
    for archive in list(_archives.values()):
        with suppress(OSError):
            archive.store()


class _Archive:
    """The compiled kernels of one source file."""

    def __init__(self, source: Path, home: Path) -> None:
        self._file = home / f"{source.stem}.{sys.implementation.cache_tag}.kernels.zip"
        texts = [_text(file) for file in sorted(_with_imports(source, set()))]
        self._key = hashlib.sha256(repr([numba.__version__, texts]).encode()).hexdigest().encode()
        self.folder = Path(tempfile.mkdtemp(dir=_scratch().name))
        try:
            with ZipFile(self._file) as archive:
                if archive.comment == self._key:
                    archive.extractall(self.folder)
        except Exception:  # whatever is wrong with it, the kernels are compiled afresh
            shutil.rmtree(self.folder)
        self._stored = self._contents()

    def store(self) -> None:
        if (contents := self._contents()) != self._stored:
            draft = self._file.with_name(f"{uuid.uuid4().hex}.zip")
            try:
                with ZipFile(draft, "w") as archive:
                    archive.comment = self._key
                    for file in contents:
                        archive.write(file, file.relative_to(self.folder))
                draft.replace(self._file)
            finally:
                draft.unlink(missing_ok=True)
            self._stored = contents

    def _contents(self) -> set[Path]:
        return set(self.folder.glob("*/*.nb[ci]"))


_archives: dict[Path, _Archive] = {}


def _cached(function: F, options: dict[str, Any]) -> F:
    source, config = Path(inspect.getfile(function)), cast(Any, numba.config)
    chosen = config.CACHE_DIR
    try:
        if source not in _archives:
            # The archive goes where Numba would put its cache.
            home = numba.njit(cache=True)(function).stats.cache_path
            _archives[source] = _Archive(source, Path(str(home)))
        config.CACHE_DIR = str(_archives[source].folder)
        return cast(F, numba.njit(cache=True, **options)(function))
    except (RuntimeError, OSError):  # with nowhere to write, each process compiles for itself
        return cast(F, numba.njit(**options)(function))
    finally:
        config.CACHE_DIR = chosen


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    with tempfile.TemporaryFile() as trial:
        trial.write(bytes(_ROOM))
    scratch = tempfile.TemporaryDirectory(prefix="gimmel-kernels-", ignore_cleanup_errors=True)
    atexit.register(scratch.cleanup)
    atexit.register(keep_kernels)
    return scratch


def _with_imports(source: Path, found: set[Path]) -> set[Path]:
    """The file and all of Gimmel's that it imports, however indirectly: any may hold a constant it uses."""
    found.add(source)
    for file in _imports(source):
        if file not in found:
            _with_imports(file, found)
    return found


@cache
def _imports(source: Path) -> list[Path]:
    names = []
    for package, listed in _IMPORT.findall(_text(source)):
        names += [package, *(f"{package}.{name}".lstrip(".") for name in re.findall(r"[\w.]+", listed))]
    ours = (sys.modules.get(name) for name in names if name.partition(".")[0] in _PACKAGES)
    return [Path(inspect.getfile(module)) for module in ours if module]


@cache
def _text(source: Path) -> str:
    return source.read_text("utf-8")
