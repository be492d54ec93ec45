"""Where the work is done: threads of this process, or a Dask cluster."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from market_data.base.threads import single_threaded_blas

Result = TypeVar("Result")
Progress = Callable[[int], None]
"""Told how much more work is done. It raises when the work should stop."""
Task = Callable[[Any, Any, Progress], Result]
"""function(shared, item, progress). For a cluster, it and its arguments must be picklable."""

OWN_PROCESS = threading.Event()
"""Set by the installed command. A caller's own process is never copied to make workers."""


class Workers(ABC):
    """Runs tasks side by side. Get one from `with open_workers(...) as workers`."""

    count: int
    """How many tasks run at once."""

    @abstractmethod
    def map(self, function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
        """function(item) for each item, in order."""

    @abstractmethod
    def stream(
        self, task: Task[Result], shared: Any, items: Iterable[Any], progress: Progress | None = None
    ) -> Iterator[Result]:
        """task(shared, item, progress) for each item, in the order that they finish.

        `shared` travels to each worker once. Few results wait at a time, so memory stays flat.
        """

    @abstractmethod
    def close(self) -> None:
        """Stops whatever is still running."""

    def _as_finished(self, submit: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """The futures that `submit` makes, as they finish, with one waiting behind each that runs."""
        finished: SimpleQueue[Any] = SimpleQueue()
        waiting = 0
        for item in items:
            submit(item).add_done_callback(finished.put)
            waiting += 1
            while waiting >= 2 * self.count:
                yield _take(finished)
                waiting -= 1
        for _ in range(waiting):
            yield _take(finished)


class Threads(Workers):
    """Threads of this process; the kernels release the GIL."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="gimmel")
        self._closed = threading.Event()
        self._held = ExitStack()
        self._held.enter_context(single_threaded_blas())

    def map(self, function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
        return list(self._pool.map(function, items))

    def stream(
        self, task: Task[Result], shared: Any, items: Iterable[Any], progress: Progress | None = None
    ) -> Iterator[Result]:
        def advance(done: int) -> None:
            if self._closed.is_set():
                raise CancelledError
            if progress:
                progress(done)

        for future in self._as_finished(lambda item: self._pool.submit(task, shared, item, advance), items):
            yield future.result()

    def close(self) -> None:
        self._closed.set()
        with self._held:
            self._pool.shutdown(cancel_futures=True)


def _take(finished: SimpleQueue[Any]) -> Any:
    while True:
        try:
            # On Windows, Ctrl-C does not interrupt a wait that has no end.
            return finished.get(timeout=0.5)
        except Empty:
            continue
