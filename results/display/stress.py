"""A stress test's tables, part by part. Figures are shown as losses, so that a rise is always adverse."""

from collections.abc import Iterable, Sequence

from results.display.money import Money
from results.display.summary import NO_HEDGE
from results.display.tables import Cell, Column, Measured, Table, error_sentences
from results.storage.manifest import Breach
from results.storage.stress import (
    CHANGES,
    NO_BREACH,
    NON_MARKET,
    SINGLE_STRESSES,
    STRESSED_LINES,
    UNHEDGED,
    UNSTRESSED,
    WRONG,
    Row,
    StoredStressTest,
)

GRID_NOISE = 1e-4
GAINS = ("revaluation", "mean", "total", "unhedged_mean", "pass_rate", *STRESSED_LINES)
"""The stored measures of which more is better."""

_LINES = {
    "lapse_assumption": "wrong lapse assumption",
    "lapse_shock": "non-market lapses",
    "lapse_unlock": "unlocks",
    "unlock_at_horizon": "unlock at the horizon",
    "unexplained": "unexplained",
}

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


def label(test: StoredStressTest, measure: str) -> str:
    """The name of a measure, as `as_loss` gives it."""
    money = Money.of(test.manifest)
    risks = {"mean": "Mean loss", "std": "Std dev", "var": money.var, "cte": money.cte}
    return {
        **risks,
        **{f"unhedged_{key}": f"{name} with no hedge" for key, name in risks.items()},
        **{line: f"Mean loss: {name}" for line, name in _LINES.items()},
        **{f"{line}_std": f"Std dev: {name}" for line, name in _LINES.items()},
        "var95": "VaR95",
        "cte95": "CTE95",
        "liability": "Opening liability",
        "revaluation": "Day-one loss",
        "total": "Day-one plus mean loss",
        "costs": "Mean costs",
        "pass_rate": "Share of quarters that fail",
    }[measure]


def label_in_sentence(test: StoredStressTest, measure: str) -> str:
    """The label within a sentence."""
    text = label(test, measure)
    return text if text.startswith(("CTE", "VaR")) else text[0].lower() + text[1:]


def as_loss(test: StoredStressTest, cell: str, strategy: str, measure: str) -> Row:
    """`test.figures` with gains turned into losses. The strategy may also be `NO_HEDGE`."""
    if strategy == NO_HEDGE and strategy not in test.strategies:
        if measure in UNHEDGED:
            return of_liability(test, cell, f"unhedged_{measure}")
        known = 0.0 if measure == "costs" else None
        return {"value": known, "error": None, "change": known, "change_error": None, "reason": None}
    figures = test.figures(cell, strategy, measure)
    for key in ("value", "change") if measure in GAINS else ():
        if figures[key] is not None:
            figures[key] = (1.0 if (measure, key) == ("pass_rate", "value") else 0.0) - figures[key]
    return figures


def of_liability(test: StoredStressTest, cell: str, measure: str) -> Row:
    """A figure that is the same for all strategies."""
    found = [as_loss(test, cell, strategy, measure) for strategy in test.strategies]
    return next((figures for figures in found if figures["value"] is not None), found[0])


def day_one_loss(test: StoredStressTest, cell: str) -> float:
    """The rise in the liability. A shock widens the grid, so a rise within the grid's noise counts as 0."""
    moved, liability = (of_liability(test, cell, key)["value"] for key in ("revaluation", "liability"))
    return moved if abs(moved) > GRID_NOISE * abs(liability) else 0.0


def cells_on(test: StoredStressTest, topic: str) -> list[Row]:
    """The cells of a part, or of a question within the standard lapse set."""
    return test.cells(topic) or [cell for cell in test.cells("lapse") if cell["question"] == topic]


def stresses(test: StoredStressTest) -> list[Row]:
    """The cells among which the worst is sought. The matrix counts only where it was run alone."""
    return test.cells(*SINGLE_STRESSES) or test.cells("matrix")


def ranked(test: StoredStressTest, cells: Iterable[Row], strategy: str) -> list[Row]:
    """The cells with their figures of the headline measure, the most adverse change first."""
    measure = headline_measure(test)
    found = (cell | as_loss(test, cell["cell"], strategy, measure) for cell in cells)
    return sorted((cell for cell in found if cell["change"] is not None), key=lambda cell: -cell["change"])


def swept_keys(test: StoredStressTest) -> list[str]:
    """The keys that take more than one value in the sweep."""
    places = [cell["place"] for cell in test.cells("sweep")]
    keys = dict.fromkeys(key for place in places for key in place)
    return [key for key in keys if len({place.get(key) for place in places}) > 1]


def headline_measure(test: StoredStressTest) -> str:
    """The CTE, or the mean where there are too few paths for it."""
    return "mean" if test.figures(UNSTRESSED, test.strategies[0], "cte")["value"] is None else "cte"


def risk_measure(test: StoredStressTest) -> str:
    return "std" if test.manifest["paths"] > 1 else "mean"


def unstressed_strategies(test: StoredStressTest) -> list[str]:
    """The study's strategies, less any that a sweep brings in: those have no unstressed figures."""
    return [name for name in test.strategies if test.figures(UNSTRESSED, name, "mean")["value"] is not None]


def no_hedge_row(test: StoredStressTest) -> list[str]:
    """`[NO_HEDGE]` for an extra row; empty if a strategy is unhedged, or an old test lacks the figures."""
    keys = ("mean", risk_measure(test))
    no_hedge = [of_liability(test, UNSTRESSED, f"unhedged_{key}")["value"] for key in keys]
    if None in no_hedge or NO_HEDGE in test.strategies:
        return []
    for name in unstressed_strategies(test):
        hedged = (as_loss(test, UNSTRESSED, name, key)["value"] for key in keys)
        if all(
            abs(first - second) <= 1e-9 * abs(first) for first, second in zip(hedged, no_hedge, strict=True)
        ):
            return []
    return [NO_HEDGE]


def affected(test: StoredStressTest, cells: Iterable[Row]) -> list[str]:
    """The strategies whose results these cells change."""
    names = [cell["cell"] for cell in cells]
    return [
        strategy
        for strategy in unstressed_strategies(test)
        if any(test.figures(name, strategy, "mean")["change"] for name in names)
    ]


def main_strategy(test: StoredStressTest) -> str:
    """The strategy that the answer is about: the least risky of those swept, or else of those affected."""
    names, sweep = unstressed_strategies(test), test.cells("sweep")
    keys = sweep[0]["place"] if sweep else ()
    swept = [
        name
        for number, name in enumerate(names)
        if any(key.startswith((f"strategies.{name}.", f"strategies.{number}.")) for key in keys)
    ]
    candidates = swept or affected(test, sweep or stresses(test) or test.cells("trade_off")) or names
    measure = risk_measure(test)
    return min(candidates, key=lambda name: abs(test.figures(UNSTRESSED, name, measure)["value"]))


class TableFigures:
    """Gives one table its cells and columns, and collects what its note must say about their errors."""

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
        errors = error_sentences(self._errors, self._reasons)
        return " ".join(["Present values; losses are positive.", *sentences, *errors])

    def _noted(self, figures: Row, key: str, error: str) -> Cell:
        self._errors |= bool(figures[error])
        self._reasons[figures["reason"]] = None
        return Measured(figures[key], figures[error]) if figures[error] else figures[key]


def unstressed_table(test: StoredStressTest, cell: str = UNSTRESSED) -> Table:
    """The levels that changes are measured from."""
    shown, measures = TableFigures(test), ["mean", "std", "var", "cte", "costs"]
    measures = measures if test.manifest["paths"] > 1 else ["mean", "costs"]
    measures += ["pass_rate"] * has_pass_rates(test)
    rows = [
        [name, *(shown.value(cell, name, measure) for measure in measures)]
        for name in (*no_hedge_row(test), *unstressed_strategies(test))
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
        *(change_table(test, topic, measure) for measure in measures),
        *_unlock_tables(test, topic, cells),
    ]


def moves_on_day_one(test: StoredStressTest, topic: str) -> bool:
    return topic != "market" and any(day_one_loss(test, cell["cell"]) for cell in cells_on(test, topic))


def change_table(test: StoredStressTest, topic: str, measure: str) -> Table:
    cells, shown = cells_on(test, topic), TableFigures(test)
    names = [*no_hedge_row(test) * (measure != "pass_rate"), *test.strategies]
    rows = [
        [cell["stress"], *(shown.change(cell["cell"], name, measure) for name in names)] for cell in cells
    ]
    references = " or ".join(dict.fromkeys(f"“{cell['reference']}”" for cell in cells))
    after = " after day one" * moves_on_day_one(test, topic)
    return Table(
        f"{TOPICS[topic]}: change in {label_in_sentence(test, measure)}{after}",
        ["Stress", *(shown.changes(measure, name) for name in names)],
        rows,
        shown.note(f"Changes are from {references}. {SIGNS}"),
    )


def _day_one_table(test: StoredStressTest, topic: str, cells: Sequence[Row]) -> Table:
    shown = TableFigures(test)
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
    shown, rows = TableFigures(test), []
    lines = {
        "lapse_unlock": "Before the horizon, in the P&L",
        "unlock_at_horizon": "At the horizon, not in the P&L",
    }
    for cell in cells:
        found = [of_liability(test, cell["cell"], line) for line in lines]
        if any(loss["value"] for loss in found):
            rows.append([cell["stress"], *(Measured(loss["value"], loss["error"]) for loss in found)])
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
    names, shown = list(dict.fromkeys(assumed for assumed, _ in grid)), TableFigures(test)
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
    cells = [*test.cells(UNSTRESSED)[:1], *cells_on(test, WRONG), *cells_on(test, NON_MARKET)]
    shown = TableFigures(test)
    rows = [
        [cell["stress"], *(shown.value(cell["cell"], strategy, key) for key in measures)] for cell in cells
    ]
    title = f"Attribution of “{strategy}” under the lapse stresses"
    return Table(title, ["Stress", *map(shown.levels, measures)], rows, shown.note())


def trade_off_table(test: StoredStressTest, strategy: str) -> Table:
    cells, shown = test.cells("trade_off"), TableFigures(test)
    measures = ("costs", "mean", "std", "cte") if test.manifest["paths"] > 1 else ("costs", "mean")
    rows: list[list[Cell]] = [
        [name, "", *(shown.value(cells[0]["reference"], name, key) for key in measures)]
        for name in no_hedge_row(test)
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
    return found["status"]
