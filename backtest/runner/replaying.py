"""The full ledger of any path of a stored run, computed again from the seed."""

from numbers import Integral
from typing import TYPE_CHECKING, Literal, overload

import polars as pl

from backtest.engine.plan import prepare
from backtest.runner.chunks import full_ledger
from backtest.runner.provenance import check_inputs, same_figures
from backtest.runner.studies import Strategies, with_strategies
from backtest.study.loading import StudySource, load_study
from backtest.study.overrides import Overrides
from backtest.study.schema import Study
from market_data.base.errors import InputError
from results.storage.columns import TOTALS
from results.storage.folder import Location
from results.storage.run import Frame, StoredRun, open_run

if TYPE_CHECKING:
    import pandas as pd


@overload
def replay(
    run: StoredRun | Location, path: int, *, study: StudySource | None = ..., overrides: Overrides = ...,
    strategies: Strategies | None = ..., pandas: Literal[False] = ...,
) -> pl.DataFrame: ...  # fmt: skip
@overload
def replay(
    run: StoredRun | Location, path: int, *, study: StudySource | None = ..., overrides: Overrides = ...,
    strategies: Strategies | None = ..., pandas: Literal[True],
) -> "pd.DataFrame": ...  # fmt: skip
@overload
def replay(
    run: StoredRun | Location, path: int, *, study: StudySource | None = ..., overrides: Overrides = ...,
    strategies: Strategies | None = ..., pandas: bool,
) -> Frame: ...  # fmt: skip
def replay(
    run: StoredRun | Location,
    path: int,
    *,
    study: StudySource | None = None,
    overrides: Overrides = (),
    strategies: Strategies | None = None,
    pandas: bool = False,
) -> Frame:
    """Computes the ledger of one path again from the seed, and checks it against the run's totals.

    Args:
        run: A run, or its folder or URL.
        path: The path's number, from 0.
        study: The run's study, if its input files have moved.
        overrides: Those that `study` was run with.
        strategies: The run's strategies from Python, if it had any.
        pandas: Give a pandas frame in place of a Polars one.

    Returns:
        A row per strategy and date, with the columns of `Run.ledger`. Results are present values.

    Example:
        >>> import backtest
        >>> run = backtest.run("demo.toml", "out", report=False)
        >>> ledger = backtest.replay(run, run.manifest["worst_paths"]["delta"])
        >>> ledger.filter(strategy="delta")["pnl"].sum() < 0
        True
    """
    run = open_run(run)
    paths = run.manifest["paths"]
    if not (isinstance(path, Integral) and 0 <= int(path) < paths):
        raise InputError(f"{run.location} has no path {path!r}. Give a number from 0 to {paths - 1}.")
    given = load_study(_stored_study(run, strategies or {}) if study is None else study, overrides)
    ledger = full_ledger(prepare([with_strategies(given, strategies)]), [path])
    _check_totals(run, path, ledger)
    return ledger.to_pandas() if pandas else ledger


def _stored_study(run: StoredRun, strategies: Strategies) -> Study:
    keys, from_python = run.manifest["study"], run.manifest["python_strategies"]
    for name in from_python:
        if name not in strategies:
            raise InputError(
                f'Strategy "{name}" of {run.location} came from Python, so the run does not hold it. '
                f'Give it again: backtest.replay(run, path, strategies={{"{name}": ...}}).'
            )
    check_inputs(run.manifest, run.location, "Restore it, or give the study with --study.")
    stored = [entry for entry in keys["strategies"] if entry["name"] not in from_python]
    return load_study({**keys, "strategies": stored})


def _check_totals(run: StoredRun, path: int, ledger: pl.DataFrame) -> None:
    stored = run.scan("paths").filter(path=path).collect().sort("strategy")
    totals = [name for name in TOTALS if name in stored.columns]  # an earlier format has fewer lines
    stored = stored.select("strategy", *totals)
    again = ledger.group_by("strategy").agg(pl.col(*totals).sum()).sort("strategy")
    if not again["strategy"].equals(stored["strategy"]) or not same_figures(
        again.drop("strategy").to_numpy(), stored.drop("strategy").to_numpy(), run.manifest["opening"]
    ):
        raise InputError(
            f"Path {path} no longer gives the totals stored in {run.location}. Replay it with that run's "
            f"study, strategies and inputs, and with Gimmel {run.manifest['versions']['gimmel']}."
        )
