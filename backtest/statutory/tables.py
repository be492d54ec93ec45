"""The statutory schedule of a stored run, on nested reserves or on those of the user's file."""

from typing import Any

import numpy as np
import polars as pl

from backtest.base.workers import Mapper, in_parallel
from backtest.engine.plan import Plan
from backtest.statutory.nested import NestedProjection
from backtest.statutory.scenarios import quarterly_states
from backtest.study.statutory import Statutory
from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.files import read_table
from results.effectiveness.sample import MOST_PATHS, negligible_amount, read_samples
from results.statutory import schedule
from results.storage.run import StoredRun
from results.storage.store import STATUTORY
from results.wording import some_of

MOST_STEPS = 2e10
"""Of all nested projections together, as `NestedProjection.work` counts them."""


def statutory_tables(plan: Plan, run: StoredRun, mapper: Mapper = in_parallel) -> dict[str, pl.DataFrame]:
    """The deferral schedule of each strategy, by the study's `[statutory]` and `[effectiveness]` rules."""
    study = plan.cases[0].study
    settings, rules = study.statutory or Statutory(), study.effectiveness.rules
    paths, given = check_statutory(plan, run.manifest["monthly_paths"])
    projection = NestedProjection(study, plan.cohorts)
    if not given:
        by_rates = settings.hedged_risk == "rho"
        reserves = projection.along(quarterly_states(plan, paths), by_rates=by_rates, mapper=mapper)
    else:
        if "duration" not in given:
            given["duration"] = projection.durations(quarterly_states(plan, paths), mapper)
        reserves = schedule.Reserves(given["reserve"], given["duration"], given.get(FROM_RATES))
    keys, negligible = dict(settings), negligible_amount(run, rules)
    parts = [
        schedule.schedule(name, sample.only(paths), reserves, keys, rules, negligible)
        for name, sample in read_samples(run, schedule.NEEDS, int(paths[-1]) + 1).items()
    ]
    return {STATUTORY: pl.concat(parts)}


def check_statutory(plan: Plan, monthly_paths: int) -> tuple[Ints, dict[str, Floats]]:
    """Refuses a schedule that cannot be made, so call it before simulating.

    Gives the paths that get a schedule, and the columns of any reserve file.
    """
    settings, months = plan.cases[0].study.statutory or Statutory(), plan.timeline.months().values()
    if not monthly_paths:
        raise InputError("[statutory] needs monthly results. Set simulation.monthly_paths above 0.")
    if len(months) <= max(months):
        raise InputError(
            "[statutory] needs monthly results, and this market moves less often. Give it at least 12 steps "
            "a year (simulation.steps_per_year, or a finer scenario file), or remove [statutory]."
        )
    by_rates = settings.hedged_risk == "rho"
    if settings.reserve_file is None:
        paths = np.arange(min(monthly_paths, settings.paths))
        _check_work(plan, len(paths) * settings.inner_paths * (1 + by_rates), "statutory.paths")
        return paths, {}
    recorded, quarters = np.arange(min(monthly_paths, MOST_PATHS)), len(plan.timeline.quarters()) - 1
    paths, given = read_reserves(settings.reserve_file, recorded, quarters, by_rates=by_rates)
    if "duration" not in given:
        # One scenario counts as a hundred, which also bounds the memory that the states take.
        scenarios = 100 if settings.duration_scenario else settings.inner_paths
        _check_work(plan, len(paths) * scenarios, "the number of paths in statutory.reserve_file")
    elif settings.duration_scenario:
        raise InputError(
            'statutory.duration_scenario and the column "duration" of statutory.reserve_file both give the '
            "amortisation period. Remove one of them."
        )
    return paths, given


def _check_work(plan: Plan, scenarios: int, paths_key: str) -> None:
    """`scenarios` are those projected from each quarter's end."""
    study = plan.cases[0].study
    projection = NestedProjection(study, plan.cohorts)
    steps = scenarios * sum(map(projection.work, plan.times[plan.timeline.quarters()].tolist()))
    if steps > MOST_STEPS:
        raise InputError(
            f"statutory: the nested projections would take {steps / 1e9:,.1f} billion steps, and the limit "
            f"is {MOST_STEPS / 1e9:g} billion. Lower {paths_key}, statutory.inner_paths or "
            'simulation.horizon, or give your own reserves and their "duration" in statutory.reserve_file.'
        )


FROM_RATES = "change_from_rates"


def read_reserves(
    source: Any, recorded: Ints, quarters: int, *, by_rates: bool
) -> tuple[Ints, dict[str, Floats]]:
    """The paths in a file with a row per path and quarter, and its columns for them as (paths, 1 + quarters).

    `quarter` (0 is the opening) and `reserve` are needed, and `change_from_rates` if `by_rates`. `duration`
    is optional; so is `path`, without which the rows are path 0's. Quarters after the run's last are unused.
    """
    table = read_table(source, expect=("quarter", "reserve"))
    if by_rates and not table.find(FROM_RATES):
        raise InputError(
            f'{table.name}: there is no column "{FROM_RATES}", the part of each quarter\'s change in the '
            'reserve that is due to interest rates. Add it, or set statutory.hedged_risk = "all".'
        )
    quarter = table.numbers("quarter")
    path = table.numbers("path") if table.find("path") else np.zeros(len(table))
    columns = {"reserve": table.numbers("reserve")}
    if by_rates:
        columns[FROM_RATES] = table.numbers(FROM_RATES, optional=True)
        table.flag(np.isnan(columns[FROM_RATES]) & (quarter > 0), FROM_RATES, "has no value")
    if table.find("duration"):
        years = columns["duration"] = table.numbers("duration")
        table.flag((years < 0) | (years > 100), "duration", "is not from 0 to 100 years")
    table.flag((quarter < 0) | (quarter % 1 > 0), "quarter", "is not a whole number from 0")
    table.flag(~np.isin(path, recorded), "path", f"is not a path with monthly results: 0 to {recorded[-1]}")
    repeated = np.ones(len(table), bool)
    repeated[np.unique(np.c_[path, quarter], axis=0, return_index=True)[1]] = False
    table.flag(repeated, "quarter", "is there twice for its path")
    table.check()

    paths, place = np.unique(path.astype(np.int64), return_inverse=True)
    used = np.flatnonzero(quarter <= quarters)
    rows = np.full((len(paths), 1 + quarters), -1)
    rows[place[used], quarter[used].astype(np.int64)] = used
    if (missing := np.argwhere(rows < 0)).size:
        listed = some_of([f"quarter {number} of path {paths[at]}" for at, number in missing], 10)
        raise InputError(
            f"{table.name}: there is no row for {listed}. Give every quarter from 0 (the opening) to "
            f"{quarters}, or shorten simulation.horizon."
        )
    return paths, {name: values[rows] for name, values in columns.items()}
