"""Work spread over this machine's cores."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")
R = TypeVar("R")

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Applies a function to each item, in parallel, and gives the results in the items' order."""
OWN_PROCESS = threading.Event()
"""Set by the installed command. A caller's own process is never copied to make workers."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[T], R], items: Sequence[T], count: int | None = None) -> list[R]:
    """The default `Mapper`."""
    with single_threaded_blas():
        pool = ThreadPoolExecutor(count or cores())
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)


_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The grid's matrices are too small to gain from BLAS threads, whose number could also change bits.

    The limit belongs to the process, so the first to enter sets it and the last to leave lifts it.
    threadpoolctl lets only one thread do both, so enter before starting threads that enter too.
    """
    import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be limited)

    with _lock:
        _limits.append(None if _limits else threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.__exit__(None, None, None)
