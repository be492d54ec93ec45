"""A stress test's own report, and its section in the report of a run."""

from results import plots
from results.analysis.assumptions import flatten
from results.display import stress as tables
from results.display.stress_answer import answer
from results.report.page import Block, Chart, Heading, Points, Section, render_page
from results.report.provenance import assumptions_section, describe
from results.storage.folder import Location, open_folder
from results.storage.run import StoredRun
from results.storage.stress import MANIFEST, StoredStressTest, headline_measure, open_stress, safest
from results.storage.stress_columns import CHANGES, NON_MARKET, SINGLE_STRESSES, UNSTRESSED, UNTESTED, WRONG
from results.wording import some_of

NAMED_KEYS = 5
MEANINGS = {
    CHANGES: "The insurer adopts a new lapse assumption. The liability is revalued on day one, the hedge "
    "follows the new Greeks, and policyholders do as is now assumed.",
    WRONG: "The insurer books and hedges on the study's assumption, and policyholders do otherwise. Nothing "
    "is revalued: the error emerges date by date, in the lapse assumption line.",
    NON_MARKET: "A mass lapse, and more noise in lapse rates. No hedge follows either. A mass lapse is a "
    "gain where the policies that leave were a liability, and a loss where they were an asset.",
    "market": "Each shock hits every path with the hedge in place, and the market moves on from there.",
    "sweep": "Every combination of the swept keys. A key under lapse changes the assumption; a key under "
    "experience.lapse makes it wrong.",
    "scenario": "Stresses defined in the study.",
}


def stress_page(test: StoredStressTest) -> str:
    """The test's report as HTML."""
    manifest = test.manifest
    versions = ", ".join(f"{name} {version}" for name, version in manifest["versions"].items())
    origin = (
        f"Run on {manifest['created']} with seed {manifest['seed']}, by {versions}. {MANIFEST} holds the "
        "study and its input files' hashes, and the table gives the keys that each cell changes."
    )
    sections = [*_sections(test), assumptions_section(test.manifest), Section("Provenance", [origin])]
    return render_page("Stress test", sections, f"{describe(test.manifest)} · {len(test.cells())} cells")


def stress_sections(run: StoredRun, location: Location | None = None) -> list[Section]:
    """For a run's report: the test at `location`, or else the one in the run's `stress` folder, if any."""
    if location is None:
        location = f"{run.location.rstrip('/')}/stress"
        if not open_folder(location).exists(MANIFEST):
            return []
    test = open_stress(location)
    first, *others = _sections(test)
    blocks = [*_unlike(run, test), *first.blocks]
    for section in others:
        blocks += [Heading(section.title), *section.blocks]
    return [Section("Stress tests", blocks)]


def _unlike(run: StoredRun, test: StoredStressTest) -> list[Block]:
    ours, theirs = (dict(flatten(stored.manifest["study"])) for stored in (run, test))
    keys = [key for key in ours | theirs if key[0] not in ("stress", "statutory")]
    differing = [".".join(key) for key in keys if ours.get(key) != theirs.get(key)]
    hashes = test.manifest["inputs"]
    differing += [
        file for file, digest in run.manifest["inputs"].items() if hashes.get(file, digest) != digest
    ]
    if not differing:
        return []
    sentence = f"This stress test is of another study: it differs in {some_of(differing, NAMED_KEYS)}."
    return [Points([sentence], "warning")]


def _sections(test: StoredStressTest) -> list[Section]:
    sections = [_opening(test), *(_topic(test, topic) for topic in tables.TOPICS)]
    sections.insert(3, _matrix(test))
    others = [name for name in _unstressed_strategies(test) if name != safest(test)]
    sections += [
        Section("Solvency II", [*tables.solvency_tables(test)]),
        _reverse(test),
        _trade_off(test),
        Section("Other strategies", _tornadoes(test, others)),
    ]
    return [section for section in sections if section.blocks]


def _opening(test: StoredStressTest) -> Section:
    lists = (
        (answer(test), "answer"),
        (test.manifest["warnings"], "warning"),
        (test.manifest["notes"], "plain"),
    )
    blocks: list[Block] = [Points(sentences, tone) for sentences, tone in lists if sentences]
    blocks.append(
        "Amounts are present values, for all policies together. CTE95 is the average loss on the worst "
        "5% of paths. Sampling errors measure the luck of the paths drawn, and not any error in the model."
    )
    return Section("The answer", [*blocks, *_tornadoes(test, [safest(test)])])


def _tornadoes(test: StoredStressTest, strategies: list[str]) -> list[Block]:
    caption = "Black lines are 95% confidence intervals of the change, where the paths allow them."
    drawn = strategies if test.cells(*SINGLE_STRESSES) else []
    return [Chart(plots.tornado(test, name), caption) for name in drawn]


def _topic(test: StoredStressTest, topic: str) -> Section:
    cells = tables.cells_on(test, topic)
    if not cells:
        return Section(tables.TOPICS[topic], [])
    measures = ["mean", "std", "cte95"] if headline_measure(test) == "cte95" else ["mean"]
    if (test.manifest["study"]["stress"] or {}).get("pass_rates"):
        measures.append("pass_rate")
    blocks: list[Block] = [MEANINGS[topic]]
    if topic == CHANGES:
        blocks.append(Chart(plots.revaluation(test)))
    if topic == "sweep" and len(tables.swept_keys(test)) == 2:
        caption = "Darker is worse. Any day-one revaluation is left out."
        blocks += [Chart(plots.sweep(test, name), caption) for name in _unstressed_strategies(test)]
    blocks += tables.topic_tables(test, topic, measures)
    if topic == NON_MARKET:
        blocks.append(tables.lines_table(test, safest(test)))
    return Section(tables.TOPICS[topic], blocks)


def _matrix(test: StoredStressTest) -> Section:
    blocks: list[Block] = []
    if test.cells("matrix"):
        names, measures = _unstressed_strategies(test), dict.fromkeys([headline_measure(test), "mean"])
        blocks = [
            "Each row is booked and hedged on one assumption, and each column is what policyholders do. On "
            "the diagonal the assumption has changed; off it, the assumption is wrong. Darker is worse, on a "
            "scale for each strategy. The day-one revaluation stands apart, in the tables.",
            *(Chart(plots.matrix(test, name)) for name in names),
            *(tables.matrix_table(test, name, measure) for name in names for measure in measures),
        ]
    return Section("Assumed against actual", blocks)


def _reverse(test: StoredStressTest) -> Section:
    found = test.manifest["breaches"]
    drawn = dict.fromkeys(
        (each["strategy"], each["criterion"]) for each in found if each["status"] != UNTESTED
    )
    caption = "The dashed line is the limit, and a cross is where it is first breached."
    charts = [Chart(plots.reverse(test, *pair), caption) for pair in drawn]
    return Section("Reverse stress", [*tables.reverse_tables(test), *charts])


def _trade_off(test: StoredStressTest) -> Section:
    blocks: list[Block] = []
    if cells := test.cells("trade_off"):
        measure = "std" if test.manifest["paths"] > 1 else "mean"
        names = _unstressed_strategies(test)
        moving = [
            name
            for name in names
            if len({test.figures(cell["cell"], name, measure)["value"] for cell in cells}) > 1
        ]
        blocks = [
            "Every strategy trades at each frequency and band, on the same paths. Rolls of options and bonds "
            "go ahead regardless. Strategies that the rules do not affect are left out.",
            *(Chart(plots.trade_off(test, name, measure)) for name in moving),
            *(tables.trade_off_table(test, name) for name in moving or names),
        ]
    return Section("Cost against risk", blocks)


def _unstressed_strategies(test: StoredStressTest) -> list[str]:
    """A sweep may bring in others, which have nothing to be compared with."""
    return [name for name in test.strategies if test.figures(UNSTRESSED, name, "mean")["value"] is not None]
