"""A stress test's tables for display."""

from collections.abc import Iterable, Sequence

from results.display.tables import Cell, Column, Measured, Table, decimals
from results.storage.manifest_shapes import Breach
from results.storage.stress import Row, StoredStressTest, headline_measure, safest
from results.storage.stress_columns import (
    ALREADY,
    CHANGES,
    MEASURES,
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
GRID_NOISE = 1e-4
CRITERIA = {"cte95": "CTE95", "pass_rate": "the pass rate"}


def cells_on(test: StoredStressTest, topic: str) -> list[Row]:
    """The cells of one of `TOPICS`: a question within the standard lapse set, or another part."""
    return test.cells(topic) or [cell for cell in test.cells("lapse") if cell["question"] == topic]


def swept_keys(test: StoredStressTest) -> list[str]:
    """The keys that take more than one value in the sweep."""
    places = [cell["place"] for cell in test.cells("sweep")]
    keys = dict.fromkeys(key for place in places for key in place)
    return [key for key in keys if len({place.get(key) for place in places}) > 1]


def main_tables(test: StoredStressTest) -> list[Table]:
    """What a terminal or a notebook shows."""
    measure, tables = headline_measure(test), []
    for topic in TOPICS:
        tables += topic_tables(test, topic, ["mean", measure] if topic == WRONG else [measure])
    tables += solvency_tables(test)
    if test.cells("matrix"):
        tables += [matrix_table(test, strategy, measure) for strategy in test.strategies]
    tables += reverse_tables(test)
    if test.cells("trade_off"):
        tables.append(trade_off_table(test, safest(test)))
    return tables


def topic_tables(test: StoredStressTest, topic: str, measures: Iterable[str]) -> list[Table]:
    """The day-one revaluation where there is any, and then each measure of the P&L that follows."""
    cells = cells_on(test, topic)
    if not cells:
        return []
    moved = topic != "market" and any(day_one(test, cell["cell"]) for cell in cells)
    first = [_revaluation_table(test, topic, cells)] if moved else []
    after = ", after day one" if first else ""
    later = [
        _change_table(test, f"{TOPICS[topic]}: {MEASURES[measure]}{after}", cells, measure)
        for measure in dict.fromkeys(measures)
    ]
    return first + later + _horizon_tables(test, topic, cells)


def unlock_at_horizon(test: StoredStressTest, cell: str) -> Row:
    """The gain from booking the true lapses at the horizon; the same for all strategies."""
    found = [test.figures(cell, strategy, "unlock_at_horizon") for strategy in test.strategies]
    return next((figures for figures in found if figures["value"] is not None), found[0])


def _horizon_tables(test: StoredStressTest, topic: str, cells: Sequence[Row]) -> list[Table]:
    found = {cell["stress"]: unlock_at_horizon(test, cell["cell"]) for cell in cells}
    rows: list[list[Cell]] = [[name, _cell(own, "value")] for name, own in found.items() if own["value"]]
    columns: list[Column | str] = ["Stress", Column(MEASURES["unlock_at_horizon"], _day_one_format(test))]
    note = "The assumption is still wrong at the horizon. Booking the true lapses there is not in the P&L."
    return [Table(f"{TOPICS[topic]}: unlock at the horizon", columns, rows, note)] if rows else []


def solvency_tables(test: StoredStressTest) -> list[Table]:
    if (found := test.manifest.get("solvency")) is None:
        return []
    rows: list[list[Cell]] = [
        [label, found["losses"][shock], found["shares_hurt"][shock]]
        for shock, label in SOLVENCY_SHOCKS.items()
    ]
    columns: list[Column | str] = [
        "Shock",
        Column("Loss", _day_one_format(test)),
        Column("Policies hurt", ".0%"),
    ]
    note = "On the guarantee's fair value today. Each shock applies only to the model points that it hurts."
    strong = [place for place, shock in enumerate(SOLVENCY_SHOCKS) if shock == found["largest"]]
    return [Table("Solvency II lapse risk", columns, rows, note, strong=strong)]


def day_one(test: StoredStressTest, cell: str) -> float:
    """The revaluation, or 0 if it is as small as those that a shock causes just by widening the grid."""
    moved, liability = (of_liability(test, cell, key)["value"] for key in ("revaluation", "liability"))
    return moved if abs(moved) > GRID_NOISE * abs(liability) else 0.0


def of_liability(test: StoredStressTest, cell: str, measure: str) -> Row:
    """A figure that is the same for all strategies."""
    found = (test.figures(cell, strategy, measure) for strategy in test.strategies)
    return next(figures for figures in found if figures["value"] is not None)


def matrix_table(test: StoredStressTest, strategy: str, measure: str) -> Table:
    """Assumed lapses down, actual lapses across."""
    grid = {
        (cell["place"]["assumed"], cell["place"]["actual"]): cell["cell"] for cell in test.cells("matrix")
    }
    labels = list(dict.fromkeys(assumed for assumed, _ in grid))
    shown = _Shown(test)
    rows = [
        [
            assumed,
            _cell(of_liability(test, grid[assumed, assumed], "revaluation"), "value"),
            *(shown.value(grid[assumed, actual], strategy, measure) for actual in labels),
        ]
        for assumed in labels
    ]
    spec = _format(test, strategy, measure)
    columns: list[Column | str] = ["Assumed", Column("Day one (gain +)", _day_one_format(test))]
    columns += [Column(label, spec) for label in labels]
    note = shown.note("The day-one revaluation is not in the other columns.")
    return Table(
        f"Assumed (down) against actual (across), {strategy}: {MEASURES[measure]}", columns, rows, note
    )


def lines_table(test: StoredStressTest, strategy: str) -> Table:
    """Where lapse stresses show in the attribution."""
    measures = [name for line in STRESSED_LINES if "unlock" not in line for name in (line, f"{line}_std")]
    cells = [*test.cells(UNSTRESSED)[:1], *cells_on(test, WRONG), *cells_on(test, NON_MARKET)]
    shown, spec = _Shown(test), _format(test, strategy, "mean")
    rows = [
        [cell["stress"], *(shown.value(cell["cell"], strategy, key) for key in measures)] for cell in cells
    ]
    columns = [Column(MEASURES[key].replace("_", " "), spec) for key in measures]
    return Table(f"Lapse stresses by attribution line, {strategy}", ["Stress", *columns], rows, shown.note())


def trade_off_table(test: StoredStressTest, strategy: str) -> Table:
    measures, shown = ("costs", "mean", "std", "cte95"), _Shown(test)
    rows = [
        [
            cell["place"]["rebalances_per_year"],
            cell["place"]["band"],
            *(shown.value(cell["cell"], strategy, measure) for measure in measures),
        ]
        for cell in test.cells("trade_off")
    ]
    columns = [Column(MEASURES[measure], _format(test, strategy, measure)) for measure in measures]
    headings: list[Column | str] = ["Rebalances a year", Column("Band", "g"), *columns]
    return Table(f"Cost against risk, {strategy}", headings, rows, shown.note("P&L is after costs."))


def reverse_tables(test: StoredStressTest) -> list[Table]:
    """For each criterion, the lapse error that breaches it in each direction."""
    if not test.manifest["breaches"]:
        return []
    study = test.manifest["study"]
    by_default = "As stress.reverse.cte_limit is not set, each limit is twice the unstressed CTE95. "
    passing = f"A quarter passes by the {study['effectiveness']['test']} test on the whole liability. "
    return [
        _reverse_table(test, "cte95", "", by_default * (study["stress"]["reverse"]["cte_limit"] is None)),
        _reverse_table(test, "pass_rate", ".1%", passing),
    ]


def _reverse_table(test: StoredStressTest, criterion: str, spec: str, note: str) -> Table:
    found = [breach for breach in test.manifest["breaches"] if breach["criterion"] == criterion]
    rows = [
        [down["strategy"], down["unstressed"], down["limit"], _breach(down), _breach(up)]
        for down, up in zip(found[::2], found[1::2], strict=True)
    ]
    note += "The error is the share by which actual lapse rates differ, while the booking and the hedge stay."
    if any(breach["factor_error"] for breach in found):
        note += " ± is one standard error, for the limit as it stands."
    if reasons := dict.fromkeys(breach["reason"] for breach in found if "reason" in breach):
        note += f" Not tested: {'; '.join(reasons)}."
    columns = [Column("With no error", spec), Column("Limit", spec)]
    columns += [Column(f"{side} lapses", ".1%") for side in ("Fewer", "More")]
    title = f"Reverse stress: the lapse error that breaches a limit on {CRITERIA[criterion]}"
    return Table(title, ["Strategy", *columns], rows, note)


def _breach(found: Breach) -> Cell:
    if found["factor"] is not None:
        return Measured(found["factor"] - 1, found["factor_error"])
    if found["status"] == NO_BREACH:
        return f"holds to {found['searched_to'] - 1:+.0%}"
    return "fails with no error" if found["status"] == ALREADY else found["status"]


def _revaluation_table(test: StoredStressTest, topic: str, cells: Sequence[Row]) -> Table:
    measures, spec = ("liability", "revaluation"), _day_one_format(test)
    rows = [
        [cell["stress"], *(_cell(of_liability(test, cell["cell"], key), "value") for key in measures)]
        for cell in (test.cells(UNSTRESSED)[0], *cells)
    ]
    note = "The liability alone, booked at once: no hedge offsets it, and it is not in the later P&L."
    columns = [Column(MEASURES[key], spec) for key in measures]
    return Table(f"{TOPICS[topic]}: day one", ["Stress", *columns], rows, note, strong=[0])


def _change_table(test: StoredStressTest, title: str, cells: Sequence[Row], measure: str) -> Table:
    """Each reference cell's level, followed by the changes from it."""
    rows: list[list[Cell]] = []
    shown, strong = _Shown(test), []
    for reference in dict.fromkeys(cell["reference"] for cell in cells):
        strong.append(len(rows))
        rows.append(
            [f"Level, {reference}", *(shown.value(reference, name, measure) for name in test.strategies)]
        )
        rows += [
            [cell["stress"], *(shown.change(cell["cell"], name, measure) for name in test.strategies)]
            for cell in cells
            if cell["reference"] == reference
        ]
    columns = [Column(name, _format(test, name, measure, 4)) for name in test.strategies]
    note = shown.note("Under the level stand the changes from it, taken path by path.")
    return Table(title, ["Change with", *columns], rows, note, strong=strong)


class _Shown:
    """Hands out a table's figures, and remembers what its note must say of them."""

    def __init__(self, test: StoredStressTest) -> None:
        self._test, self._errors = test, False
        self._reasons: dict[str | None, None] = {}

    def value(self, *where: str) -> Cell:
        return self._noted(self._test.figures(*where), "value")

    def change(self, *where: str) -> Cell:
        return self._noted(self._test.figures(*where), "change")

    def note(self, *sentences: str) -> str:
        reasons = "; ".join(filter(None, self._reasons))
        errors = ["± is one standard error."] * self._errors
        missing = [f"Where a figure or its error is missing: {reasons}."] * bool(reasons)
        return " ".join(["Present values.", *sentences, *errors, *missing])

    def _noted(self, figures: Row, key: str) -> Cell:
        cell = _cell(figures, key)
        self._errors |= isinstance(cell, Measured)
        self._reasons[figures["reason"]] = None
        return cell


def _cell(figures: Row, key: str) -> Cell:
    error = figures["error" if key == "value" else "change_error"]
    return Measured(figures[key], error) if error else figures[key]


def _format(test: StoredStressTest, strategy: str, measure: str, digits: int = 3) -> str:
    """So many digits of the strategy's own spread, as the spreads differ fifty-fold."""
    if measure == "pass_rate":
        return ".1%"
    sizes = (test.figures(UNSTRESSED, strategy, key)["value"] for key in ("std", "mean"))
    size = (
        test.figures(UNSTRESSED, strategy, "costs")["value"]
        if measure == "costs"
        else next(filter(None, sizes), 0)
    )
    return f",.{min(decimals(size, digits), 6)}f" if size else ""


def _day_one_format(test: StoredStressTest) -> str:
    largest = max(abs(of_liability(test, cell["cell"], "liability")["value"]) for cell in test.cells())
    return f",.{min(decimals(largest, 4), 6)}f"
