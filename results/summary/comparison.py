"""Two runs side by side: the inputs that differ, and what that does to each strategy."""

import math
from dataclasses import replace
from pathlib import PurePath
from typing import Any, NotRequired, cast

from typing_extensions import TypedDict

from results.analysis.samples import independent_paths
from results.analysis.statistics import Estimate, record
from results.storage.folder import Location
from results.storage.manifest import Reporting, flatten
from results.storage.run import StoredRun, open_run
from results.storage.shapes import Headline, StrategyFigures
from results.summary.run import UNITS, headline


class Change(Headline):
    """Run b less run a. `significant` says whether each change is beyond sampling error."""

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


def compare(first: StoredRun | Location, second: StoredRun | Location) -> Comparison:
    """The inputs in which two runs differ, and what that does to each strategy.

    Paths are paired by number. That is right whether or not the runs share their random numbers: where they
    do, it narrows the error of a difference.

    Args:
        first: Run `a`, or its folder or URL.
        second: Run `b`, likewise.

    Returns:
        The differing `inputs`, and under `strategies` the figures of `a` and `b` and their `change`, which is
        `b` less `a`. Amounts are present values.

    Example:
        >>> import backtest
        >>> import results
        >>> before = backtest.run("demo.toml", "before", report=False)
        >>> after = backtest.run("demo.toml", "after", {"hedge.costs.index": 0.001}, report=False)
        >>> comparison = results.compare(before, after)
        >>> comparison["inputs"]
        {'hedge.costs.index': {'a': 0.0005, 'b': 0.001}}
        >>> comparison["strategies"]["delta"]["change"]["significant"]["costs"]
        True
    """
    first, second = open_run(first), open_run(second)
    runs = {"a": first, "b": second}
    with_errors = all(map(independent_paths, runs.values()))
    strategies: dict[str, ComparedStrategy] = {}
    for name in dict.fromkeys(first.strategies + second.strategies):
        a, b = (_figures(run, name, Reporting.of(first.manifest)) for run in (first, second))
        strategies[name] = {
            "a": a,
            "b": b,
            "change": _change(first, second, name, with_errors) if a and b else None,
        }
    return {
        "units": UNITS,
        "reporting": first.summary["reporting"],
        "runs": {side: run.location for side, run in runs.items()},
        "inputs": _differing_inputs(first, second),
        "strategies": strategies,
        "warnings": _like_for_like_warnings(first, second),
    }


def _figures(run: StoredRun, name: str, levels: Reporting) -> StrategyFigures | None:
    entry = run.summary["strategies"].get(name)
    if entry is None:
        return None
    figures = {
        key: value
        for key, value in entry.items()
        if key not in ("lines", "parts", "lapse_basis", "liquidity", "vega_open")
    }
    stated = Reporting.of(run.manifest)
    if (stated.var_level, stated.cte_level) != (levels.var_level, levels.cte_level):
        at_levels: Any = record(Headline, headline(run, name, levels), independent_paths(run))
        figures |= at_levels
    return cast(StrategyFigures, figures)


def _change(first: StoredRun, second: StoredRun, name: str, with_errors: bool) -> Change:
    paths = max(run.manifest["paths"] for run in (first, second))
    before, after = (headline(run, name, Reporting.of(first.manifest)) for run in (first, second))
    changes = {key: after[key].among(paths) - before[key].among(paths) for key in before}
    if paths == 1:
        a, b = (run.summary["strategies"][name] for run in (first, second))
        changes |= {key: Estimate(b[key] - a[key]) for key in ("volatility", "drawdown")}
    significant = {key: change.significant if with_errors else None for key, change in changes.items()}
    return {**record(Headline, changes, with_errors), "significant": significant}


def _differing_inputs(first: StoredRun, second: StoredRun) -> dict[str, ComparedInput]:
    a, b = _inputs(first), _inputs(second)
    return {key: {"a": a.get(key), "b": b.get(key)} for key in a | b if a.get(key) != b.get(key)}


def _inputs(run: StoredRun) -> dict[str, Any]:
    """Study keys, versions, and the contents of files and of strategies given from Python."""
    manifest = run.manifest
    inputs = {".".join(key): value for key, value in flatten(manifest["study"])}
    inputs |= {f"version of {name}": version for name, version in manifest["versions"].items()}
    hashed = {**manifest["inputs"], **manifest.get("python_strategies", {})}
    names = [PurePath(file).name for file in hashed]
    for (file, digest), name in zip(hashed.items(), names, strict=True):
        inputs[f"SHA-256 of {name if names.count(name) == 1 else file}"] = digest[:12]
    return inputs


def _like_for_like_warnings(first: StoredRun, second: StoredRun) -> list[str]:
    """Reasons why the two runs' amounts are not like for like."""
    one, other = first.manifest, second.manifest
    pairs = {
        "horizons": (one["horizon"], other["horizon"]),
        "opening benefit bases": (one["opening"]["benefit_base"], other["opening"]["benefit_base"]),
    }
    warnings = [
        f"The {what} differ ({a:,.10g} and {b:,.10g}), so the amounts are not like for like."
        for what, (a, b) in pairs.items()
        if not math.isclose(a, b)
    ]
    if len({replace(Reporting.of(manifest), account=0.0) for manifest in (one, other)}) > 1:
        warnings.append(
            "The runs differ under [report]. All figures are at run A's levels of VaR and CTE, and carry its "
            "currency sign; no amount is converted."
        )
    if not set(first.strategies) & set(second.strategies):
        warnings.append("The runs have no strategy name in common, so no changes are given.")
    return warnings
