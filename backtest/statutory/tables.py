"""The statutory schedule of a stored run."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from backtest.statutory import nested
from backtest.statutory.reserve_file import FROM_RATES, read_reserves
from backtest.study.schema import Study
from backtest.study.statutory import Statutory
from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.base.threads import Mapper, in_threads
from results.effectiveness.quarters import quarter_ends
from results.effectiveness.sample import MOST_PATHS, negligible_amount, read_samples
from results.statutory import schedule
from results.storage.run import StoredRun
from results.storage.store import STATUTORY


def statutory_tables(
    study: Study, run: StoredRun, mapper: Mapper = in_threads, fits_at: nested.FitsAt | None = None
) -> dict[str, pl.DataFrame]:
    """The deferral schedule of each strategy, by the study's `[statutory]` and `[effectiveness]` rules."""
    settings, rules = study.statutory or Statutory(), study.effectiveness.rules
    own_reserves, by_rates = settings.reserve_file is not None, settings.hedged_risk == "rho"
    samples = read_samples(
        run, [*schedule.NEEDS, *nested.NEEDS], MOST_PATHS if own_reserves else settings.paths
    )
    # No strategy changes the policies or the market, so one set of reserves serves all.
    states = samples[run.strategies[0]]
    given = check_statutory(study, len(states.paths), range(states.months + 1))
    if given is None:
        projection = nested.NestedProjection(study, settings.inner_paths)
        reserves = projection.along(states, by_rates=by_rates, mapper=mapper, fits_at=fits_at)
    else:
        paths, columns = given
        samples = {name: sample.only(paths) for name, sample in samples.items()}
        if "duration" not in columns:
            projection = nested.NestedProjection(study, settings.inner_paths)
            columns["duration"] = projection.along(
                states.only(paths), by_rates=False, mapper=mapper, fits_at=fits_at
            ).duration
        reserves = schedule.Reserves(columns["reserve"], columns["duration"], columns.get(FROM_RATES))
    keys, negligible = dict(settings), negligible_amount(run, rules)
    parts = [schedule.schedule(name, own, reserves, keys, rules, negligible) for name, own in samples.items()]
    return {STATUTORY: pl.concat(parts)}


def check_statutory(
    study: Study, monthly_paths: int, months: Sequence[int]
) -> tuple[Ints, dict[str, Floats]] | None:
    """Refuses a schedule that cannot be made, so call it before simulating; gives the user's reserves.

    `months` are the numbers of those that a market date closes, from 0.
    """
    settings, given = study.statutory or Statutory(), None
    if not monthly_paths:
        raise InputError("[statutory] needs monthly results. Set simulation.monthly_paths above 0.")
    if len(months) <= months[-1]:
        raise InputError(
            "[statutory] needs monthly results, and this market moves less often. Give it at least 12 steps "
            "a year (simulation.steps_per_year, or a finer scenario file), or remove [statutory]."
        )
    if settings.reserve_file is not None:
        recorded, quarters = np.arange(min(monthly_paths, MOST_PATHS)), len(quarter_ends(months[-1]))
        given = read_reserves(
            settings.reserve_file, recorded, quarters, by_rates=settings.hedged_risk == "rho"
        )
    if study.book is not None and (given is None or "duration" not in given[1]):
        raise InputError(
            "statutory: the nested projection takes one [contract], not a [book]. Give the book's reserves "
            'and their "duration" in statutory.reserve_file, or remove [statutory].'
        )
    return given
