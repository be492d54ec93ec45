"""The finding of a stress test, in a few sentences computed from its table."""

from collections.abc import Iterator

from results.report.answer import amount
from results.statistics import Z95
from results.stress.columns import ALREADY, BREACH, CHANGES, NO_BREACH, NON_MARKET, WRONG
from results.stress.store import Row, StressTest, headline_measure, safest
from results.stress.tables import cells_on, day_one
from results.tables import Measured, texts

OPENINGS = {
    WRONG: "If the assumption is wrong, the worst case",
    NON_MARKET: "The worst of the lapses unrelated to markets",
    "market": "The worst market shock",
    "sweep": "After day one, the worst cell of the sweep",
    "scenario": "After day one, the worst scenario",
}


def answer(test: StressTest) -> list[str]:
    """The worst case of each kind, for the strategy that leaves the least risk unstressed."""
    strategy = safest(test)
    worst = (_worst(test, topic, strategy) for topic in OPENINGS)
    return [sentence for sentence in (_revaluation(test), *worst, *_reverse(test, strategy)) if sentence]


def _revaluation(test: StressTest) -> str | None:
    moves = {cell["stress"]: day_one(test, cell["cell"]) for cell in cells_on(test, CHANGES)}
    if not moves:
        return None
    worst, *others = sorted(moves, key=moves.__getitem__)
    if moves[worst] >= 0:
        return "If the assumption changes, none of the standard changes raises the liability."
    second = (
        f", and the next is {amount(-moves[others[0]])} with “{others[0]}”"
        if others and moves[others[0]] < 0
        else ""
    )
    return (
        f"If the assumption changes, the largest day-one loss is {amount(-moves[worst])} with “{worst}”"
        f"{second}. No hedge offsets it."
    )


def _worst(test: StressTest, topic: str, strategy: str) -> str | None:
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
    doubt = ", within sampling error" if error and abs(change) <= Z95 * error else ""
    moved = day_one(test, cell["cell"]) if topic != "market" else 0
    after = f", beside a day-one {'gain' if moved > 0 else 'loss'} of {amount(abs(moved))}" if moved else ""
    return (
        f"{start} {'rises' if change > 0 else 'falls'} from {amount(figures['value'] - change)} to "
        f"{amount(figures['value'])} (by {by}{doubt}){after}."
    )


def _reverse(test: StressTest, strategy: str) -> Iterator[str]:
    found = [breach for breach in test.manifest["breaches"] if breach["strategy"] == strategy]
    for down, up in zip(found[::2], found[1::2], strict=True):
        if down["status"] == ALREADY:
            yield f"“{strategy}” {_failing(down)} with no lapse error at all."
        elif {down["status"], up["status"]} <= {BREACH, NO_BREACH}:
            yield _crossings(strategy, down, up)


def _failing(breach: Row) -> str:
    if breach["criterion"] == "cte95":
        return f"exceeds a CTE95 of {amount(breach['limit'])}"
    return f"passes the effectiveness test in under {100 * breach['limit']:g}% of quarters"


def _crossings(strategy: str, down: Row, up: Row) -> str:
    sides = [(down, "below"), (up, "above")]
    breached = [f"{abs(side['factor'] - 1):.0%} {word}" for side, word in sides if side["status"] == BREACH]
    held = [
        f"{abs(side['searched_to'] - 1):.0%} {word}" for side, word in sides if side["status"] == NO_BREACH
    ]
    if not breached:
        return f"“{strategy}” never {_failing(down)} with lapses from {' to '.join(held)} the study's."
    holding = f"; it holds as far as {held[0]}" if held else ""
    return f"“{strategy}” {_failing(down)} once lapses are {' or '.join(breached)} the study's{holding}."
