"""Where the work is done: this process's threads or copies, or a Dask cluster."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from backtest.base.copies import Progress, in_parallel, shared_out
from market_data.base.threads import single_threaded_blas

__all__ = ["Processes", "Progress", "Result", "Task", "Threads", "Workers"]

Result = TypeVar("Result")
Task = Callable[[Any, Any, Progress], Result]
"""function(shared, item, progress). For a cluster, it and its arguments must be picklable."""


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


class Processes(Threads):
    """Threads that hand their tasks to copies of this process, where it may be copied."""

    def map(self, function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
        return in_parallel(function, list(items), self.count)

    def stream(
        self, task: Task[Result], shared: Any, items: Iterable[Any], progress: Progress | None = None
    ) -> Iterator[Result]:
        listed = list(items)
        count = min(self.count, len(listed))
        with shared_out(lambda number, advance: task(shared, listed[number], advance), count) as run:
            yield from super().stream(lambda _, *own: run(*own), None, range(len(listed)), progress)


def _take(finished: SimpleQueue[Any]) -> Any:
    while True:
        try:
            # On Windows, Ctrl-C does not interrupt a wait that has no end.
            return finished.get(timeout=0.5)
        except Empty:
            continue
