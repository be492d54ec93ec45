"""Worker processes on this machine, from loky. Work and results travel as files in a temporary folder."""

import ctypes
import gc
import os
import shutil
import signal
import site
import sys
import sysconfig
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, BinaryIO

import cloudpickle

from backtest.base.progress import solve_listeners
from market_data.base.sharing import Solved, load, save

PACKAGES = ("backtest", "market_data", "results", "strategies")

_ONE_THREAD = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "POLARS_MAX_THREADS")
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3
"""The GNU C library's numbers for these options of `mallopt`."""
_OPEN_FILES = 10_240
"""Each mapped file stays open, and systems allow as few as 256 unless asked. This is macOS's limit."""


class Packer(cloudpickle.Pickler):
    """Sends the code itself, and not just its name, for modules that are not installed.

    With a `folder`, the workers share there what they solve later.
    """

    def __init__(self, file: BinaryIO, folder: Path | None = None, **options: Any) -> None:
        super().__init__(file, **options)
        self._folder = folder
        self._by_value: list[ModuleType] = []
        self._installed = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]

    def dump(self, obj: Any) -> None:
        try:
            super().dump(obj)
        finally:
            for module in self._by_value:
                cloudpickle.unregister_pickle_by_value(module)

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, Solved) and self._folder:
            return obj.share(self._folder)
        module = sys.modules.get(obj.__module__) if isinstance(obj, type | FunctionType) else obj
        if isinstance(module, ModuleType) and self._is_the_users(module):
            cloudpickle.register_pickle_by_value(module)
            self._by_value.append(module)
        return super().reducer_override(obj)

    def _is_the_users(self, module: ModuleType) -> bool:
        file = Path(getattr(module, "__file__", None) or "")
        return (
            file.suffix == ".py"
            and module.__name__.partition(".")[0] not in PACKAGES
            and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
            and not any(file.is_relative_to(folder) for folder in self._installed)
        )


class Processes:
    """`share` what the tasks have in common, `submit` each, and take each one's `result`."""

    def __init__(self, count: int) -> None:
        from loky import ProcessPoolExecutor

        from market_data.base.compiled import keep_kernels

        keep_kernels()
        self.count = count
        self._scratch = tempfile.TemporaryDirectory(prefix="gimmel-", ignore_cleanup_errors=True)
        self._root = self._folder = Path(self._scratch.name)
        self._shared: object = self
        self._solves = 0
        (self._root / "solves").touch()
        environment = dict.fromkeys(_ONE_THREAD, "1") | {
            "TMPDIR": str(self._root),
            # loky would take the mapped surfaces for a leak, and restart the worker.
            "LOKY_MAX_MEMORY_LEAK_SIZE": str(2**60),
        }
        self._pool = ProcessPoolExecutor(
            count, initializer=_start_worker, initargs=(os.getpid(), self._root), env=environment
        )

    def share(self, shared: object, tasks: int) -> None:
        """An object that the last tasks shared too is not sent again."""
        if shared is not self._shared:
            for earlier in self._root.glob("work-*"):
                # On Windows, what a worker still maps goes at a later try.
                shutil.rmtree(earlier, ignore_errors=True)
            self._shared, self._folder = shared, Path(tempfile.mkdtemp(prefix="work-", dir=self._root))
            save(self._folder / "shared", shared, partial(Packer, folder=self._folder))
        (self._folder / "progress").write_bytes(bytes(8 * tasks))

    def submit(self, work: Callable[..., Any], number: int, item: object) -> Future[None]:
        save(self._folder / f"task-{number}", (work, item), Packer)
        return self._pool.submit(_do_task, self._folder, number)

    def progress(self) -> list[int]:
        """How much of each task is done."""
        return memoryview((self._folder / "progress").read_bytes()).cast("q").tolist()

    def new_solves(self) -> int:
        """The grids that the workers have solved since this was last asked."""
        before, self._solves = self._solves, (self._root / "solves").stat().st_size
        return self._solves - before

    def result(self, number: int) -> Any:
        result = load(file := self._folder / f"result-{number}")
        file.unlink()
        return result

    def close(self) -> None:
        with self._scratch:
            self._pool.shutdown(kill_workers=True)


def tune_process() -> None:
    """Settings for a process that is Gimmel's alone: the command's or a worker's. They change no figure."""
    # Importing makes many lasting objects and no garbage; searching them costs a tenth of a run's time.
    gc.set_threshold(200_000)
    # The matrices are small, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if sys.platform == "linux":
        # Without this, the memory of arrays is returned to the system and cleared again at every step.
        with suppress(AttributeError, OSError):
            for option, megabytes in ((_TRIM_THRESHOLD, 64), (_TOP_PAD, 16), (_MMAP_THRESHOLD, 16)):
                ctypes.CDLL(None).mallopt(option, megabytes << 20)


def _start_worker(parent: int, scratch: Path) -> None:
    # Ctrl-C reaches the parent too, which ends the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent, scratch), daemon=True).start()
    solve_listeners.append(partial(_add_byte, scratch / "solves"))
    tune_process()
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(_OPEN_FILES, hard)), hard))


def _add_byte(file: Path) -> None:
    with suppress(OSError), file.open("ab") as counts:
        counts.write(b".")


def _end_with(parent: int, scratch: Path) -> None:
    """A parent that is killed can neither end its workers nor delete their files."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        psutil.Process(parent).wait()
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


@lru_cache(maxsize=1)
def _shared_in(folder: Path) -> Any:
    return load(folder / "shared", mapped=True)


def _do_task(folder: Path, number: int) -> None:
    from market_data.base.compiled import keep_kernels
    from market_data.base.threads import single_threaded_blas

    work, item = load(task := folder / f"task-{number}")
    task.unlink()
    total = 0
    with (folder / "progress").open("r+b", buffering=0) as counts, single_threaded_blas():

        def progress(done: int) -> None:
            nonlocal total
            total += int(done)
            counts.seek(8 * number)
            counts.write(total.to_bytes(8, sys.byteorder))

        save(folder / f"result-{number}", work(_shared_in(folder), item, progress), Packer)
    keep_kernels()
