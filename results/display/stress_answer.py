"""The finding of a stress test, in a few sentences computed from its table."""

import json
from collections.abc import Iterator

from results.analysis.statistics import Z95
from results.display.money import Money
from results.display.stress import SOLVENCY_SHOCKS, band_words
from results.display.stress_figures import (
    as_loss,
    cells_on,
    day_one_loss,
    headline_measure,
    inline,
    of_liability,
    ranked,
    risk_measure,
    stresses,
    subject,
)
from results.storage.manifest_shapes import Breach
from results.storage.stress import Row, StoredStressTest
from results.storage.stress_columns import ALREADY, BREACH, CHANGES, NO_BREACH, UNTESTED, WRONG

DAY_ONE_OPENINGS = {
    CHANGES: "If the assumption changes",
    "sweep": "In the sweep",
    "scenario": "In the scenarios",
}
WORST_OF = {WRONG: "If the assumption is wrong, the worst case", "market": "The worst market shock"}


def answer(test: StoredStressTest) -> list[str]:
    """The worst cases for the test's `subject`, then what holds for every strategy, then the limits."""
    strategy, money = subject(test), Money.of(test.manifest)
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
    unstressed = money(before["value"], before["error"])
    start = f"Across the sweep, the {inline(test, measure)} of “{strategy}”"
    if not any(own["change"] for own in found):
        return f"{start} stays at {unstressed}."
    ends = (found[-1], found[0]) if len(found) > 1 else found
    span = " to ".join(f"{money(own['value'], own['error'])} with “{own['cell']}”" for own in ends)
    noise = " Every change is within sampling error." * all(_is_noise(own) for own in found)
    return (
        f"{start} {'runs from' if len(found) > 1 else 'is'} {span}, against {unstressed} unstressed.{noise}"
    )


def _worst(test: StoredStressTest, strategy: str, money: Money) -> Iterator[str]:
    """The worst of all, and then the worst of each kind that it is not."""
    cells, name = stresses(test), inline(test, headline_measure(test))
    if all(cell["part"] == "sweep" for cell in cells) or not (found := ranked(test, cells, strategy)):
        return
    worst = found[0]
    moved = day_one_loss(test, worst["cell"]) if worst["part"] != "market" else 0
    after = f", after a day-one {'loss' if moved > 0 else 'gain'} of {money(abs(moved))}" if moved else ""
    level = f" to {money(worst['value'], worst['error'])}" * bool(worst["change"])
    yield (
        f"The worst stress for “{strategy}” is “{worst['cell']}”: its {name} "
        f"{_moves(worst, money)}{level}{after}."
    )
    for topic, opening in WORST_OF.items():
        own = next(iter(ranked(test, cells_on(test, topic), strategy)), worst)
        if own["cell"] != worst["cell"]:
            yield f"{opening} is “{own['stress']}”: {name} {_moves(own, money)}."


def _moves(figures: Row, money: Money) -> str:
    if not (change := figures["change"]):
        return f"stays at {money(figures['value'], figures['error'])}"
    size = money.with_basis_points(abs(change), figures["change_error"])
    return f"{'rises' if change > 0 else 'falls'}{', within sampling error,' * _is_noise(figures)} by {size}"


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
    worst = max(found, key=lambda own: own["value"] or 0, default=None)
    if worst is None or (worst["value"] or 0) <= 0:
        return ""
    return (
        "Unlocking a wrong assumption at the horizon would add a mean loss of up to "
        f"{money(worst['value'], worst['error'])}, with “{worst['stress']}”. The other figures omit it."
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
        risk, costs = (
            money(own["value"], own["error"]) for own in (figure(cell, measure), figure(cell, "costs"))
        )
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
