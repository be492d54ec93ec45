"""The shapes of a comparison of two runs."""

from typing import Any, NotRequired

from typing_extensions import TypedDict

from results.storage.summary_shapes import Headline, StrategyFigures


class Change(Headline):
    """Run b less run a. `significant` says of each figure whether that is beyond sampling error."""

    volatility_error: NotRequired[float | None]
    drawdown_error: NotRequired[float | None]
    significant: dict[str, bool | None]


class ComparedStrategy(TypedDict):
    """None where a run lacks the strategy."""

    a: StrategyFigures | None
    b: StrategyFigures | None
    change: Change | None


class ComparedInput(TypedDict):
    """A study key, version or hash in each run; None where it is not set."""

    a: object
    b: object


class Comparison(TypedDict):
    """What `compare` returns. `runs` has the locations of "a" and "b"."""

    reporting: dict[str, Any]
    units: str
    runs: dict[str, str]
    inputs: dict[str, ComparedInput]
    strategies: dict[str, ComparedStrategy]
    warnings: list[str]
