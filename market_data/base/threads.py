"""This machine's cores, and the threads that linear algebra may use."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
