"""Drawing on several cores. Matplotlib holds the interpreter's lock, so threads would not help."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from multiprocessing.connection import Connection

from results.processes import CAN_FORK, forked

Drawings = Sequence[Callable[[], str]]

_LEAST_EACH, _MOST_PROCESSES = 4, 4


def drawn(drawings: Drawings) -> list[str]:
    """What each gives. Copies of this process take a share, and this one draws what they fail to."""
    cores = len(os.sched_getaffinity(0)) if CAN_FORK else 1
    count = max(min(cores, len(drawings) // _LEAST_EACH, _MOST_PROCESSES), 1)
    images = [""] * len(drawings)
    with ExitStack() as stack:
        copies = [stack.enter_context(forked(partial(_send, drawings[n::count]))) for n in range(1, count)]
        start = time.monotonic()
        images[::count] = [draw() for draw in drawings[::count]]
        # A copy waits for ever on any lock that another thread held when it was made.
        patience = 1 + 2 * (time.monotonic() - start)
        for first, copy in enumerate(copies, 1):
            images[first::count] = _received(copy, patience) or [draw() for draw in drawings[first::count]]
    return images


def _send(drawings: Drawings, parent: Connection) -> None:
    parent.send([draw() for draw in drawings])


def _received(copy: Connection, seconds: float) -> list[str] | None:
    with suppress(EOFError, OSError):
        return list(copy.recv()) if copy.poll(seconds) else None
    return None
