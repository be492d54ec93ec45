"""The format of a run's folder: its file names, and the checks against damage."""

import hashlib
import io
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

# Before Python 3.12, pydantic cannot check a file against the standard library's TypedDict.
from typing_extensions import TypedDict

from results.errors import ResultsError
from results.storage.folder import Folder

if TYPE_CHECKING:
    import polars as pl

FORMAT_VERSION = 3

MANIFEST = "manifest.json"
SUMMARY = "summary.json"
PATHS = "paths.parquet"
REPORT = "report.html"
VALUATION_CHECK = "valuation_check"
"""The table that a run on observed term structures adds."""
STATUTORY = "statutory"
"""The table that a study with `[statutory]` adds."""
GAAP = "gaap"
"""The table that a study with `[gaap]` adds."""
CHUNKS = ".chunks"
"""The subfolder that holds finished chunks until a run or a stress test is complete."""

RESTORE = "Restore the folder from a copy, or repeat the run."


class Fingerprint(TypedDict):
    """A file as it was written."""

    bytes: int
    sha256: str


def to_json(content: Any) -> str:
    """Strict JSON: a NaN is an error, never a result."""
    return json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def to_parquet(frame: "pl.DataFrame") -> bytes:
    buffer = io.BytesIO()
    frame.write_parquet(buffer, compression="snappy")
    return buffer.getvalue()


def fingerprint(path: Path) -> Fingerprint:
    with path.open("rb") as file:
        return {"bytes": path.stat().st_size, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def damage(folder: Folder, name: str, written: Fingerprint) -> str | None:
    """What is wrong with a file, or None if it is as it was written."""
    if not folder.exists(name):
        return f"{name} is missing"
    found = fingerprint(folder.fetch(name))
    if found["bytes"] != written["bytes"]:
        return f"{name} is damaged ({found['bytes']:,} bytes where {written['bytes']:,} were written)"
    return None if found == written else f"{name} is damaged (its checksum has changed)"


def read_json(folder: Folder, name: str) -> dict[str, Any]:
    try:
        content = json.loads(folder.read(name))
    except FileNotFoundError:
        raise unusable(folder, f"{name} is missing") from None
    except ValueError as error:
        raise unusable(folder, f"{name} is damaged ({error})") from error
    if not isinstance(content, dict):
        raise unusable(folder, f"{name} is damaged (it is not a JSON object)")
    return content


def unusable(folder: Folder, fault: str) -> ResultsError:
    return ResultsError(f"{folder.location}: {fault}. {RESTORE}")
