"""The one way that hot loops are compiled."""

import os
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from numba import njit
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken: reordered sums would let the chunk size change results.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_PROCESS = os.getpid()


def kernel(function: F) -> F:
    """A loop called from Python: cached on disk, and run without the interpreter's lock."""
    return _cached(function, _OPTIONS)


def brief_kernel(function: F) -> F:
    """A loop of a few microseconds. It keeps the lock: winning that back from another thread takes longer."""
    return _cached(function, _OPTIONS | {"nogil": False})


def inlined(function: F) -> F:
    """A piece of a kernel. Keep it in the kernel's file: Numba's cache watches only that one."""
    options: dict[str, Any] = _OPTIONS | {
        "forceinline": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    # It makes no arrays, so it can do without reference counts, which are slow inside a loop.
    options["_nrt"] = False
    return cast(F, njit(**options)(function))


def _cached(function: F, options: dict[str, Any]) -> F:
    compiled = njit(**options)(function)
    # With nowhere to write, Numba raises this; each process then compiles for itself.
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return cast(F, compiled)


class _WithChecksum(CompileResultCacheImpl):
    """Numba would run damaged machine code as it finds it."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"checked-{super().get_filename_base(fullname, abiflags)}"

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        data = dumps(super().reduce(compiled))
        return zlib.crc32(data), data

    def rebuild(self, target_context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, data = payload
        if zlib.crc32(data) != checksum:
            raise ValueError("the checksum has changed")
        return super().rebuild(target_context, pickle.loads(data))


class _Cache(FunctionCache):
    """Whatever is wrong with the cache, the loop is compiled afresh."""

    _impl_class = _WithChecksum

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        with suppress(OSError):
            self.flush()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        # Copies of a process compile the same loops at the same time, and would mix up the cache's index.
        if os.getpid() == _PROCESS:
            with suppress(Exception):
                super().save_overload(sig, data)
