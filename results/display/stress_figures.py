"""A stress test's figures as they are shown: as losses, so that a rise is always adverse."""

from collections.abc import Iterable

from results.display.money import Money
from results.display.summary import NO_HEDGE
from results.storage.stress import Row, StoredStressTest
from results.storage.stress_columns import SINGLE_STRESSES, STRESSED_LINES, UNHEDGED, UNSTRESSED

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


def label(test: StoredStressTest, measure: str) -> str:
    """What `as_loss` gives for this measure."""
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


def inline(test: StoredStressTest, measure: str) -> str:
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
    """The rise in the liability, or 0 if it is as small as a shock causes just by widening the grid."""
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
    return sorted((own for own in found if own["change"] is not None), key=lambda own: -own["change"])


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
    """A sweep may bring in others, which have nothing to be compared with."""
    return [name for name in test.strategies if test.figures(UNSTRESSED, name, "mean")["value"] is not None]


def unhedged(test: StoredStressTest) -> list[str]:
    """`NO_HEDGE`, unless a strategy is that already or the test is too old to hold its figures."""
    keys = ("mean", risk_measure(test))
    bare = [of_liability(test, UNSTRESSED, f"unhedged_{key}")["value"] for key in keys]
    if None in bare or NO_HEDGE in test.strategies:
        return []
    for name in unstressed_strategies(test):
        own = (as_loss(test, UNSTRESSED, name, key)["value"] for key in keys)
        if all(abs(first - second) <= 1e-9 * abs(first) for first, second in zip(own, bare, strict=True)):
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


def subject(test: StoredStressTest) -> str:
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
