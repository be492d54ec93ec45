"""Copies of this process, for work that holds the interpreter's lock. Only Linux makes them safely."""

import ctypes
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

CAN_FORK = sys.platform == "linux"
_ON_DEATH_OF_PARENT = 1
"""The number of this option of `prctl`."""


@contextmanager
def forked(work: "Callable[[Connection], object]") -> "Iterator[Connection]":
    """A connection to a copy that does `work` with the other end, and lasts no longer than the block.

    Whatever goes wrong there only closes the connection, so the caller does the work again and sees the
    error itself. The copy lacks this process's threads, and so must not use Polars.
    """
    from multiprocessing import Pipe

    ours, theirs = Pipe()
    child = None
    with theirs, suppress(OSError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork")
        if not (child := os.fork()):
            try:
                ours.close()
                # Otherwise it could outlive a killed command, and keep the lock on its folder.
                ctypes.CDLL(None).prctl(_ON_DEATH_OF_PARENT, signal.SIGKILL)
                work(theirs)
            finally:
                os._exit(0)
    with ours:
        try:
            yield ours
        finally:
            if child:
                with suppress(OSError):
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)
