"""Objects that the processes of one machine share through files, with one copy of their arrays in memory."""

import mmap
import pickle
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

_ALIGNMENT = 64
_LEAST_MAPPED = 2**20
"""Bytes. A smaller file is read, because each mapped one stays open."""


def save(file: Path, content: object, pickler: Callable[..., pickle.Pickler] = pickle.Pickler) -> None:
    """Writes the pickle, then the data of its arrays, then where those start and stop."""
    arrays: list[pickle.PickleBuffer] = []
    spans = []
    draft = file.with_suffix(".draft")
    with draft.open("wb") as out:
        pickler(out, protocol=5, buffer_callback=arrays.append).dump(content)
        for array in arrays:
            out.write(bytes(-out.tell() % _ALIGNMENT))
            spans.append(slice(out.tell(), out.tell() + out.write(array.raw())))
        end = out.tell()
        out.write(pickle.dumps(spans) + end.to_bytes(8))
    draft.replace(file)


def load(file: Path, mapped: bool = False) -> Any:
    """Mapped arrays share their memory with other processes until they are written to.

    Windows cannot delete a mapped file, so only workers map: they end before the files are deleted.
    """
    size = file.stat().st_size
    with file.open("rb") as source:
        if mapped and size >= _LEAST_MAPPED:
            data = memoryview(mmap.mmap(source.fileno(), 0, access=mmap.ACCESS_COPY))
        else:
            source.readinto(data := memoryview(bytearray(size)))
    spans = pickle.loads(data[int.from_bytes(data[-8:]) :])
    return pickle.loads(data, buffers=[data[span] for span in spans])


class Solved(dict[int, T]):
    """Results by number, each solved once, by the thread or the worker process that first needs it."""

    def __init__(self, stem: Path | None = None) -> None:
        self._stem, self._in_worker = stem, stem is not None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Solved, (), None, None, iter(self.items())

    def share(self, folder: Path) -> tuple[Any, ...]:
        """As `__reduce__`, for workers that leave what they solve in `folder`."""
        self._stem = folder / uuid.uuid4().hex
        return Solved, (self._stem,), None, None, iter(self.items())

    def get_or_solve(self, number: int, solve: Callable[[], T]) -> T:
        if number not in self:
            with self._lock:
                if number not in self:
                    self[number] = self._from_workers(number, solve) if self._stem else solve()
        return self[number]

    def _from_workers(self, number: int, solve: Callable[[], T]) -> T:
        from filelock import FileLock

        file = Path(f"{self._stem}_{number}")
        if self._in_worker:
            with FileLock(file.with_suffix(".lock")):
                if not file.exists():
                    save(file, solve())
        with suppress(FileNotFoundError):
            return load(file, mapped=self._in_worker)
        return solve()
