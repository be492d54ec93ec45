"""The sections that say what a run assumed and where it came from."""

from collections import defaultdict

from results.analysis.samples import chosen_strategy, path_ledger
from results.display.realism import realism_tables
from results.display.tables import Cell, Column, Table
from results.report.page import Block, Points, Section
from results.storage.columns import CHECK
from results.storage.manifest import Manifest, flatten, written
from results.storage.run import StoredRun
from results.storage.store import VALUATION_CHECK
from results.wording import years

SOURCES = {
    "simulated": "simulated path{s}",
    "history": "replay{s} of history",
    "rolling": "rolling window{s} of history",
    "bootstrap": "path{s} resampled from history",
    "scenarios": "path{s} from scenario files",
}


def describe(manifest: Manifest) -> str:
    """A run or a stress test in one line."""
    paths, contract = manifest["paths"], manifest["study"].get("contract")
    source = SOURCES[manifest["source"]["kind"]].format(s="s" * (paths > 1))
    what = _rider(contract["type"]) if contract else "A book of policies"
    return f"{what} · {paths:,} {source} · {years(manifest['horizon'])}"


def _rider(kind: str) -> str:
    return kind.rpartition(":")[2] if ":" in kind else kind.upper()


def period(run: StoredRun) -> str:
    """The first and last day of the history that the best strategy did worst on."""
    best = chosen_strategy(run)
    dates = path_ledger(run, best, run.manifest["worst_paths"][best])["date"]
    return f"{dates[0]} to {dates[-1]}"


def market_data_section(run: StoredRun) -> Section:
    """How the market moves, and which prices are observed. A simulation's notes are under its assumptions."""
    source, check = run.manifest["source"], run.table(VALUATION_CHECK)
    blocks: list[Block] = [Points(source["notes"])] if source["kind"] != "simulated" else []
    blocks += realism_tables(source.get("realism"))
    if check is not None:
        headings: list[Column | str] = [
            "Item",
            "Path",
            Column("Year", ".2f"),
            *(Column(name, ".3f") for name in ("Booked", "Revalued", "Error")),
        ]
        blocks.append(
            Table(
                "Booked values against a full revaluation on each date's market",
                [*headings, Column("Error in delta", ".1%"), Column("Error in parallel rho", ".1%")],
                check.select(*CHECK).rows(),
                "Values are per 100 of benefit base, or of the index for a put. The dates are spread over "
                "the run, and include the most curved yield curve and the steepest volatilities.",
            )
        )
    return Section("Market data", blocks)


def assumptions_section(manifest: Manifest) -> Section:
    """The resolved study."""
    sections = defaultdict(list)
    for key, value in flatten(manifest["study"]):
        sections[".".join(key[:-1])].append(f"{key[-1]} = {written(value)}")
    rows = [[section, ", ".join(settings)] for section, settings in sections.items()]
    source = manifest["source"]
    blocks: list[Block] = [*source["notes"]] if source["kind"] == "simulated" else []
    note = "Defaults are filled in. Rates and shares are fractions of 1, and times are years."
    return Section("Assumptions", [*blocks, Table("The study", ["Section", "Settings"], rows, note)])


def provenance_section(run: StoredRun) -> Section:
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
        Table("Diagnostics", ["Event", "Count"], _diagnostics(manifest["diagnostics"])),
    ]
    return Section("Provenance", [table for table in tables if table.rows])


def _diagnostics(counts: dict[str, int]) -> list[list[Cell]]:
    """The engine counts under keys such as "restrikes:put"."""
    named = ((*key.partition(":"), count) for key, count in counts.items())
    return [
        [f"{kind.replace('_', ' ').capitalize()}{colon and ': '}{name}", count]
        for kind, colon, name, count in named
    ]
