"""What decided a run's figures, and whether any of it has changed since."""

import json
import platform
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from backtest.base.digest import digest
from backtest.base.user_code import UserCode
from backtest.inputs.fund_map import fund_files
from backtest.study.loading import input_files
from backtest.study.schema import Study
from market_data.base.errors import InputError
from results.storage.manifest import Opening, Provenance
from results.storage.store import fingerprint

TOLERANCE = 1e-8
"""Of the opening amounts: another processor may round differently."""


@cache
def versions() -> dict[str, str]:
    """Of Gimmel and of what it computes with."""
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "polars")}
    return {"gimmel": version("gimmel-backtest"), "python": platform.python_version(), **libraries}


def provenance(study: Study) -> Provenance:
    """The manifest's account of a study: enough to repeat the run."""
    return {
        "study": json.loads(study.model_dump_json()),
        "seed": study.simulation.seed,
        "versions": versions(),
        "inputs": input_hashes([study]),
        "python_strategies": {
            entry.name: digest(entry.type)
            for entry in study.strategies
            if not isinstance(entry.type, str | UserCode)
        },
    }


def input_hashes(studies: Iterable[Study]) -> dict[str, str]:
    """Of every file that the studies name, themselves or through a fund map."""
    files = {file for study in studies for file in (*input_files(study), *fund_files(study).values())}
    return {str(file): fingerprint(file)["sha256"] for file in sorted(files)}


def changes(manifest: Provenance, now: Provenance) -> list[str]:
    """In words, how the provenance `now` differs from a stored run's."""
    found = [*_differences(manifest["study"], now["study"], "")]
    for before, hashes, template in (
        (manifest["inputs"], now["inputs"], "{} has changed"),
        (manifest["python_strategies"], now["python_strategies"], 'strategy "{}" has changed'),
    ):
        found += [
            template.format(name) for name, now_is in hashes.items() if before.get(name, now_is) != now_is
        ]
    return [*found, *_differences(manifest["versions"], now["versions"], "the version of ")]


def same_figures(again: ArrayLike, stored: ArrayLike, opening: Opening) -> bool:
    """Whether amounts that were computed again are the stored ones, but for rounding."""
    slack = TOLERANCE * max(opening["account"], opening["benefit_base"])
    return np.shape(again) == np.shape(stored) and np.allclose(again, stored, rtol=TOLERANCE, atol=slack)


def check_inputs(manifest: Provenance, run: str, advice: str) -> None:
    """Refuses to repeat a run whose input files are no longer the same."""
    for file, recorded in manifest.get("inputs", {}).items():
        if not Path(file).is_file() or fingerprint(Path(file))["sha256"] != recorded:
            raise InputError(f"{file} has moved or changed since the run in {run}. {advice}")


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for place, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(*pair, f"{key}[{place}]")
    elif isinstance(old, dict) and isinstance(new, dict):
        prefix = key if not key or key.endswith(" ") else f"{key}."
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), prefix + name)
    elif old != new:
        short = not any(isinstance(value, dict | list) for value in (old, new))
        yield f"{key} was {json.dumps(old)} and is now {json.dumps(new)}" if short else f"{key} has changed"
