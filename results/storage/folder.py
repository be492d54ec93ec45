"""A folder of files, on this machine or at any address that fsspec reaches."""

import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from results.errors import ResultsError

Location = str | os.PathLike[str]

UNFINISHED = ".gimmel-writing-"
"""How the name of a file starts until all of it is written."""

WAITS = (0.1, 0.2, 0.4, 0.8, 1.5)
"""Seconds between tries at a file that another program holds."""


class Folder:
    """A local folder. Names are relative to it, with forward slashes."""

    def __init__(self, location: str) -> None:
        self.location = location
        self.root = Path(location).expanduser().absolute()

    def is_file(self) -> bool:
        return self.root.is_file()

    def exists(self, name: str) -> bool:
        return (self.root / name).exists()

    def names(self, inside: str = "") -> list[str]:
        """What the folder, or its subfolder `inside`, holds directly."""
        folder = self.root / inside
        return sorted(os.listdir(folder)) if folder.is_dir() else []

    def read(self, name: str) -> bytes:
        return (self.root / name).read_bytes()

    def fetch(self, name: str) -> Path:
        """The file's path on this machine."""
        return self.root / name

    def write(self, name: str, data: bytes | str) -> None:
        with self.writing(name) as draft:
            draft.write_bytes(data.encode() if isinstance(data, str) else data)

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """A local path to write to. The file gets its name only once it is whole."""
        draft = self._draft()
        try:
            yield draft
            self._publish(draft, name)
        finally:
            draft.unlink(missing_ok=True)

    def delete(self, name: str) -> None:
        """Deletes a file, and its subfolder if that leaves it empty."""
        self._retry(name, lambda file: file.unlink(missing_ok=True))
        if "/" in name:
            with suppress(OSError):
                (self.root / name).parent.rmdir()

    def _draft(self) -> Path:
        return self.root / f"{UNFINISHED}{uuid.uuid4().hex}"

    def _publish(self, draft: Path, name: str) -> None:
        (self.root / name).parent.mkdir(exist_ok=True)
        self._retry(name, draft.replace)

    def _retry(self, name: str, change: Callable[[Path], object]) -> None:
        """Windows cannot change an open file, and its virus scanners open each new file for a moment."""
        for wait in (0, *WAITS):
            time.sleep(wait)
            with suppress(PermissionError):
                change(self.root / name)
                return
        raise ResultsError(
            f"{self.root / name} is open in another program, or is read-only. Close it or allow writing, "
            "and try again."
        )


class RemoteFolder(Folder):
    """A folder behind fsspec. Polars reads and writes local copies, so no table need fit in memory."""

    def __init__(self, location: str) -> None:
        import fsspec

        try:
            self.files, path = fsspec.url_to_fs(location, skip_instance_cache=True, use_listings_cache=False)
            self.files.exists(path)
        except Exception as error:  # Each store raises its own kinds, such as for missing credentials.
            raise ResultsError(
                f"{location} cannot be reached: {error}. Check the address, your credentials, and that "
                "fsspec's package for its protocol is installed."
            ) from error
        self.location, self.path = location, path.rstrip("/")
        self.root = temporary_folder()

    def is_file(self) -> bool:
        return self._kind(self.path) == "file"

    def exists(self, name: str) -> bool:
        return self._kind(f"{self.path}/{name}") is not None

    def names(self, inside: str = "") -> list[str]:
        folder, found = f"{self.path}/{inside}".rstrip("/"), []
        with suppress(FileNotFoundError), _as_system_errors():
            found = self.files.ls(folder, detail=False)
        return sorted(path.rstrip("/").rpartition("/")[2] for path in found if path.rstrip("/") != folder)

    def read(self, name: str) -> bytes:
        with _as_system_errors():
            return bytes(self.files.cat_file(f"{self.path}/{name}"))

    def fetch(self, name: str) -> Path:
        if not (self.root / name).exists():
            draft = self._draft()
            with (
                _as_system_errors(),
                self.files.open(f"{self.path}/{name}", "rb") as source,
                draft.open("wb") as copy,
            ):
                shutil.copyfileobj(source, copy)
            super()._publish(draft, name)
        return self.root / name

    def delete(self, name: str) -> None:
        super().delete(name)
        with suppress(FileNotFoundError), _as_system_errors():
            self.files.rm_file(f"{self.path}/{name}")

    def _publish(self, draft: Path, name: str) -> None:
        target = f"{self.path}/{name}"
        try:
            with _as_system_errors():
                # Stores with buckets need no folders, and making one would create a mistyped bucket.
                if not hasattr(self.files, "split_path"):
                    self.files.makedirs(target.rpartition("/")[0], exist_ok=True)
                self.files.put_file(str(draft), target)
        except FileNotFoundError as error:
            raise ResultsError(
                f'Cannot write to {self.location}: there is no "{self.path.partition("/")[0]}". Check the '
                "bucket's name, or create it first."
            ) from error
        super().delete(name)

    def _kind(self, path: str) -> str | None:
        """Unlike fsspec's `exists`, this does not take an outage for a missing file."""
        with suppress(FileNotFoundError), _as_system_errors():
            return str(self.files.info(path)["type"])
        return None


@contextmanager
def _as_system_errors() -> Iterator[None]:
    """Turns whatever a store raises for a lost connection into a ConnectionError."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        raise ConnectionError(str(error)) from error


def open_folder(location: Location) -> Folder:
    """The folder at a path or URL. Only a URL imports fsspec, which is slow to load."""
    text = os.fspath(location).removeprefix("file://")
    return RemoteFolder(text) if "://" in text else Folder(text)


def save(files: dict[str, bytes], overwrite: bool) -> None:
    """Writes files by path or URL. Without `overwrite`, it writes none if any of them exists."""
    targets = {file: (open_folder(os.path.dirname(file) or "."), os.path.basename(file)) for file in files}
    for file, (folder, name) in targets.items():
        if not overwrite and folder.exists(name):
            raise ResultsError(f"{file} exists already. Choose another name, or add --overwrite.")
    for file, (folder, name) in targets.items():
        try:
            folder.root.mkdir(parents=True, exist_ok=True)
            folder.write(name, files[file])
        except (FileExistsError, NotADirectoryError) as error:
            raise ResultsError(f"{file} cannot be written: its folder is a file. Choose another.") from error
        except OSError as error:
            raise ResultsError(
                f"{file} could not be written: {error.strerror or error}. Choose another place."
            ) from error


def temporary_folder() -> Path:
    """A new folder that is deleted when Python ends."""
    return Path(tempfile.mkdtemp(dir=_temporary().name))


@cache
def _temporary() -> tempfile.TemporaryDirectory[str]:
    # Kept until exit, as a lazy frame may outlive the run that it came from.
    return tempfile.TemporaryDirectory(prefix="gimmel-")
