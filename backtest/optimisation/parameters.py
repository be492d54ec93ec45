"""The numbers of a strategy that are fitted."""

import inspect
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from backtest.study.hedge import StrategyEntry
from backtest.study.messages import explain
from backtest.study.overrides import with_key
from market_data.base.errors import InputError
from strategies.corrections import TERMS, Corrected

_RULES = {"hedge_ratio": (0.0, 2.0), "band": (0.0, 0.6), "speed": (0.05, 1.0)}
_PATHS_PER_WEIGHT = 25
_MOST_WORK = 5e8
"""Weights times paths times steps, in one round."""


@dataclass(frozen=True)
class Parameter:
    """A dotted key of the strategy's entry. A correction's weight has no bounds."""

    key: str
    start: float
    low: float = -math.inf
    high: float = math.inf


def named(entry: StrategyEntry, texts: Iterable[str]) -> list[Parameter]:
    """From "KEY" or "KEY=LOW:HIGH"."""
    numbers, found = _numbers(entry), {}
    for text in texts:
        key, _, span = (part.strip() for part in text.partition("="))
        key = key if key in numbers else f"params.{key}"
        if key not in numbers:
            raise InputError(
                f'Strategy "{entry.name}" has no number "{text.partition("=")[0]}" to fit. Use one of: '
                f"{', '.join(numbers)}."
            )
        start = numbers[key]
        usual = (
            (start / 10, 10 * start) if key.startswith("limits") else (min(0, 2 * start), max(2, 2 * start))
        )
        try:
            low, high = map(float, span.split(":")) if span else _RULES.get(key, usual)
            if not -math.inf < low < high < math.inf:
                raise ValueError(span)
        except ValueError:
            raise InputError(
                f"--parameter {text}: write its range as LOW:HIGH, such as band=0:0.3."
            ) from None
        found[key] = Parameter(key, min(max(start, low), high), low, high)
        for end in (low, high):
            with_values(entry, [found[key]], [end]).build()
    return list(found.values())


def corrections(
    entry: StrategyEntry, instruments: Sequence[str], effective_paths: float, work: float, has_costs: bool
) -> list[Parameter]:
    """As many weights as the paths and the time allow; and, against costs, the band and the speed."""
    if not instruments:
        raise InputError(f'Strategy "{entry.name}" holds nothing to correct. Choose one that hedges.')
    most = max(int(min(effective_paths / _PATHS_PER_WEIGHT, _MOST_WORK / work)) // len(instruments), 3)
    weights = [
        Parameter(f"corrections.{name}.{term}", entry.corrections.get(name, {}).get(term, 0.0))
        for name in instruments
        for term in TERMS[:most]
    ]
    return weights + named(entry, ["band", "speed"] * has_costs)


def with_values(
    entry: StrategyEntry, parameters: Sequence[Parameter], values: Iterable[float]
) -> StrategyEntry:
    keys: Any = {name: getattr(entry, name) for name in entry.model_fields_set}
    if entry.limits:
        keys["limits"] = entry.limits.model_dump(exclude_none=True)
    for parameter, value in zip(parameters, values, strict=True):
        if value or not parameter.key.startswith("corrections") or parameter.start:
            keys = with_key(keys, parameter.key, float(value))
    try:
        return StrategyEntry.model_validate(keys)
    except ValidationError as error:
        raise InputError(
            f"{' '.join(explain(error, StrategyEntry, keys))} Narrow the parameter's range."
        ) from None


def _numbers(entry: StrategyEntry) -> Mapping[str, float]:
    strategy = entry.build()
    maker = type(strategy.base if isinstance(strategy, Corrected) else strategy)
    params = {
        name: argument.default for name, argument in inspect.signature(maker).parameters.items()
    } | entry.params
    given = {key: getattr(entry, key) for key in _RULES} | {
        f"params.{key}": value for key, value in params.items()
    }
    given |= {f"limits.{key}": value for key, value in entry.limits or ()}
    return {key: float(value) for key, value in given.items() if type(value) in (int, float)}
