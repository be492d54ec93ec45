"""The finding of a stress test, in a few sentences computed from its table."""

from collections.abc import Iterator

from results.analysis.statistics import Z95
from results.display.answer import amount
from results.display.stress import SOLVENCY_SHOCKS, cells_on, day_one
from results.display.tables import Measured, texts
from results.storage.manifest_shapes import Breach
from results.storage.stress import StoredStressTest, headline_measure, safest
from results.storage.stress_columns import ALREADY, BREACH, CHANGES, NO_BREACH, NON_MARKET, WRONG

DAY_ONE_OPENINGS = {
    CHANGES: "If the assumption changes",
    "sweep": "In the sweep",
    "scenario": "In the scenarios",
}
OPENINGS = {
    WRONG: "If the assumption is wrong, the worst case",
    NON_MARKET: "The worst of the lapses unrelated to markets",
    "market": "The worst market shock",
    "sweep": "After day one, the worst cell of the sweep",
    "scenario": "After day one, the worst scenario",
}


def answer(test: StoredStressTest) -> list[str]:
    """The worst case of each kind, for the strategy that leaves the least risk unstressed."""
    strategy = safest(test)
    sentences = [
        *(_revaluation(test, topic) for topic in DAY_ONE_OPENINGS),
        *(_worst(test, topic, strategy) for topic in OPENINGS),
        _solvency(test),
        *_reverse(test, strategy),
    ]
    return [sentence for sentence in sentences if sentence]


def _revaluation(test: StoredStressTest, topic: str) -> str | None:
    moves = {cell["stress"]: day_one(test, cell["cell"]) for cell in cells_on(test, topic)}
    if not any(moves.values()):
        return None
    losses = sorted((move, name) for name, move in moves.items() if move < 0)
    if not losses:
        return f"{DAY_ONE_OPENINGS[topic]}, the opening liability never rises."
    largest = ", and the next is ".join(f"{amount(-move)} with “{name}”" for move, name in losses[:2])
    return f"{DAY_ONE_OPENINGS[topic]}, the largest day-one loss is {largest}."


def _worst(test: StoredStressTest, topic: str, strategy: str) -> str | None:
    measure = headline_measure(test)
    label, harm = ("CTE95", 1) if measure == "cte95" else ("mean P&L", -1)
    found = [(cell, test.figures(cell["cell"], strategy, measure)) for cell in cells_on(test, topic)]
    found = [(cell, figures) for cell, figures in found if figures["change"] is not None]
    if not found:
        return None
    cell, figures = max(found, key=lambda pair: harm * pair[1]["change"])
    change, error = figures["change"], figures["change_error"]
    start = f"{OPENINGS[topic]} for “{strategy}” is “{cell['stress']}”: its {label}"
    if not change:
        return f"{start} stays at {amount(figures['value'])}."
    by = " ± ".join(filter(None, texts(Measured(abs(change), error)) if error else [amount(abs(change))]))
    qualifier = ", within sampling error" if error and abs(change) <= Z95 * error else ""
    moved = day_one(test, cell["cell"]) if topic != "market" else 0
    after = f", beside a day-one {'gain' if moved > 0 else 'loss'} of {amount(abs(moved))}" if moved else ""
    return (
        f"{start} {'rises' if change > 0 else 'falls'} from {amount(figures['value'] - change)} to "
        f"{amount(figures['value'])} (by {by}{qualifier}){after}."
    )


def _solvency(test: StoredStressTest) -> str | None:
    if (found := test.manifest.get("solvency")) is None:
        return None
    if (shock := found["largest"]) is None:
        return "None of Solvency II's three lapse shocks raises the liability."
    return f"Solvency II lapse risk is {amount(found['losses'][shock])}, from {SOLVENCY_SHOCKS[shock]}."


def _reverse(test: StoredStressTest, strategy: str) -> Iterator[str]:
    found = [breach for breach in test.manifest["breaches"] if breach["strategy"] == strategy]
    for down, up in zip(found[::2], found[1::2], strict=True):
        if (limit := down["limit"]) is None:
            continue
        if down["status"] == ALREADY:
            yield f"“{strategy}” {_failing(down, limit)} with no lapse error at all."
        elif {down["status"], up["status"]} <= {BREACH, NO_BREACH}:
            yield _crossings(strategy, down, up, limit)


def _failing(breach: Breach, limit: float) -> str:
    if breach["criterion"] == "cte95":
        return f"exceeds a CTE95 of {amount(limit)}"
    return f"falls short of passing the effectiveness test in {100 * limit:g}% of quarters"


def _holding(breach: Breach, limit: float) -> str:
    if breach["criterion"] == "cte95":
        return f"keeps its CTE95 within {amount(limit)}"
    return f"passes the effectiveness test in at least {100 * limit:g}% of quarters"


def _crossings(strategy: str, down: Breach, up: Breach, limit: float) -> str:
    sides = [(down, "below"), (up, "above")]
    breached = [f"{abs(side['factor'] - 1):.0%} {word}" for side, word in sides if side["factor"] is not None]
    held = [
        f"{abs(side['searched_to'] - 1):.0%} {word}" for side, word in sides if side["status"] == NO_BREACH
    ]
    if not breached:
        return f"“{strategy}” {_holding(down, limit)} with lapses from {' to '.join(held)} the study's."
    holding = f"; it holds as far as {held[0]}" if held else ""
    return (
        f"“{strategy}” {_failing(down, limit)} once lapses are {' or '.join(breached)} the study's{holding}."
    )
