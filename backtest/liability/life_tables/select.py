"""Select rates by age at issue and ultimate rates by attained age, however a publisher keyed them."""

from dataclasses import replace

import numpy as np

from backtest.liability.life_tables.rates import Rates
from market_data.base.errors import InputError

_FEWEST_AGES = 10
_USUAL_STEP = 1.1
"""From one adult age's death rate to the next."""


def by_attained_age(ultimate: Rates, select: Rates) -> Rates:
    """A table printed with a row per age at issue has q(x + select period) in row x."""
    period = select.values.shape[1]
    same_rows = (ultimate.first_age, ultimate.last_age) == (select.first_age, select.last_age)
    as_given, moved = (abs(np.log(_step(select, ultimate, on) / _USUAL_STEP)) for on in (period, 0))
    if same_rows and moved < 0.1 and as_given > 0.3:
        return replace(ultimate, first_age=ultimate.first_age + period)
    return ultimate


def by_issue_age(select: Rates) -> Rates:
    """From a table with a row per attained age, which has q[x-t]+t in row x."""
    period = select.values.shape[1]
    padded = np.vstack([select.values, np.full((period, period), np.nan)])
    columns = [padded[year : year + len(select.values), year] for year in range(period)]
    return replace(select, values=np.column_stack(columns))


def check_join(select: Rates, ultimate: Rates) -> None:
    step = _step(select, ultimate, select.values.shape[1])
    if step < 0.5 or step > 2:
        raise InputError(
            f"{select.name}: the first ultimate rate is typically {step:.2g} times the last select one, so "
            "their ages do not match. Give select rates by age at issue and ultimate rates by attained age, "
            "or set `part` to 2 for the ultimate rates as they stand"
        )


def _step(select: Rates, ultimate: Rates, years_on: int) -> float:
    """The median ratio of the ultimate rate, so many rows on, to the last select rate; NaN for few ages."""
    ages = select.first_age + np.arange(len(select.values)) + years_on
    last, following = select.values[:, -1], ultimate.values[ultimate.row(ages), 0]
    known = (ages >= ultimate.first_age) & (ages <= ultimate.last_age) & (last > 0) & (following > 0)
    return float(np.median(following[known] / last[known])) if known.sum() >= _FEWEST_AGES else np.nan
