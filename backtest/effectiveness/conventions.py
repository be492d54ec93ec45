"""Effectiveness tests on a user's own file, under a stated sign convention."""

from dataclasses import dataclass

from backtest.effectiveness.changes import Changes
from market_data.base.errors import InputError
from results.effectiveness import Rules, assess
from results.effectiveness.warnings import looks_like_levels, looks_reversed
from results.errors import ResultsError
from results.storage.effectiveness_shapes import Assessment


@dataclass(frozen=True)
class Convention:
    """What the column that the hedge's gain is compared with holds."""

    meaning: str
    perfect: str
    if_reversed: str
    sign: int = 1
    """Turns the column into what a perfect hedge would gain."""
    headings: tuple[str, str] = ("Hedge gain", "Liability rise")


class FileAssessment(Assessment):
    """What `gimmel effectiveness FILE --json` prints."""

    file: str
    against: str
    convention: str
    warnings: list[str]


CONVENTIONS = {
    "rise": Convention(
        "the rise in the liability (positive is a loss)",
        "A perfect hedge makes them equal.",
        "If it is positive when the insurer gains, pass --liability-sign gain.",
    ),
    "gain": Convention(
        "the insurer's gain on the liability (positive is a fall)",
        "A perfect hedge makes them cancel. Results show the liability's rise, with the sign turned.",
        "If it is positive when the liability rises, leave out --liability-sign gain.",
        sign=-1,
    ),
    "modelled": Convention(
        "the gain that the model gave for the same hedge",
        "A perfect model makes them equal.",
        "Give gains as positive in both columns.",
        headings=("Actual gain", "Modelled gain"),
    ),
}


def assess_changes(
    changes: Changes,
    against: str,
    rules: Rules,
    negligible: float | None = None,
    lags: int | None = None,
    cte_level: float = 0.95,
) -> FileAssessment:
    """`assess` on a file, with its `convention` and `warnings`. `against` is one of `CONVENTIONS`."""
    convention = CONVENTIONS[against]
    hedge, other = (f'column "{column}"' for column in changes.columns)
    target = convention.sign * changes.other + 0.0
    try:
        report = assess(
            changes.hedge,
            target,
            rules,
            negligible=negligible,
            lags=lags,
            labels=changes.labels,
            names=(hedge, other),
            cte_level=cte_level,
        )
    except ResultsError as error:
        raise InputError(f"{changes.name}: {error}") from error

    warnings = list(changes.warnings)
    if looks_reversed(report["regression"]):
        warnings.append(
            f"The signs look reversed: the slope is {report['regression']['slope']:.2f}, where a perfect "
            f"match gives 1. Check {other}. {convention.if_reversed}"
        )
    if looks_like_levels(target):
        warnings.append(
            f"The values in {other} follow each other closely, as levels or running totals do, and those can "
            "pass without any hedging. Give each period's change."
        )
    stated = f"The hedge's gain is {hedge}; {other} is {convention.meaning}. {convention.perfect}"
    if against != "modelled":
        stated += " Fees and benefits are in the hedged item only if that column includes them."
    return {"file": changes.name, "against": against, "convention": stated, **report, "warnings": warnings}
