"""Workers in copies of this process. Threads would wait for each other's Python at every step."""

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from multiprocessing.connection import Connection
from queue import LifoQueue
from typing import Any

from backtest.base.user_code import any_loaded
from backtest.runner.workers import Progress, Result, Task, Threads
from results.processes import forked

_REPORT_EVERY = 0.2
"""Seconds."""


class Processes(Threads):
    """One thread works here, and each other hands its tasks to a copy. Copies share what is
    already solved.
    """

    def stream(
        self, task: Task[Result], shared: Any, items: Iterable[Any], progress: Progress | None = None
    ) -> Iterator[Result]:
        if any_loaded():
            # A user's code may rely on threads that a copy lacks.
            yield from super().stream(task, shared, items, progress)
            return
        free: LifoQueue[Connection | None] = LifoQueue()

        def run(shared: Any, item: Any, advance: Progress) -> Result:
            copy = free.get()
            try:
                if copy:
                    with suppress(EOFError, OSError):
                        return _ask(copy, item, advance)
                return task(shared, item, advance)
            finally:
                free.put(copy)

        items = list(items)
        with ExitStack() as copies:
            for _ in range(min(self.count, len(items)) - 1):
                free.put(copies.enter_context(forked(partial(_serve, task, shared))))
            # The first task is done here, as it has the most rows to hand back.
            free.put(None)
            yield from super().stream(run, shared, items, progress)


def _ask(copy: Connection, item: Any, advance: Progress) -> Any:
    copy.send(item)
    while True:
        done, *result = copy.recv()
        advance(done)
        if result:
            return result[0]


def _serve(task: Task[Any], shared: Any, parent: Connection) -> None:
    unreported, due = 0, 0.0

    def advance(done: int) -> None:
        nonlocal unreported, due
        unreported += done
        if time.monotonic() > due:
            parent.send((unreported,))
            unreported, due = 0, time.monotonic() + _REPORT_EVERY

    while True:
        result = task(shared, parent.recv(), advance)
        parent.send((unreported, result))
        unreported = 0
