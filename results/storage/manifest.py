"""The one reader of manifests, for runs and stress tests."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

from results.errors import ResultsError
from results.storage import store
from results.storage.folder import Folder
from results.storage.manifest_shapes import Fingerprint, Manifest, StartedManifest, StressManifest

Shape = TypeVar("Shape", bound=Manifest)

_FAULTS_SHOWN = 10


@dataclass(frozen=True)
class Format(Generic[Shape]):
    """A kind of stored folder: where its manifest is, what that must hold, and the words for its faults."""

    file: str
    version: int
    """The latest that can be read."""
    needed: Mapping[str, type]
    command: str
    holds: str
    name: str
    lacking: str
    """The message for a manifest without some of `needed`."""


RUN = Format[StartedManifest](
    store.MANIFEST,
    store.FORMAT_VERSION,
    {"format_version": int, "status": str, "strategies": list, "files": dict},
    command="run",
    holds="run",
    name="format",
    lacking="{location}/{file} is not the manifest of a run: it lacks {keys}. {give}",
)
STRESS = Format[StressManifest](
    "stress.json",
    2,
    {"format_version": int, "study": dict, "strategies": list, "paths": int}
    | {"breaches": list, "notes": list, "warnings": list, "files": dict},
    command="stress",
    holds="finished stress test",
    name="stress format",
    lacking="{location}: {file} is damaged (it lacks {keys}). " + store.RESTORE,
)
OPTIMISATION = Format[Any](
    "optimisation.json",
    1,
    {"format_version": int, "study": dict},
    command="optimise",
    holds="optimisation",
    name="optimisation format",
    lacking=STRESS.lacking,
)


def read_manifest(folder: Folder, form: Format[Shape]) -> Shape:
    """A manifest in a format that this version reads. A run's may be of one that is incomplete."""
    location, give = folder.location, f"Give the folder that `gimmel {form.command} --out` wrote."
    if not folder.exists(form.file):
        raise ResultsError(f"{location} holds no {form.holds}: there is no {form.file} in it. {give}")
    manifest = store.read_json(folder, form.file)
    version = manifest.get("format_version")
    if isinstance(version, int) and version > form.version:
        raise ResultsError(
            f"{location} is in {form.name} {version}, and this version of Gimmel reads formats up to "
            f"{form.version}. Upgrade Gimmel."
        )
    if keys := ", ".join(key for key, kind in form.needed.items() if not isinstance(manifest.get(key), kind)):
        raise ResultsError(form.lacking.format(location=location, file=form.file, keys=keys, give=give))
    return cast(Shape, manifest)


def check_files(folder: Folder, files: Mapping[str, Fingerprint]) -> None:
    """Refuses a folder in which any of a manifest's `files` is not as it was written."""
    faults = [fault for name, written in files.items() if (fault := store.damage(folder, name, written))]
    if faults:
        more = [f"and {len(faults) - _FAULTS_SHOWN} more"] if len(faults) > _FAULTS_SHOWN else []
        raise store.unusable(folder, "; ".join(faults[:_FAULTS_SHOWN] + more))


@contextmanager
def reading(folder: Folder) -> Iterator[None]:
    """Explains the system's refusal to read the folder."""
    try:
        yield
    except OSError as error:
        raise ResultsError(f"{folder.location} cannot be read: {error}. Check your access to it.") from error
