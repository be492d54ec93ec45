"""A stress test's own report, and its section in the report of a run."""

from dataclasses import replace

from results import plots
from results.display import stress as tables
from results.display.money import Money
from results.display.stress import (
    affected,
    cells_on,
    headline_measure,
    main_strategy,
    risk_measure,
    swept_keys,
    unstressed_strategies,
)
from results.display.stress_answer import answer, first_table
from results.plots.stress import largest_changes
from results.plots.style import FULL
from results.report.page import (
    Block,
    Chart,
    Heading,
    Points,
    Section,
    first_warnings,
    further_warnings,
    render_page,
)
from results.report.provenance import assumptions_section, describe
from results.storage.folder import Location, open_folder
from results.storage.manifest import flatten
from results.storage.run import StoredRun
from results.storage.stress import (
    CHANGES,
    MANIFEST,
    NON_MARKET,
    SINGLE_STRESSES,
    UNSTRESSED,
    UNTESTED,
    WRONG,
    StoredStressTest,
    open_stress,
)
from results.wording import some_of

FIRST_BARS = 7
"""As many as fit on the first page."""
INTERVALS = "Black lines are 95% confidence intervals of the change, where there are enough paths."
BREACHES = "The dashed line is the limit, and a cross is where it is first breached."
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
        "study and its input files' hashes, and the table gives the keys that each stress changes."
    )
    sections = [*_sections(test), assumptions_section(test.manifest), Section("Provenance", [origin])]
    return render_page("Stress test", sections, describe(test.manifest))


def stress_sections(run: StoredRun, location: Location | None = None) -> list[Section]:
    """For a run's report: the test at `location`, or else the one in the run's `stress` folder, if any."""
    if location is None:
        location = f"{run.location.rstrip('/')}/stress"
        if not open_folder(location).exists(MANIFEST):
            return []
    test = open_stress(location)
    first, *others = _sections(test)
    blocks = [*_other_study_warning(run, test), *first.blocks]
    for section in others:
        blocks += [Heading(section.title), *section.blocks]
    return [Section("Stress tests", blocks)]


def _other_study_warning(run: StoredRun, test: StoredStressTest) -> list[Block]:
    ours, theirs = (dict(flatten(stored.manifest["study"])) for stored in (run, test))
    keys = [key for key in ours | theirs if key[0] not in ("stress", "statutory", "report")]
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
    topics = [_topic(test, topic) for topic in tables.TOPICS]
    topics.insert(2, _matrix(test))
    drawn = affected(test, test.cells(*SINGLE_STRESSES))
    sections = [
        _opening(test),
        further_warnings(test.manifest["warnings"]),
        _unstressed(test),
        Section("All stresses by size", [Chart(plots.tornado(test, name), INTERVALS) for name in drawn]),
        *topics,
        Section("Solvency II", [*tables.solvency_tables(test)]),
        _reverse(test),
        _trade_off(test),
    ]
    return [section for section in sections if section.blocks]


def _opening(test: StoredStressTest) -> Section:
    money, table = Money.of(test.manifest), first_table(test)
    terms = "A loss is the fall in the insurer's assets less the guarantee's liability, for all policies."
    if headline_measure(test) == "cte":
        terms += (
            f" {money.cte} (conditional tail expectation) is the mean loss on the worst "
            f"{100 * (1 - money.cte_level):.3g}% of paths."
        )
    if test.cells("lapse", "matrix"):
        terms += (
            " If the lapse assumption changes, the liability is revalued on day one and the hedge follows. "
            "If it is wrong, only policyholders change. An unlock books a new assumption later."
        )
    blocks: list[Block] = [
        Points(answer(test), "answer"),
        replace(table, note=f"{terms} {table.note}"),
        *_opening_chart(test),
        first_warnings(test.manifest["warnings"], "The stress test"),
    ]
    if test.manifest["notes"]:
        blocks.append("See also the notes under “The unstressed results”.")
    return Section("The answer", blocks)


def _opening_chart(test: StoredStressTest) -> list[Chart]:
    """The chart that goes with the answer's first sentence, if there is one."""
    strategy = main_strategy(test)
    if len(swept_keys(test)) in (1, 2):
        return [_sweep_chart(test, strategy)]
    if test.cells(*SINGLE_STRESSES):
        return [Chart(largest_changes(test, strategy, headline_measure(test), FIRST_BARS), INTERVALS)]
    if test.cells("matrix"):
        return [Chart(plots.matrix(test), "Darker is worse. Day-one losses are not included.")]
    if test.cells("trade_off"):
        figure = plots.trade_off(test, strategy, risk_measure(test))
        figure.set_figwidth(FULL)
        return [Chart(figure, "Lower is safer.")]
    return [chart for pair, chart in _reverse_charts(test).items() if pair[0] == strategy][:1]


def _sweep_chart(test: StoredStressTest, strategy: str) -> Chart:
    reading = INTERVALS if len(swept_keys(test)) == 1 else "Darker is worse."
    day_one = " Day-one losses are not included." * tables.moves_on_day_one(test, "sweep")
    return Chart(plots.sweep(test, strategy), reading + day_one)


def _unstressed(test: StoredStressTest) -> Section:
    notes = [
        *test.manifest["notes"],
        "Standard errors measure sampling error only, and no error in the model.",
    ]
    levels = [tables.unstressed_table(test, cell["cell"]) for cell in test.cells(UNSTRESSED)]
    return Section("The unstressed results", [*levels, Points(notes)])


def _topic(test: StoredStressTest, topic: str) -> Section:
    if not (cells := cells_on(test, topic)):
        return Section(tables.TOPICS[topic], [])
    measures = list(dict.fromkeys([headline_measure(test), "mean", risk_measure(test)]))
    blocks: list[Block] = [MEANINGS[topic]]
    if topic == CHANGES:
        blocks.append(Chart(plots.revaluation(test)))
    if topic == "sweep" and len(swept_keys(test)) in (1, 2):
        blocks += [_sweep_chart(test, name) for name in affected(test, cells) if name != main_strategy(test)]
    blocks += tables.topic_tables(test, topic, measures + ["pass_rate"] * tables.has_pass_rates(test))
    if topic == NON_MARKET:
        blocks.append(tables.lines_table(test, main_strategy(test)))
    return Section(tables.TOPICS[topic], blocks)


def _matrix(test: StoredStressTest) -> Section:
    blocks: list[Block] = []
    if test.cells("matrix"):
        names, measures = unstressed_strategies(test), dict.fromkeys([headline_measure(test), "mean"])
        blocks = [
            "Each row is booked and hedged on one assumption, and each column is what policyholders do. On "
            "the diagonal the assumption has changed; off it, the assumption is wrong. Darker is worse, on a "
            "scale for each strategy. The day-one loss is in the tables.",
            *(Chart(plots.matrix(test, name)) for name in names),
            *(tables.matrix_table(test, name, measure) for name in names for measure in measures),
        ]
    return Section("Assumed against actual", blocks)


def _reverse_charts(test: StoredStressTest) -> dict[tuple[str, str], Chart]:
    tested = (breach for breach in test.manifest["breaches"] if breach["status"] != UNTESTED)
    pairs = dict.fromkeys((breach["strategy"], breach["criterion"]) for breach in tested)
    return {pair: Chart(plots.reverse(test, *pair), BREACHES) for pair in pairs}


def _reverse(test: StoredStressTest) -> Section:
    return Section("Reverse stress", [*tables.reverse_tables(test), *_reverse_charts(test).values()])


def _trade_off(test: StoredStressTest) -> Section:
    blocks: list[Block] = []
    if cells := test.cells("trade_off"):
        moving = affected(test, cells)
        blocks = [
            "Every strategy trades at each frequency and band, on the same paths. Options and bonds are "
            "rolled regardless. Strategies that the rules do not affect are left out.",
            *(Chart(plots.trade_off(test, name, risk_measure(test))) for name in moving),
            *(tables.trade_off_table(test, name) for name in moving or unstressed_strategies(test)),
        ]
    return Section("Cost against risk", blocks)
