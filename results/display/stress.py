"""A stress test's tables, part by part."""

from collections.abc import Iterable, Sequence

from results.display.money import Money
from results.display.stress_figures import (
    as_loss,
    cells_on,
    day_one_loss,
    inline,
    label,
    of_liability,
    unhedged,
    unstressed_strategies,
)
from results.display.tables import Cell, Column, Measured, Table
from results.storage.manifest_shapes import Breach
from results.storage.stress import Row, StoredStressTest
from results.storage.stress_columns import (
    ALREADY,
    CHANGES,
    NO_BREACH,
    NON_MARKET,
    STRESSED_LINES,
    UNSTRESSED,
    WRONG,
)

TOPICS = {
    CHANGES: "The assumption changes",
    WRONG: "The assumption is wrong",
    NON_MARKET: "Lapses unrelated to markets",
    "market": "Market shocks",
    "sweep": "The sweep",
    "scenario": "Scenarios",
}
SOLVENCY_SHOCKS = {"up": "lapses up 50%", "down": "lapses down 50%", "mass": "a mass lapse of 40%"}
SIGNS = "Plus is adverse, and minus favourable."


class Shown:
    """Hands out a table's figures and columns, and remembers what its note must say of them."""

    def __init__(self, test: StoredStressTest) -> None:
        self._test, self._errors, self.money = test, False, Money.of(test.manifest)
        self._reasons: dict[str | None, None] = {}

    def value(self, *where: str) -> Cell:
        return self._noted(as_loss(self._test, *where), "value", "error")

    def change(self, *where: str) -> Cell:
        return self._noted(as_loss(self._test, *where), "change", "change_error")

    def levels(self, measure: str, heading: str = "") -> Column:
        spec = ".1%" if measure == "pass_rate" else self.money.level
        return Column(heading or label(self._test, measure), spec)

    def changes(self, measure: str, heading: str = "") -> Column:
        spec = "+.1%" if measure == "pass_rate" else self.money.change
        return Column(heading or label(self._test, measure), spec, coloured=True)

    def note(self, *sentences: str) -> str:
        reasons = "; ".join(filter(None, self._reasons))
        errors = ["± is one standard error."] * self._errors
        missing = [f"Where a figure or its error is missing: {reasons}."] * bool(reasons)
        return " ".join(["Present values; losses are positive.", *sentences, *errors, *missing])

    def _noted(self, figures: Row, key: str, error: str) -> Cell:
        self._errors |= bool(figures[error])
        self._reasons[figures["reason"]] = None
        return Measured(figures[key], figures[error]) if figures[error] else figures[key]


def unstressed_table(test: StoredStressTest, cell: str = UNSTRESSED) -> Table:
    """The levels that changes are measured from."""
    shown, measures = Shown(test), ["mean", "std", "var", "cte", "costs"]
    measures = measures if test.manifest["paths"] > 1 else ["mean", "costs"]
    measures += ["pass_rate"] * has_pass_rates(test)
    rows = [
        [name, *(shown.value(cell, name, measure) for measure in measures)]
        for name in (*unhedged(test), *unstressed_strategies(test))
    ]
    return Table(cell.capitalize(), ["Strategy", *map(shown.levels, measures)], rows, shown.note())


def has_pass_rates(test: StoredStressTest) -> bool:
    return bool((test.manifest["study"]["stress"] or {}).get("pass_rates"))


def topic_tables(test: StoredStressTest, topic: str, measures: Iterable[str]) -> list[Table]:
    """The day-one loss where there is any, the changes in each measure after it, and any unlocks."""
    cells = cells_on(test, topic)
    first = [_day_one_table(test, topic, cells)] if moves_on_day_one(test, topic) else []
    return [
        *first,
        *(change_table(test, topic, own) for own in measures),
        *_unlock_tables(test, topic, cells),
    ]


def moves_on_day_one(test: StoredStressTest, topic: str) -> bool:
    return topic != "market" and any(day_one_loss(test, cell["cell"]) for cell in cells_on(test, topic))


def change_table(test: StoredStressTest, topic: str, measure: str) -> Table:
    cells, shown = cells_on(test, topic), Shown(test)
    names = [*unhedged(test) * (measure != "pass_rate"), *test.strategies]
    rows = [
        [cell["stress"], *(shown.change(cell["cell"], name, measure) for name in names)] for cell in cells
    ]
    references = " or ".join(dict.fromkeys(f"“{cell['reference']}”" for cell in cells))
    after = " after day one" * moves_on_day_one(test, topic)
    return Table(
        f"{TOPICS[topic]}: change in {inline(test, measure)}{after}",
        ["Stress", *(shown.changes(measure, name) for name in names)],
        rows,
        shown.note(f"Changes are from {references}. {SIGNS}"),
    )


def _day_one_table(test: StoredStressTest, topic: str, cells: Sequence[Row]) -> Table:
    shown = Shown(test)
    rows = [
        [
            cell["stress"],
            *(of_liability(test, cell["cell"], key)["value"] for key in ("liability", "revaluation")),
        ]
        for cell in (test.cells(UNSTRESSED)[0], *cells)
    ]
    note = f"The rise in the liability is booked at once, with no hedge against it. {SIGNS}"
    columns = [shown.levels("liability"), shown.changes("revaluation")]
    return Table(f"{TOPICS[topic]}: day one", ["Stress", *columns], rows, note, strong=[0])


def _unlock_tables(test: StoredStressTest, topic: str, cells: Sequence[Row]) -> list[Table]:
    shown, rows = Shown(test), []
    lines = {
        "lapse_unlock": "Before the horizon, in the P&L",
        "unlock_at_horizon": "At the horizon, not in the P&L",
    }
    for cell in cells:
        found = [of_liability(test, cell["cell"], line) for line in lines]
        if any(own["value"] for own in found):
            rows.append([cell["stress"], *(Measured(own["value"], own["error"]) for own in found)])
    note = shown.note(
        "An unlock books a new lapse assumption. At the horizon it would book the actual lapses, where the "
        f"assumption is still wrong. {SIGNS} ± is one standard error."
    )
    columns = [shown.changes(*pair) for pair in lines.items()]
    return [Table(f"{TOPICS[topic]}: mean loss from unlocks", ["Stress", *columns], rows, note)] * bool(rows)


def solvency_tables(test: StoredStressTest) -> list[Table]:
    if (found := test.manifest.get("solvency")) is None:
        return []
    money = Money.of(test.manifest)
    rows: list[list[Cell]] = [
        [
            name,
            found["losses"][shock],
            money.basis_points(found["losses"][shock]),
            found["shares_hurt"][shock],
        ]
        for shock, name in SOLVENCY_SHOCKS.items()
    ]
    columns = [
        Column("Loss", money.level),
        Column("In bp of account value", ",.0f"),
        Column("Policies shocked", ".0%"),
    ]
    note = "On the guarantee's fair value today. Each shock applies only where it raises the liability."
    strong = [place for place, shock in enumerate(SOLVENCY_SHOCKS) if shock == found["largest"]]
    return [Table("Solvency II lapse risk", ["Shock", *columns], rows, note, strong=strong)]


def matrix_table(test: StoredStressTest, strategy: str, measure: str) -> Table:
    """Assumed lapses down, actual lapses across."""
    grid = {
        (cell["place"]["assumed"], cell["place"]["actual"]): cell["cell"] for cell in test.cells("matrix")
    }
    names, shown = list(dict.fromkeys(assumed for assumed, _ in grid)), Shown(test)
    rows = [
        [
            assumed,
            of_liability(test, grid[assumed, assumed], "revaluation")["value"],
            *(shown.value(grid[assumed, actual], strategy, measure) for actual in names),
        ]
        for assumed in names
    ]
    return Table(
        f"{label(test, measure)} of “{strategy}”: assumed lapses (down) against actual (across)",
        ["Assumed", shown.changes("revaluation"), *(shown.levels(measure, name) for name in names)],
        rows,
        shown.note("The day-one loss is not in the other columns."),
    )


def lines_table(test: StoredStressTest, strategy: str) -> Table:
    """Where lapse stresses show in the attribution."""
    measures = [name for line in STRESSED_LINES if "unlock" not in line for name in (line, f"{line}_std")]
    cells, shown = (
        [*test.cells(UNSTRESSED)[:1], *cells_on(test, WRONG), *cells_on(test, NON_MARKET)],
        Shown(test),
    )
    rows = [
        [cell["stress"], *(shown.value(cell["cell"], strategy, key) for key in measures)] for cell in cells
    ]
    title = f"Attribution of “{strategy}” under the lapse stresses"
    return Table(title, ["Stress", *map(shown.levels, measures)], rows, shown.note())


def trade_off_table(test: StoredStressTest, strategy: str) -> Table:
    cells, shown = test.cells("trade_off"), Shown(test)
    measures = ("costs", "mean", "std", "cte") if test.manifest["paths"] > 1 else ("costs", "mean")
    rows: list[list[Cell]] = [
        [name, "", *(shown.value(cells[0]["reference"], name, key) for key in measures)]
        for name in unhedged(test)
    ]
    for cell in cells:
        rule = cell["place"]["rebalances_per_year"], cell["place"]["band"]
        rows.append([*rule, *(shown.value(cell["cell"], strategy, key) for key in measures)])
    note = shown.note(
        "Losses are after costs. No trade is made while a holding is within the band of its target."
    )
    return Table(
        f"Cost against risk: “{strategy}”",
        ["Rebalances a year", Column("Band", ".1%"), *map(shown.levels, measures)],
        rows,
        note,
    )


def band_words(band: float) -> str:
    return f"a band of {100 * band:g}%" if band else "no band"


def reverse_tables(test: StoredStressTest) -> list[Table]:
    """For each criterion, the lapse error that breaches it in each direction."""
    criteria = dict.fromkeys(breach["criterion"] for breach in test.manifest["breaches"])
    return [_reverse_table(test, criterion) for criterion in criteria]


def _reverse_table(test: StoredStressTest, criterion: str) -> Table:
    study, money = test.manifest["study"], Money.of(test.manifest)
    if criterion == "pass_rate":
        name, spec = "the pass rate", ".1%"
        note = f"A quarter passes by the {study['effectiveness']['test']} test on the whole liability. "
    else:
        name, spec = money.cte, money.level
        note = f"As stress.reverse.cte_limit is not set, each limit is twice the unstressed {name}. "
        note *= study["stress"]["reverse"]["cte_limit"] is None
    found = [breach for breach in test.manifest["breaches"] if breach["criterion"] == criterion]
    rows = [
        [down["strategy"], down["unstressed"], down["limit"], _breach(down), _breach(up)]
        for down, up in zip(found[::2], found[1::2], strict=True)
    ]
    note += "Actual lapse rates differ by this share, while the assumption and the hedge stay."
    if any(breach["factor_error"] for breach in found):
        note += " ± is one standard error, with the limit taken as exact."
    if reasons := dict.fromkeys(breach["reason"] for breach in found if "reason" in breach):
        note += f" Not tested: {'; '.join(reasons)}."
    columns = [Column("Unstressed", spec), Column("Limit", spec)]
    columns += [Column(f"{side} lapses", ".1%") for side in ("Fewer", "More")]
    title = f"Reverse stress: the lapse error that breaches a limit on {name}"
    return Table(title, ["Strategy", *columns], rows, note)


def _breach(found: Breach) -> Cell:
    if found["factor"] is not None:
        return Measured(found["factor"] - 1, found["factor_error"])
    if found["status"] == NO_BREACH:
        return f"holds to {found['searched_to'] - 1:+.0%}"
    return "fails unstressed" if found["status"] == ALREADY else found["status"]
