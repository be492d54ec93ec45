"""A user's own reserves: a row per path and quarter, in money of the quarter's end."""

from typing import Any

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.files import read_table
from results.wording import some_of

FROM_RATES = "change_from_rates"


def read_reserves(
    source: Any, recorded: Ints, quarters: int, *, by_rates: bool
) -> tuple[Ints, dict[str, Floats]]:
    """The paths in the file, and its columns for them as (paths, 1 + quarters).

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
