"""The study that a run is given, with any strategies from Python added."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from backtest.runner.provenance import check_inputs
from backtest.study.hedge import StrategyEntry
from backtest.study.loading import StudySource, load_study
from backtest.study.overrides import Overrides
from backtest.study.schema import MAX_STRATEGIES, Study
from market_data.base.errors import InputError
from market_data.files.text import read_text
from strategies import Strategy

Strategies = Mapping[str, Strategy | type[Strategy]]


def read_study(source: StudySource, overrides: Overrides = ()) -> Study:
    """As `load_study`; but a manifest promises a repeat, so its input files must be unchanged."""
    study = load_study(source, overrides)
    if isinstance(source, str | PathLike) and (file := Path(source)).suffix.lower() == ".json":
        check_inputs(json.loads(read_text(file)), str(file.parent), "Restore it, or run the study file.")
    return study


def with_strategies(study: Study, strategies: Strategies | None) -> Study:
    if not isinstance(strategies, Mapping | None):
        raise InputError('strategies must map names to strategies, as in {"mine": MyHedge()}.')
    taken = {entry.name for entry in study.strategies}
    if (count := len(taken) + len(strategies or {})) > MAX_STRATEGIES:
        raise InputError(
            f"There are {count:,} strategies, and the limit is {MAX_STRATEGIES}. Divide them among runs."
        )
    added = [_entry(name, strategy, taken) for name, strategy in (strategies or {}).items()]
    return study.model_copy(update={"strategies": (*study.strategies, *added)})


def _entry(name: str, strategy: Any, taken: set[str]) -> StrategyEntry:
    if name in taken:
        raise InputError(f'The study already has a strategy called "{name}". Give yours another name.')
    try:
        return StrategyEntry(name=name, type=strategy)
    except ValueError as error:
        raise InputError(
            f"strategies[{name!r}] cannot be used. Give a name of 1 to 100 characters, and an object of a "
            "class derived from strategies.Strategy."
        ) from error
