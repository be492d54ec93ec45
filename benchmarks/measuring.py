"""Timing of functions and of whole processes."""

import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from backtest.base.progress import memory_in_use
from backtest.study.bundled import bundled_study

GIMMEL = str(Path(sys.executable).with_name("gimmel"))
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Measured(NamedTuple):
    seconds: float
    megabytes: float = 0.0
    printed: str = ""


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    """After one call to warm up."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:])


def process(command: list[str], **environment: str) -> Measured:
    """A command with its default settings. Its peak memory includes that of its workers."""
    # Another installation must not import this one's code.
    dropped = _THREAD_LIMITS if command[0] == GIMMEL else (*_THREAD_LIMITS, "PYTHONPATH")
    inherited = {name: value for name, value in os.environ.items() if name not in dropped}
    with tempfile.TemporaryFile("w+") as printed, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        child = subprocess.Popen(command, stdout=printed, stderr=errors, env=inherited | environment)
        ended, sizes = threading.Event(), [0.0]

        def watch() -> None:
            while not ended.wait(0.5):
                with suppress(psutil.Error):
                    if psutil.Process(child.pid).children():
                        sizes.append(memory_in_use(child.pid))

        threading.Thread(target=watch, daemon=True).start()
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        ended.set()
        printed.seek(0)
        errors.seek(0)
        if status:
            sys.exit(f"{' '.join(command)} failed:\n{errors.read()}")
        alone = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Measured(seconds, max(alone, *sizes) / 1e6, printed.read())


def gimmel_run(study: str, *options: str) -> Measured:
    """A run of a bundled study, with no cached surfaces."""
    with tempfile.TemporaryDirectory() as folder:
        command = [GIMMEL, "run", str(bundled_study(study)), *options, "--out", f"{folder}/run"]
        return process(command, GIMMEL_CACHE=f"{folder}/surfaces")
