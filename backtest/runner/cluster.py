"""Workers on a Dask cluster. They need Gimmel installed, and none of the user's files."""

import io
import logging
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.utils import silence_logging_cmgr

from backtest.base.processes import Packer
from backtest.base.workers import Progress, R, Work, Workers
from backtest.runner.provenance import versions
from market_data.base.compiled import keep_kernels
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
        super().__init__(count)
        self._we_connected = not isinstance(scheduler, Client)
        self._client = scheduler if isinstance(scheduler, Client) else _connect(scheduler)
        self._futures: set[Future] = set()
        with self._explained():
            self.count = count or max(1, sum(self._client.nthreads().values()))
        threading.Thread(target=self._watch, name="gimmel-watch", daemon=True).start()

    def _send(
        self, work: Work[R], shared: Any, left: dict[int, Any], progress: Progress, seconds: float
    ) -> Iterator[tuple[int, R]]:
        """Sends all the work, however short."""
        with self._explained():
            self._check_workers()
            # Submitted, not scattered: the scheduler then keeps a copy that outlives any worker.
            kept = self._submit(_keep, _Payload.of(shared))
            for number, future in self._finishing(
                lambda _, item: self._submit(_do_task, kept, _Payload.of((work, item))), left
            ):
                result, done = future.result()
                self._futures.discard(future)
                del left[number]
                progress(done)
                yield number, result
            self._futures.discard(kept)

    def _release(self) -> None:
        if self._we_connected:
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

    def _check_workers(self) -> None:
        # Dask answers this itself. Code that is sent to another Python would crash it.
        installed: Any = self._client.get_versions()
        for worker, software in installed["workers"].items():
            _check_python(f"The worker at {worker}", software["host"]["python"], versions()["python"])
        # A lambda travels as code, so it runs on a worker that cannot import this module.
        found = self._client.run(lambda: bool(__import__("importlib.util").util.find_spec("market_data")))
        for worker in (address for address, has_it in found.items() if not has_it):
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


class _Payload:
    """A pickled object, with the user's own code inside it, that each worker process unpacks once."""

    def __init__(self, data: bytes, sender: dict[str, str]) -> None:
        self._data, self._sender = data, sender

    @classmethod
    def of(cls, content: Any) -> "_Payload":
        data = io.BytesIO()
        try:
            Packer(data).dump(content)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"Your code cannot be sent to the workers: {error}. "
                "Open files, locks and connections inside its methods, and do not keep them."
            ) from error
        return cls(data.getvalue(), versions())

    @cached_property
    def content(self) -> Any:
        # A worker may have joined since the cluster was checked.
        _check_python("A worker", versions()["python"], self._sender["python"])
        for name, version in versions().items():
            if name != "python" and version != self._sender.get(name):
                raise InputError(
                    f"A worker has {name} {version} and this machine has {self._sender.get(name)}, so their "
                    "figures could differ. Install the same versions everywhere."
                )
        try:
            return pickle.loads(self._data)
        except ImportError as error:
            raise InputError(f"A worker lacks a package ({error}). Install it on every worker.") from error

    def __reduce__(self) -> tuple[Any, ...]:
        return _Payload, (self._data, self._sender)


def _check_python(worker: str, theirs: str, ours: str) -> None:
    theirs, ours = (".".join(version.split(".")[:2]) for version in (theirs, ours))
    if theirs != ours:
        raise InputError(
            f"{worker} has Python {theirs} and this machine has {ours}, so it cannot run code from here. "
            f"Start every worker with Python {ours}."
        )


def _keep(payload: _Payload) -> _Payload:
    return payload


def _do_task(shared: _Payload, task: _Payload) -> tuple[Any, int]:
    work, item = task.content
    done: list[int] = []
    result = work(shared.content, item, done.append)
    keep_kernels()
    return result, sum(done)
