"""The sections that say what a run assumed and where it came from."""

from collections import defaultdict
from typing import Any

from results.assumptions import flatten, written
from results.report.page import Block, Points, Section
from results.run import Run
from results.tables import Cell, Table

SOURCES = {
    "simulated": "simulated path{s}",
    "history": "replay{s} of history",
    "rolling": "rolling window{s} of history",
    "bootstrap": "path{s} resampled from history",
    "scenarios": "path{s} from scenario files",
}


def describe(run: Run) -> str:
    """The run in one line."""
    manifest = run.manifest
    paths, contract = manifest["paths"], manifest["study"].get("contract")
    source = SOURCES[manifest["source"]["kind"]].format(s="s" * (paths > 1))
    what = contract["type"].upper() if contract else "A book of policies"
    return f"{what} · {paths:,} {source} · {manifest['horizon']:.3g} years"


def assumptions_section(run: Run) -> Section:
    """The resolved study, and which prices are observed."""
    sections = defaultdict(list)
    for key, value in flatten(run.manifest["study"]):
        sections[".".join(key[:-1])].append(f"{key[-1]} = {written(value)}")
    rows = [[section, ", ".join(settings)] for section, settings in sections.items()]
    notes = run.manifest["source"]["notes"]
    blocks: list[Block] = [Points(notes)] if notes else []
    note = "Defaults are filled in. Rates and shares are fractions of 1, and times are years."
    return Section("Assumptions", [*blocks, Table("The study", ["Section", "Settings"], rows, note)])


def provenance_section(run: Run) -> Section:
    """What is needed to repeat the run, and the engine's own diagnostics."""
    manifest = run.manifest
    facts: list[list[Cell]] = [
        ["Run on", manifest["created"]],
        ["Seed", str(manifest["seed"])],
        ["Paths and steps", f"{manifest['paths']:,} by {manifest['steps']:,}"],
        ["Versions", ", ".join(f"{name} {version}" for name, version in manifest["versions"].items())],
        ["Format of the files", str(manifest["format_version"])],
    ]
    tables = [
        Table("The run", ["Item", "Value"], facts, "manifest.json holds all of this, and the study."),
        Table("Input files", ["File", "SHA-256"], list(manifest["inputs"].items())),
        Table("Diagnostics", ["Item", "Value"], _diagnostics(manifest["diagnostics"])),
    ]
    return Section("Provenance", [table for table in tables if table.rows])


def _diagnostics(diagnostics: dict[str, Any]) -> list[list[Cell]]:
    return [
        [
            ": ".join([key[0].replace("_", " ").capitalize(), *key[1:]]),
            written(value) if isinstance(value, list) else value,
        ]
        for key, value in flatten(diagnostics)
    ]
