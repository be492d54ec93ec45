"""An output folder that one command holds while it writes."""

import shutil
import tempfile
import uuid
from collections.abc import Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from results.errors import ResultsError
from results.storage import store
from results.storage.folder import UNFINISHED, Location, RemoteFolder, open_folder, temporary_folder
from results.storage.manifest import RUN, read_manifest
from results.storage.store import Fingerprint

RECORD = ".gimmel-output"
"""Who last wrote to the folder, and the names that Gimmel wrote there."""
LOCK = ".gimmel-lock"


class Output:
    """Guards a folder against being overwritten unasked, and against two commands at once.

        with Output("out", ["table.parquet", "charts/*.png"], overwrite=True) as output:
            ...  # If this fails, the folder is as it was.
            output.write("table.parquet", data)

    `names` are the files that will be written, with `*` as a wildcard. The first write deletes earlier
    results, in the order of their `names`, unless `resume` is set. The user's files are never deleted.
    With no location, the folder is a temporary one.
    """

    def __init__(
        self,
        location: Location | None,
        names: Sequence[str],
        *,
        overwrite: bool = False,
        resume: bool = False,
    ) -> None:
        if overwrite and resume:
            raise ResultsError("--overwrite starts again and --resume carries on. Give only one of them.")
        if resume and location is None:
            raise ResultsError(
                "There is nothing to resume without a folder. Give `out`, or leave out `resume`."
            )
        self.temporary = location is None
        self.folder = open_folder(temporary_folder() if location is None else location)
        self.files: dict[str, Fingerprint] = {}
        """What was written through this object."""
        self._names, self._overwrite, self._resume = list(names), overwrite, resume
        self._owner = uuid.uuid4().hex
        self._started = False

    def __enter__(self) -> Self:
        with self._explained(), ExitStack() as held:
            if self.folder.is_file():
                raise ResultsError(f"{self.folder.location} is a file. Give a folder for the output.")
            held.enter_context(self._marker() if isinstance(self.folder, RemoteFolder) else self._lock())
            self._check_contents()
            self._held = held.pop_all()
        return self

    def __exit__(self, *failure: object) -> None:
        self._held.close()

    def write(self, name: str, data: bytes | str) -> Fingerprint:
        with self.writing(name) as draft:
            draft.write_bytes(data.encode() if isinstance(data, str) else data)
        return self.files[name]

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """A local path to write to. The file gets its name only once it is whole."""
        with self._explained():
            self._claim()
            if not any(fnmatchcase(name, pattern) for pattern in self._names):
                self._refuse_clash([name], ours=[])
                self._names.append(name)
                self._save_record()
            with self.folder.writing(name) as draft:
                yield draft
                written = store.fingerprint(draft)
            self.files[name] = written

    def delete(self, patterns: Sequence[str], keep: Container[str] = ()) -> None:
        with self._explained():
            self._claim()
            for name in self.matching(patterns):
                if name not in keep:
                    self.folder.delete(name)
                    self.files.pop(name, None)

    def matching(self, patterns: Sequence[str], any_case: bool = False) -> list[str]:
        """The files now in the folder that fit the patterns."""
        found = []
        for pattern in patterns:
            inside, slash, wanted = pattern.rpartition("/")
            found += [
                inside + slash + name
                for name in self.folder.names(inside)
                if fnmatchcase(name, wanted) or (any_case and fnmatchcase(name.lower(), wanted.lower()))
            ]
        return found

    def earlier_files(self) -> list[str]:
        """The files now in the folder that Gimmel wrote."""
        return self.matching(self._recorded())

    def _check_contents(self) -> None:
        contents = [name for name in self.folder.names() if name != LOCK and not name.startswith(UNFINISHED)]
        if contents and not (self._overwrite or self._resume):
            raise ResultsError(
                f"{self.folder.location} is not empty. Choose another folder, or add --overwrite to replace "
                "the results in it" + (", or --resume to finish its run." if self._interrupted() else ".")
            )
        self._refuse_clash(self._names, ours=self._recorded())

    def _interrupted(self) -> bool:
        with suppress(ResultsError):
            return read_manifest(self.folder, RUN)["status"] != "complete"
        return bool(self.folder.names(store.CHUNKS))

    def _refuse_clash(self, patterns: Sequence[str], ours: Sequence[str]) -> None:
        # On Windows and macOS, writing report.html replaces Report.html.
        alike = [
            name for name in self.matching(patterns, any_case=True) if self.folder.exists(name.swapcase())
        ]
        foreign = sorted({*self.matching(patterns), *alike} - set(self.matching(ours)))
        if foreign:
            raise ResultsError(
                f"{self.folder.location}/{foreign[0]} would be replaced, and there is no record that Gimmel "
                "wrote it. Move it away, or choose another folder."
            )

    def _recorded(self) -> list[str]:
        names = self._record()[1:]
        return [name for name in names if not Path(name).anchor and ".." not in Path(name).parts]

    def _record(self) -> list[str]:
        return self.folder.read(RECORD).decode().splitlines() if self.folder.exists(RECORD) else []

    def _save_record(self) -> None:
        self.folder.write(RECORD, "\n".join([self._owner, *self._names]) + "\n")

    def _claim(self) -> None:
        """Before the first change, takes the folder over. Before later ones, checks that it is still ours."""
        if self._started:
            # A lock does not notice its folder being deleted and made again by another command.
            if self._record()[:1] != [self._owner]:
                raise ResultsError(
                    f"{self.folder.location} was deleted or taken over while this command was writing to "
                    "it. Run again into a folder of its own."
                )
            return
        if not self._still_locked():
            raise self._busy("Run again into a folder of its own")
        if self._resume:
            self._names = list(dict.fromkeys(self._names + self._recorded()))
        for name in self.matching([f"{UNFINISHED}*", *([] if self._resume else self._recorded())]):
            self.folder.delete(name)
        self._save_record()
        self._started = True

    def _still_locked(self) -> bool:
        if isinstance(self.folder, RemoteFolder):
            return self.folder.exists(LOCK) and self.folder.read(LOCK).decode() == self._owner
        lock = self.folder.root / LOCK
        return lock.exists() and lock.stat().st_ino == self._lock_inode

    @contextmanager
    def _lock(self) -> Iterator[None]:
        """The system's lock, which ends with the process however that ends."""
        root = self.folder.root
        made = [folder for folder in (root, *root.parents) if not folder.exists()]
        root.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(root / LOCK, thread_local=False).acquire(blocking=False)
        except Timeout:
            raise self._busy("Wait for it to end, or choose another folder") from None
        self._lock_inode = (root / LOCK).stat().st_ino
        try:
            with lock:
                yield
        finally:
            with suppress(OSError):
                if self._still_locked():
                    (root / LOCK).unlink()
                for folder in made:
                    folder.rmdir()

    @contextmanager
    def _marker(self) -> Iterator[None]:
        """Remote stores have no locks, so a file stands in. Of two commands that race, the later wins."""
        if self.folder.exists(LOCK):
            owner = self.folder.read(LOCK).decode(errors="replace")
            if not _has_ended(owner):
                raise self._busy(f"Choose another folder or, if that command has ended, delete {LOCK} there")
            shutil.rmtree(_local_lock(owner).parent, ignore_errors=True)
        local = _local_lock(self._owner)
        local.parent.mkdir()
        try:
            with FileLock(local, thread_local=False):
                self.folder.write(LOCK, self._owner)
                yield
        finally:
            # After an outage both locks stay, and the next command on this machine clears them.
            with suppress(OSError):
                if self._still_locked():
                    self.folder.delete(LOCK)
                shutil.rmtree(local.parent)

    def _busy(self, advice: str) -> ResultsError:
        return ResultsError(f"Another command is writing to {self.folder.location}. {advice}.")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            needed = "connection" if isinstance(self.folder, RemoteFolder) else "free space"
            raise ResultsError(
                f"Cannot write to {self.folder.location}: {error.strerror or error}. "
                f"Check the {needed} and your right to write there."
            ) from error


def _local_lock(owner: str) -> Path:
    """A command locks this local file while it holds a remote folder, which shows that it still runs."""
    return Path(tempfile.gettempdir()) / f"gimmel-{owner}" / LOCK


def _has_ended(owner: str) -> bool:
    """Whether that command ran on this machine and has ended. On another machine it may still run."""
    if owner.isalnum() and _local_lock(owner).parent.is_dir():
        with suppress(OSError), FileLock(_local_lock(owner)).acquire(blocking=False):
            return True
    return False
