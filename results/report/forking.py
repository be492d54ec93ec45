"""Drawing on several cores. Matplotlib holds the interpreter's lock, so threads would not help."""

import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection

_LEAST_EACH, _MOST_PROCESSES = 4, 4


def drawn(drawings: Sequence[Callable[[], str]]) -> list[str]:
    """What each gives. On Linux, copies of this process take a share; this one draws what they fail to."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1
    count = max(min(cores, len(drawings) // _LEAST_EACH, _MOST_PROCESSES), 1)
    images = [""] * len(drawings)
    with ExitStack() as children:
        pipes = {first: _started(drawings[first::count], children) for first in range(1, count)}
        start = time.monotonic()
        images[::count] = [draw() for draw in drawings[::count]]
        # A copy waits for ever on any lock that another thread held when it was made.
        patience = 1 + 2 * (time.monotonic() - start)
        for first, pipe in pipes.items():
            images[first::count] = _received(pipe, patience) or [draw() for draw in drawings[first::count]]
    return images


def _started(drawings: Sequence[Callable[[], str]], children: ExitStack) -> Connection:
    reader, writer = Pipe(duplex=False)
    children.enter_context(reader)
    with writer, suppress(OSError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork")
        if not (child := os.fork()):
            try:
                writer.send([draw() for draw in drawings])
            finally:
                os._exit(0)
        children.callback(_stop, child)
    return reader


def _received(pipe: Connection, seconds: float) -> list[str] | None:
    with suppress(EOFError, OSError):
        return list(pipe.recv()) if pipe.poll(seconds) else None
    return None


def _stop(child: int) -> None:
    with suppress(OSError):
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
