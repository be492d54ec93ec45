"""Workers on a Dask cluster. They need Gimmel installed, and none of the user's files."""

import logging
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.utils import silence_logging_cmgr

from backtest.runner.payload import Payload
from backtest.runner.workers import Progress, Result, Task, Workers
from market_data.base.errors import InputError

PATIENCE = 20
"""Seconds to wait for a scheduler to answer, and then for its first worker."""
WATCH = 2.0
"""Seconds between counts of the workers."""
_NO_WORKERS = (
    "Warning: the Dask cluster has no workers left, and the run is waiting. Start one, or stop the run and "
    "repeat it later with --resume."
)


class Cluster(Workers):
    """Results come back to this process, which alone writes. Dask repeats the tasks of a lost worker."""

    def __init__(self, scheduler: str | Client, count: int | None) -> None:
        self._own_client = not isinstance(scheduler, Client)
        self._client = scheduler if isinstance(scheduler, Client) else _connect(scheduler)
        self._futures: set[Future] = set()
        with self._explained():
            self.count = count or max(1, sum(self._client.nthreads().values()))
        self._closed = threading.Event()
        threading.Thread(target=self._watch, name="gimmel-watch", daemon=True).start()

    def map(self, function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
        with self._explained():
            self._check_workers()
            futures = [self._submit(_call, Payload.of((function, item))) for item in items]
            return [self._result(future) for future in futures]

    def stream(
        self, task: Task[Result], shared: Any, items: Iterable[Any], progress: Progress | None = None
    ) -> Iterator[Result]:
        with self._explained():
            self._check_workers()
            # Submitted, not scattered: the scheduler then keeps a copy that outlives any worker.
            payload = self._submit(_keep, Payload.of((task, shared)))
            for future in self._as_finished(lambda item: self._submit(_run_task, payload, item), items):
                result, done = self._result(future)
                if progress:
                    progress(done)
                yield result
            self._futures.discard(payload)

    def close(self) -> None:
        self._closed.set()
        if self._own_client:
            # Closing a lost connection logs tracebacks that add nothing to our message.
            with silence_logging_cmgr(logging.CRITICAL):
                self._client.close()
        elif self._client.status == "running":
            self._client.cancel(list(self._futures))
        self._futures.clear()

    def _watch(self) -> None:
        """Dask waits in silence when it has no workers, which looks like a slow run."""
        idle = False
        with suppress(Exception):  # a lost scheduler is reported by the work that it cuts off
            while not self._closed.wait(WATCH):
                was_idle, idle = idle, not self._client.nthreads()
                if idle != was_idle:
                    logging.getLogger(__name__).warning(_NO_WORKERS if idle else "A worker has joined.")

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._client.submit(function, *arguments, pure=False)
        self._futures.add(future)
        return future

    def _result(self, future: Future) -> Any:
        result = future.result()
        self._futures.discard(future)
        return result

    def _check_workers(self) -> None:
        # A lambda travels as code, so it runs on a worker that cannot import this module.
        found = self._client.run(lambda: bool(__import__("importlib.util").util.find_spec("market_data")))
        for worker in (address for address, installed in found.items() if not installed):
            raise InputError(f"The worker at {worker} lacks Gimmel. Install the same wheel on every worker.")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker as error:
            raise InputError(
                "One task ended every worker that tried it, most likely for want of memory. "
                "Give the workers more, or lower --chunk-size."
            ) from error
        except (CancelledError, OSError) as error:
            raise InputError(
                f"The work on the Dask cluster was cut off ({getattr(error, 'reason', error)}). "
                "Check that the scheduler is running."
            ) from error


def _connect(address: str) -> Client:
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"scheduler is {address!r}. Give an address such as tcp://host:8786, or a Client.")
    try:
        client = Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). "
            "Check the address, or leave it out to run here."
        ) from error
    try:
        client.wait_for_workers(1, timeout=PATIENCE)
    except TimeoutError as error:
        client.close()
        raise InputError(
            f"The scheduler at {address} has no workers. Start one with `dask worker {address}`."
        ) from error
    return client


def _keep(payload: Payload) -> Payload:
    return payload


def _call(payload: Payload) -> Any:
    function, item = payload.content
    return function(item)


def _run_task(payload: Payload, item: Any) -> tuple[Any, int]:
    task, shared = payload.content
    done: list[int] = []
    return task(shared, item, done.append), sum(done)
