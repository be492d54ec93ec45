"""Settings of the whole process, which only the installed command may choose. They change no figure."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from market_data.base.threads import OWN_PROCESS

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3
"""The GNU C library's numbers for these options of `mallopt`."""


@contextmanager
def tuned() -> Iterator[None]:
    # Importing makes many lasting objects and no garbage; searching them costs a tenth of a run's time.
    gc.set_threshold(200_000)
    OWN_PROCESS.set()
    # The matrices are small, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if sys.platform == "linux":
        # Arrays would be handed back to the system at every step, and their pages cleared again at the next.
        with suppress(AttributeError, OSError):
            for option, megabytes in ((_TRIM_THRESHOLD, 64), (_TOP_PAD, 16), (_MMAP_THRESHOLD, 16)):
                ctypes.CDLL(None).mallopt(option, megabytes << 20)
    try:
        yield
    finally:
        gc.freeze()
