"""Timing of functions and of whole processes."""

import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from backtest.study.bundled import bundled_study

GIMMEL = str(Path(sys.executable).with_name("gimmel"))


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    """After one call to warm up."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:])


def process(command: list[str], **environment: str) -> tuple[float, float]:
    """The seconds that a command takes, and its peak memory in MB with that of its workers."""
    with tempfile.TemporaryFile() as errors:
        start = time.perf_counter()
        child = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=errors, env=os.environ | environment
        )
        ended, sizes = threading.Event(), [0.0]

        def watch() -> None:
            while not ended.wait(0.5):
                with suppress(psutil.Error):
                    sizes.append(_together(child.pid))

        threading.Thread(target=watch, daemon=True).start()
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        ended.set()
        if status:
            errors.seek(0)
            sys.exit(f"{' '.join(command)} failed:\n{errors.read().decode()}")
    return seconds, max(usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), *sizes)


def _together(pid: int) -> float:
    """The MB of a process that has workers. On Linux, shared pages count once."""
    parent = psutil.Process(pid)
    workers = parent.children(recursive=True)
    sizes = [each.memory_full_info() for each in (parent, *workers) if workers]
    return sum(getattr(size, "pss", size.rss) for size in sizes) / 2**20


def gimmel_run(
    study: str,
    *options: str,
    emptied: Sequence[str] = ("GIMMEL_CACHE",),
    gimmel: str = GIMMEL,
    action: str = "run",
) -> tuple[float, float]:
    """A command on a bundled study, as a process of its own whose `emptied` caches start empty."""
    command = [gimmel, action, str(bundled_study(study)), *options]
    with tempfile.TemporaryDirectory() as folder:
        return process([*command, "--out", f"{folder}/run"], **{name: f"{folder}/{name}" for name in emptied})
