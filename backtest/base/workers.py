"""The one way to work side by side: on threads if the work is short, and in processes if it is long."""

import logging
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from itertools import islice
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import Any, Self, TypeVar

from backtest.base.processes import Processes
from backtest.base.progress import count_solve, counting
from market_data.base.errors import InputError
from market_data.base.threads import cores, single_threaded_blas

T = TypeVar("T")
R = TypeVar("R")

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""`in_parallel`, or the `map` of some workers."""
Progress = Callable[[int], None]
"""Told how much more work is done. It raises when the work should stop."""
Work = Callable[[Any, Any, Progress], R]
"""work(shared, item, progress)"""

MAX_WORKERS = 1024
LONG_SECONDS = 8.0
"""On one core. Processes take a second or two to start, which less work than this does not win back."""
BRIEF_SECONDS = 1.0
"""Less work than this is not worth sending, even to processes that have started."""
SOLVE_SECONDS = 0.2
"""A rough time for one cohort's grid."""

_MOST_PROCESSES = 60 if sys.platform == "win32" else MAX_WORKERS
_current: ContextVar["Workers | None"] = ContextVar("workers", default=None)


def in_parallel(function: Callable[[T], R], items: Sequence[T], seconds: float = 0.0) -> list[R]:
    """function(item) for each item, in order.

    With an estimate of the `seconds` for one item, they go to the workers of the command that is running,
    and so perhaps to other processes. Otherwise they stay on threads of this one.
    """
    if seconds and (workers := _current.get()):
        return workers.map(function, items, seconds)
    with Workers() as threads:
        return threads.map(function, items, 0.0)


class Workers:
    """This machine's workers, for the length of a `with` block.

    Threads wait for each other's Python, so processes take over once the estimates of the work add up to
    `LONG_SECONDS`. If the processes fail for any reason, threads do the rest. An error in the work itself
    is thus raised here, with its own message and traceback. The progress bar counts all that they do.
    """

    def __init__(self, count: int | None = None) -> None:
        self.count = check_count("workers", count, MAX_WORKERS) or cores()
        self._seconds, self._threads_only = 0.0, False
        self._processes: Processes | None = None
        self._closed = threading.Event()

    def __enter__(self) -> Self:
        self._held = held = ExitStack()
        held.enter_context(single_threaded_blas())
        held.callback(_current.reset, _current.set(self))
        self._threads = ThreadPoolExecutor(self.count, thread_name_prefix="gimmel")
        held.callback(self._threads.shutdown, cancel_futures=True)
        held.callback(self._release)
        return self

    def __exit__(self, *failure: object) -> None:
        self._closed.set()
        self._held.close()

    def map(self, function: Callable[[T], R], items: Sequence[T], seconds: float = SOLVE_SECONDS) -> list[R]:
        """function(item) for each item, in order. `seconds` is an estimate for one item."""
        left = dict(enumerate(items))
        with counting(len(left), "solving", seconds * len(left), self.count) as advance:
            found = dict(self._send(_call, function, left, advance, seconds * len(left)))
            on_threads = self._threads.map(lambda item: _call(function, item, advance), left.values())
            found.update(zip(left, on_threads, strict=True))
        return [found[number] for number in range(len(found))]

    def stream(
        self, work: Work[R], shared: Any, items: Sequence[T], progress: Progress, seconds: float
    ) -> Iterator[tuple[T, R]]:
        """Each item with its result, as they finish. `seconds` is an estimate for all items together.

        `shared` travels to each worker once. Few results wait at a time, so memory stays flat.
        """

        def advance(done: int) -> None:
            if self._closed.is_set():
                raise CancelledError
            progress(done)

        left = dict(enumerate(items))
        for number, result in self._send(work, shared, left, progress, seconds):
            yield items[number], result
        for number, future in self._finishing(
            lambda _, item: self._threads.submit(work, shared, item, advance), left
        ):
            yield items[number], future.result()

    def _send(
        self, work: Work[R], shared: Any, left: dict[int, Any], progress: Progress, seconds: float
    ) -> Iterator[tuple[int, R]]:
        """Results from other processes, by number. The items that they do not finish stay in `left`."""
        count = min(self.count, len(left), _MOST_PROCESSES)
        self._seconds += seconds
        if self._threads_only or count < 2 or self._seconds < LONG_SECONDS or seconds <= BRIEF_SECONDS:
            return
        reported = [0] * len(left)

        def report() -> None:
            before, reported[:] = sum(reported), pool.progress()
            progress(sum(reported) - before)
            for _ in range(pool.new_solves()):
                count_solve()

        try:
            if not self._processes or self._processes.count < count:
                self._release()
                self._processes = Processes(count)
            pool = self._processes
            pool.share(shared, len(left))
            for number, future in self._finishing(lambda *task: pool.submit(work, *task), left, report):
                future.result()
                result = pool.result(number)
                del left[number]
                yield number, result
        except Exception as error:
            self._threads_only = True
            self._release()
            progress(-sum(reported[number] for number in left))
            if not isinstance(error, InputError):
                logging.getLogger(__name__).warning(_threads_take_over(error))

    def _finishing(
        self,
        submit: Callable[[int, Any], Any],
        items: dict[int, Any],
        tick: Callable[[], None] = lambda: None,
    ) -> Iterator[tuple[int, Any]]:
        """The futures that `submit` makes, as they finish, with one waiting behind each that runs."""
        unsent, finished = iter(list(items.items())), SimpleQueue[Any]()
        sent: dict[Any, int] = {}
        while True:
            for number, item in islice(unsent, 2 * self.count - len(sent)):
                sent[future := submit(number, item)] = number
                future.add_done_callback(finished.put)
            if not sent:
                return
            future = None
            with suppress(Empty):
                # On Windows, Ctrl-C does not interrupt a wait that has no end.
                future = finished.get(timeout=0.2)
            tick()
            if future is not None:
                yield sent.pop(future), future

    def _release(self) -> None:
        """Ends the work in other processes."""
        processes, self._processes = self._processes, None
        if processes:
            processes.close()


def check_count(name: str, count: object, most: int) -> int | None:
    """The count as a Python integer."""
    if count is None:
        return None
    if not (isinstance(count, Integral) and 1 <= int(count) <= most):
        raise InputError(f"{name} is {count!r}. Give a whole number from 1 to {most:,}, or leave it out.")
    return int(count)


def _call(function: Callable[[T], R], item: T, progress: Progress) -> R:
    result = function(item)
    progress(1)
    return result


def _threads_take_over(error: Exception) -> str:
    if isinstance(error, BrokenExecutor):
        cause = "a worker process ended, perhaps for want of memory (lower --workers or --chunk-size)"
    else:
        cause = f"worker processes cannot do this work ({type(error).__name__}: {error})"
    return f"Warning: {cause}. Threads carry on with it, which is slower and changes no figure."
