"""Tasks shared with copies of this process, where threads would wait for each other's Python.

A task's result must be picklable, and the task must not use Polars.
"""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection
from queue import LifoQueue
from typing import Any, TypeVar

from backtest.base.user_code import any_loaded
from market_data.base.threads import OWN_PROCESS, cores, in_threads
from results.processes import CAN_FORK, forked

T = TypeVar("T")
R = TypeVar("R")

Progress = Callable[[int], None]
"""Told how much more work is done. It raises when the work should stop."""
Numbered = Callable[[int, Progress], R]
"""Does the task of this number."""

MANY = 12
"""Fewer solves than this are large ones, which threads share well."""
_REPORT_EVERY = 0.2
"""Seconds."""


def in_parallel(function: Callable[[T], R], items: Sequence[T], count: int | None = None) -> list[R]:
    """As `in_threads`, but many items go to copies."""
    count = count or cores()
    with shared_out(lambda number, _: function(items[number]), count if len(items) >= MANY else 1) as run:
        return in_threads(lambda number: run(number, lambda done: None), range(len(items)), count)


@contextmanager
def shared_out(task: Numbered[R], count: int) -> Iterator[Numbered[R]]:
    """The task, for up to `count` threads: one does it here, and each other waits for a copy."""
    in_main = threading.current_thread() is threading.main_thread()
    # A user's code may rely on threads that a copy lacks.
    if count < 2 or not (CAN_FORK and OWN_PROCESS.is_set() and in_main) or any_loaded():
        yield task
        return
    free: LifoQueue[Connection | None] = LifoQueue()

    def run(number: int, progress: Progress) -> Any:
        copy = free.get()
        try:
            if copy:
                with suppress(EOFError, OSError):
                    return _ask(copy, number, progress)
            return task(number, progress)
        finally:
            free.put(copy)

    with ExitStack() as copies:
        for _ in range(count - 1):
            free.put(copies.enter_context(forked(partial(_serve, task))))
        # The first task is done here, as a run's has the most rows to hand back.
        free.put(None)
        yield run


def _ask(copy: Connection, number: int, progress: Progress) -> Any:
    copy.send(number)
    while True:
        done, *result = copy.recv()
        progress(done)
        if result:
            return result[0]


def _serve(task: Numbered[Any], parent: Connection) -> None:
    unreported, due = 0, 0.0

    def progress(done: int) -> None:
        nonlocal unreported, due
        unreported += done
        if time.monotonic() > due:
            parent.send((unreported,))
            unreported, due = 0, time.monotonic() + _REPORT_EVERY

    while True:
        result = task(parent.recv(), progress)
        parent.send((unreported, result))
        unreported = 0
