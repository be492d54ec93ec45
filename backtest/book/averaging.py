"""One cohort that stands for several policies."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from backtest.book.grouping import amounts, divide
from backtest.book.policies import contract_of
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Contract
from backtest.liability.mortality import Mortality, Years
from market_data.arrays import SAME_TIME, Floats

_BY_BASE = ("rollup", "withdrawal_rate", "final_balance")
_BY_ACCOUNT = ("beta", "tracking_error", "account_fee")
_LIVES_AT_ONCE = 2000


class Survival(Mortality):
    """A group's death shares on its cohort's contract dates."""

    shares: tuple[float, ...]

    def death_probability(self, age: Years, years: Years, time: Years, duration: Years = 0.0) -> Floats:
        return np.array(self.shares)[np.ceil(np.divide(time, years) - 1e-6).astype(int)]


def exact_cohort(name: str, row: dict[str, Any], mortality: Mortality | None) -> Cohort:
    """One row, just as a study with that `[contract]` has it."""
    return replace(Cohort.of(contract_of(row), mortality and mortality.of(row["female"])), name=name)


def average_cohort(name: str, members: pl.DataFrame, mortality: Mortality | None, points: int) -> Cohort:
    """Terms and survival are weighted means; total policies, accounts and bases are kept exactly."""
    bases, accounts = amounts(members), (members["policies"] * members["account"]).to_numpy()
    accounts = accounts if accounts.any() else bases
    terms = members.row(0, named=True)
    weights = dict.fromkeys(_BY_BASE, bases) | dict.fromkeys(_BY_ACCOUNT, accounts)
    weights["rider_fee"] = accounts if terms["rider_fee_on"] == "account" else bases
    terms |= {key: _mean(members[key], weight) for key, weight in weights.items()}
    terms |= _calendar(members, bases)
    account, base, policies = model_points(members, points)
    total = float(policies.sum())
    terms |= {"account": account @ policies / total, "benefit_base": base @ policies / total}
    contract = contract_of(terms | {"policies": total})
    survival = mortality and _survival(members, contract, mortality)
    return Cohort(name, contract, survival, account, base, policies)


def _mean(values: pl.Series, weights: Floats) -> float:
    numbers = values.to_numpy()
    return float(np.clip(np.average(numbers, weights=weights), numbers.min(), numbers.max()))


def _calendar(members: pl.DataFrame, weights: Floats) -> dict[str, float | None]:
    """The mean remaining term in whole months, so that cohorts add few dates to a run."""
    events, term, in_force = members["events_per_year"][0], members["term"], members["years_in_force"]
    remaining = max(round(12 * _mean(term - in_force, weights)), 1) / 12
    # A whole number of years puts the last date on an anniversary, where the base moves.
    unit = 1 if (term % 1 == 0).all() else 1 / math.gcd(events, 12)
    years = (
        max(round((remaining + _mean(in_force, weights)) / unit), math.ceil(remaining / unit - 1e-9)) * unit
    )
    years_in_force = max(years - remaining, 0.0)

    def dates_by(duration: Any) -> Any:
        return (duration + SAME_TIME) * events // 1

    waiting = round(_mean((dates_by(members["deferral"]) - dates_by(in_force)).clip(0), weights))
    age = None if members["age"].has_nulls() else _mean(members["age"] + in_force, weights) - years_in_force
    return {
        "term": years,
        "years_in_force": years_in_force,
        "deferral": (dates_by(years_in_force) + waiting) / events if waiting else 0.0,
        "age": age and min(max(age, 0.0), 120.0),
    }


def model_points(members: pl.DataFrame, points: int) -> tuple[Floats, Floats, Floats]:
    """Account and base per policy, and policies, by level of moneyness. Empty accounts are a state apart."""
    account, base, policies = (members[key].to_numpy() for key in ("account", "benefit_base", "policies"))
    states = [rows for rows in (np.flatnonzero(account == 0), np.flatnonzero(account > 0)) if rows.size]
    groups = divide(np.log1p(account / base)[None], policies * base, states, points + (account == 0).any())
    sums = np.array([[(policies * each)[rows].sum() for rows in groups] for each in (account, base, 1.0)])
    sums = np.ascontiguousarray(sums[:, np.argsort(sums[0] / sums[1])])
    return sums[0] / sums[2], sums[1] / sums[2], sums[2]


def _survival(members: pl.DataFrame, contract: Contract, mortality: Mortality) -> Survival:
    """The members' mean survival curve. A mean age would miss it, as death rates are convex in age."""
    period = 1 / contract.events_per_year
    starts = np.array([date.time for date in contract.dates()]) - period
    alive = np.zeros(len(starts))
    for (female,), lives in members.group_by("female", maintain_order=True):
        for some in lives.iter_slices(_LIVES_AT_ONCE):
            age, in_force, term = (some[key].to_numpy()[:, None] for key in ("age", "years_in_force", "term"))
            # No life is asked about ages outside its own contract, which a table may lack.
            first = (in_force + SAME_TIME) // period * period
            duration = np.clip(in_force + starts, first, term - period)
            dying = mortality.of(bool(female)).death_probability(age + duration, period, starts, duration)
            alive += amounts(some) @ np.cumprod(1 - dying, axis=1)
    before = np.append(amounts(members).sum(), alive[:-1])
    surviving = np.divide(alive, before, out=np.zeros_like(alive), where=before > 0)
    return Survival(shares=tuple(np.clip(1 - surviving, 0, 1).tolist()))
