"""The one way that hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken: reordered sums would let the chunk size change results.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: F) -> F:
    """A loop called from Python: cached on disk, and run without the interpreter's lock."""
    return cast(F, njit(cache=True, **_OPTIONS)(function))


def brief_kernel(function: F) -> F:
    """A loop of a few microseconds. It keeps the lock: winning that back from another thread takes longer."""
    options: dict[str, Any] = _OPTIONS | {"nogil": False}
    return cast(F, njit(cache=True, **options)(function))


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
