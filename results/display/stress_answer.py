"""The finding of a stress test in a few sentences and one table, for a terminal or a report's first page."""

import json
from collections.abc import Iterator
from dataclasses import replace

from results.analysis.statistics import Z95
from results.display.money import Money
from results.display.stress import (
    SIGNS,
    SOLVENCY_SHOCKS,
    TableFigures,
    as_loss,
    band_words,
    cells_on,
    change_table,
    day_one_loss,
    headline_measure,
    label_in_sentence,
    main_strategy,
    no_hedge_row,
    of_liability,
    ranked,
    risk_measure,
    stresses,
    trade_off_table,
    unstressed_strategies,
    unstressed_table,
)
from results.display.tables import Cell, Column, Measured, Table
from results.storage.manifest import Breach
from results.storage.stress import ALREADY, BREACH, CHANGES, NO_BREACH, UNTESTED, WRONG, Row, StoredStressTest

DAY_ONE_OPENINGS = {
    CHANGES: "If the assumption changes",
    "sweep": "In the sweep",
    "scenario": "In the scenarios",
}
WORST_OF = {WRONG: "If the assumption is wrong, the worst case", "market": "The worst market shock"}

MOST_ROWS = 21
"""The default trade-off at its largest, and no hedge."""
MOST_SWEPT = 9
"""A longer sweep does not fit on one screen."""


def answer(test: StoredStressTest) -> list[str]:
    """The worst cases for the `main_strategy`, then what holds for every strategy, then the limits."""
    strategy, money = main_strategy(test), Money.of(test.manifest)
    sentences = [
        _sweep(test, strategy, money),
        *_worst(test, strategy, money),
        *(_day_one(test, topic, money) for topic in DAY_ONE_OPENINGS),
        _unlock(test, money),
        _unlock_at_horizon(test, money),
        _solvency(test, money),
        _trade_off(test, strategy, money),
        *_reverse(test, strategy, money),
    ]
    return [sentence for sentence in sentences if sentence] or [f"No stress applies to “{strategy}”."]


def _sweep(test: StoredStressTest, strategy: str, money: Money) -> str:
    if not (found := ranked(test, test.cells("sweep"), strategy)):
        return ""
    measure = headline_measure(test)
    before = as_loss(test, found[0]["reference"], strategy, measure)
    unstressed = _amount(before, money)
    start = f"Across the sweep, the {label_in_sentence(test, measure)} of “{strategy}”"
    if not any(cell["change"] for cell in found):
        return f"{start} stays at {unstressed}."
    ends = (found[-1], found[0]) if len(found) > 1 else found
    span = " to ".join(f"{_amount(cell, money)} with “{cell['cell']}”" for cell in ends)
    noise = " Every change is within sampling error." * all(_is_noise(cell) for cell in found)
    return (
        f"{start} {'runs from' if len(found) > 1 else 'is'} {span}, against {unstressed} unstressed.{noise}"
    )


def _worst(test: StoredStressTest, strategy: str, money: Money) -> Iterator[str]:
    """The worst stress of all, then the worst wrong assumption and market shock if they are others."""
    cells, name = stresses(test), label_in_sentence(test, headline_measure(test))
    if all(cell["part"] == "sweep" for cell in cells) or not (found := ranked(test, cells, strategy)):
        return
    worst = found[0]
    moved = day_one_loss(test, worst["cell"]) if worst["part"] != "market" else 0
    after = f", after a day-one {'loss' if moved > 0 else 'gain'} of {money(abs(moved))}" if moved else ""
    level = f" to {_amount(worst, money)}" * bool(worst["change"])
    yield (
        f"The worst stress for “{strategy}” is “{worst['cell']}”: its {name} "
        f"{_moves(worst, money)}{level}{after}."
    )
    for topic, opening in WORST_OF.items():
        of_topic = next(iter(ranked(test, cells_on(test, topic), strategy)), worst)
        if of_topic["cell"] != worst["cell"]:
            yield f"{opening} is “{of_topic['stress']}”: {name} {_moves(of_topic, money)}."


def _moves(figures: Row, money: Money) -> str:
    if not (change := figures["change"]):
        return f"stays at {_amount(figures, money)}"
    size = money.with_basis_points(abs(change), figures["change_error"])
    return f"{'rises' if change > 0 else 'falls'}{', within sampling error,' * _is_noise(figures)} by {size}"


def _amount(figures: Row, money: Money) -> str:
    return money(figures["value"], figures["error"])


def _is_noise(figures: Row) -> bool:
    return figures["change_error"] is not None and abs(figures["change"]) <= Z95 * figures["change_error"]


def _day_one(test: StoredStressTest, topic: str, money: Money) -> str:
    losses = {cell["stress"]: day_one_loss(test, cell["cell"]) for cell in cells_on(test, topic)}
    if not any(losses.values()):
        return ""
    name = max(losses, key=lambda name: losses[name])
    if losses[name] <= 0:
        return f"{DAY_ONE_OPENINGS[topic]}, the opening liability never rises."
    loss = money.with_basis_points(losses[name])
    return f"{DAY_ONE_OPENINGS[topic]}, the largest day-one loss is {loss}, with “{name}”."


def _unlock(test: StoredStressTest, money: Money) -> str:
    """The standard set's crash that is followed by an unlock."""
    for cell in test.cells("market"):
        if "unlocks" in json.loads(cell["keys"]):
            found = of_liability(test, cell["cell"], "lapse_unlock")
            kind = "gain" if found["value"] < 0 else "loss"
            return (
                f"In “{cell['stress']}”, the unlock alone is a mean {kind} "
                f"of {money.with_basis_points(abs(found['value']), found['error'])}."
            )
    return ""


def _unlock_at_horizon(test: StoredStressTest, money: Money) -> str:
    found = [cell | of_liability(test, cell["cell"], "unlock_at_horizon") for cell in stresses(test)]
    worst = max(found, key=lambda cell: cell["value"] or 0, default=None)
    if worst is None or (worst["value"] or 0) <= 0:
        return ""
    return (
        "Unlocking a wrong assumption at the horizon would add a mean loss of up to "
        f"{_amount(worst, money)}, with “{worst['stress']}”. The other figures omit it."
    )


def _solvency(test: StoredStressTest, money: Money) -> str:
    if (found := test.manifest.get("solvency")) is None:
        return ""
    if (shock := found["largest"]) is None:
        return "None of Solvency II's three lapse shocks raises the liability."
    loss = money.with_basis_points(found["losses"][shock])
    return f"Solvency II lapse risk is {loss}, from {SOLVENCY_SHOCKS[shock]}."


def _trade_off(test: StoredStressTest, strategy: str, money: Money) -> str:
    if not (cells := test.cells("trade_off")):
        return ""
    measure = risk_measure(test)
    aim, name = ("risk", "standard deviation") if measure == "std" else ("loss", "loss")

    def figure(cell: Row, key: str) -> Row:
        return as_loss(test, cell["cell"], strategy, key)

    def result(cell: Row) -> str:
        risk, costs = (_amount(figure(cell, key), money) for key in (measure, "costs"))
        rule = f"{cell['place']['rebalances_per_year']} times a year with {band_words(cell['place']['band'])}"
        return f"{rule}: a {name} of {risk}, for costs of {costs}"

    safest = min(cells, key=lambda cell: figure(cell, measure)["value"])
    cheapest = min([safest, *cells], key=lambda cell: figure(cell, "costs")["value"])
    best = result(safest)
    other = f" The cheapest is {result(cheapest)}." * (cheapest is not safest)
    return f"For “{strategy}”, the least {aim} on these paths comes from rebalancing {best}.{other}"


def _reverse(test: StoredStressTest, strategy: str, money: Money) -> Iterator[str]:
    found = [breach for breach in test.manifest["breaches"] if breach["strategy"] == strategy]
    for down, up in zip(found[::2], found[1::2], strict=True):
        if (limit := down["limit"]) is None or down["status"] == UNTESTED:
            name = "the pass rate" if down["criterion"] == "pass_rate" else money.cte
            yield f"The reverse stress of “{strategy}” on {name} was not run: {down['reason']}."
        elif down["status"] == ALREADY:
            yield f"“{strategy}” {_failing(down, limit, money)} even unstressed."
        elif {down["status"], up["status"]} <= {BREACH, NO_BREACH}:
            yield _crossings(strategy, down, up, limit, money)


def _failing(breach: Breach, limit: float, money: Money) -> str:
    if breach["criterion"] != "pass_rate":
        return f"exceeds a {money.cte} of {money(limit)}"
    return f"passes the effectiveness test in under {100 * limit:g}% of quarters"


def _holding(breach: Breach, limit: float, money: Money) -> str:
    if breach["criterion"] != "pass_rate":
        return f"keeps its {money.cte} within {money(limit)}"
    return f"passes the effectiveness test in at least {100 * limit:g}% of quarters"


def _crossings(strategy: str, down: Breach, up: Breach, limit: float, money: Money) -> str:
    sides = [(down, "below"), (up, "above")]
    breached = [f"{abs(side['factor'] - 1):.0%} {word}" for side, word in sides if side["factor"] is not None]
    held = [
        f"{abs(side['searched_to'] - 1):.0%} {word}" for side, word in sides if side["status"] == NO_BREACH
    ]
    if not breached:
        return (
            f"“{strategy}” {_holding(down, limit, money)} with lapses from {' to '.join(held)} the study's."
        )
    holding = f"; it holds as far as {held[0]}" if held else ""
    failing = _failing(down, limit, money)
    return f"“{strategy}” {failing} once lapses are {' or '.join(breached)} the study's{holding}."


def main_tables(test: StoredStressTest) -> list[Table]:
    """What a terminal or a notebook shows."""
    short = 0 < len(test.cells("sweep")) <= MOST_SWEPT
    return [first_table(test), *([change_table(test, "sweep", headline_measure(test))] if short else [])]


def first_table(test: StoredStressTest) -> Table:
    if stresses(test):
        return _worst_table(test)
    if not test.cells("trade_off"):
        return unstressed_table(test)
    table = trade_off_table(test, main_strategy(test))
    if len(table.rows) <= MOST_ROWS:
        return table
    return replace(
        table, rows=table.rows[:MOST_ROWS], note=f"{table.note} The report's appendix has more rows."
    )


def _worst_table(test: StoredStressTest) -> Table:
    measure, shown, cells = headline_measure(test), TableFigures(test), stresses(test)
    names = [*no_hedge_row(test), *unstressed_strategies(test)]
    rows: list[list[Cell]] = []
    for name in names:
        worst = next(iter(ranked(test, cells, name)), None)
        if worst is None or worst["change"] <= 0:
            verdict = "none is adverse" if worst else "none applies"
            rows.append([name, verdict, shown.value(cells[0]["reference"], name, measure), "", "", ""])
            continue
        levels = (shown.value(worst[key], name, measure) for key in ("reference", "cell"))
        change = shown.change(worst["cell"], name, measure)
        points = Measured(*(shown.money.basis_points(worst[key]) for key in ("change", "change_error")))
        rows.append([name, worst["cell"], *levels, change, points])
    columns: list[Column | str] = ["Strategy", "Worst stress"]
    columns += [shown.levels(measure, heading) for heading in ("Unstressed", "Stressed")]
    columns += [shown.changes(measure, "Change")]
    notes = [SIGNS]
    if shown.money.account:
        columns.append(Column("In bp", "+,.0f", coloured=True))
        notes.append(f"Basis points are of the opening account value, {shown.money(shown.money.account)}.")
    if any(day_one_loss(test, cell["cell"]) for cell in cells if cell["part"] != "market"):
        notes.append("Day-one losses are not included.")
    return Table(
        f"Each strategy's {label_in_sentence(test, measure)} under its worst stress",
        columns,
        [row[: len(columns)] for row in rows],
        shown.note(*notes),
        strong=[names.index(main_strategy(test))],
    )
