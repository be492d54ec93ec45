"""Which policies share a cohort, and which a model point."""

import heapq
from itertools import count

import numpy as np
import polars as pl

from backtest.inputs.book.policies import AVERAGED, KEYS, TIMES, kinds_on_lives
from backtest.liability.contracts import Amounts
from market_data.base.arrays import SAME_TIME, Floats, Ints

_NOT_TERMS = ("policy", "policies", *Amounts._fields)
_IN_OTHER_COLUMNS = ("female", "starts", "withdrawal_rates")
"""A cohort has these in its survival, its `deferral` and its `withdrawal_rate`."""


def alike(policies: pl.DataFrame) -> pl.Series:
    """The lists of rows that differ only in their amounts, and so can be read from one surface."""
    terms = policies.select(pl.exclude(_NOT_TERMS), pl.col("rider_state").is_null())
    return terms.with_row_index("row").group_by(terms.columns, maintain_order=True).agg("row")["row"]


def kinds(policies: pl.DataFrame) -> list[Ints]:
    """The rows of each set of terms that cannot be averaged: all keys that are not marked otherwise."""
    fixed = pl.exclude(*_NOT_TERMS, *_IN_OTHER_COLUMNS, *AVERAGED, *TIMES)
    has = [pl.col("rider_state", *TIMES).exclude("renewals").is_null(), pl.col("starts") != ""]
    shared = policies.select(fixed, *has, renewals_left().list.len())
    found = shared.with_row_index("row").group_by(shared.columns).agg("row").sort(shared.columns)["row"]
    return [rows.to_numpy() for rows in found]


def group(policies: pl.DataFrame, groups: list[Ints], wanted: int) -> list[Ints]:
    """The rows of `groups`, divided by their terms. There are more than `wanted` only if there were."""
    return divide(_features(policies), total_bases(policies), groups, wanted)


def by_charge_period(policies: pl.DataFrame, groups: list[Ints]) -> list[Ints]:
    """With the policies that are past their surrender charges apart: a cohort either has one or has not."""
    in_force, halves = policies["years_in_force"].to_numpy(), []
    for rows in groups:
        charges = KEYS["surrender_charges"].entries(policies["surrender_charges"][int(rows[0])])
        charged = in_force[rows] + SAME_TIME < len(np.trim_zeros(charges, "b"))
        halves += [rows[charged], rows[~charged]]
    return [rows for rows in halves if len(rows)]


def renewals_left() -> pl.Expr:
    """Each row's list of years to its renewals."""
    years = pl.col("renewals").str.extract_all(r"\S+").cast(pl.List(pl.Float64)) - pl.col("years_in_force")
    return years.list.eval(pl.element().filter(pl.element() > SAME_TIME))


def total_bases(policies: pl.DataFrame) -> Floats:
    """Each row's weight in every average: its guaranteed amount."""
    return (policies["policies"] * policies["benefit_base"]).to_numpy()


def divide(features: Floats, weights: Floats, groups: list[Ints], wanted: int) -> list[Ints]:
    """Splits a group at the mean of one feature, each time where that removes most weighted variance.

    Averaging cancels first-order errors, so what is left grows with the variance inside the groups.
    `features` is (features, rows). Nothing is random, and the order of the rows does not matter.
    """
    heap: list[tuple[float, int, Ints, Ints]] = []
    whole, order = [], count()

    def offer(rows: Ints) -> None:
        weight = weights[rows] / weights[rows].sum()
        offsets = features[:, rows]
        offsets -= (offsets @ weight)[:, None]
        above = offsets > 1e-9
        share = above @ weight
        gains = ((offsets * above) @ weight) ** 2 / np.maximum(share * (1 - share), 1e-300)
        upper = above[gains.argmax()]
        if upper.any():
            heapq.heappush(heap, (-gains.max() * weights[rows].sum(), next(order), rows[~upper], rows[upper]))
        else:
            whole.append(rows)

    for rows in groups:
        offer(rows)
    while heap and len(heap) + len(whole) < wanted:
        for half in heapq.heappop(heap)[2:]:
            offer(half)
    return whole + [np.sort(np.concatenate(entry[2:])) for entry in heap]


def _features(policies: pl.DataFrame) -> Floats:
    """Scaled so that a step of 1 in any of them bends the value about as much."""
    in_force = pl.col("years_in_force")
    remaining, moneyness = pl.col("term") - in_force, pl.col("account") / pl.col("benefit_base")
    charge_years = pl.col("surrender_charges").str.count_matches(r"\S+")
    on_lives = pl.col("death_benefit") | pl.col("type").is_in(kinds_on_lives())
    scaled = [
        (remaining + 3).log() / 0.3,
        pl.col("beta") * moneyness.clip(0, 1).sqrt() / 0.25,
        # Nobody lapses on the last date, so Gimmel jumps with the number of dates when few are left.
        4 / (remaining * pl.col("events_per_year") - SAME_TIME).ceil(),
        moneyness.clip(0, 2) / 0.8,
        (pl.col("age").fill_null(0) + in_force) * pl.when(on_lives).then(1 / 30).otherwise(1 / 60),
        (charge_years + 1 - in_force).clip(0) * (charge_years > 0) / 6,
        in_force.clip(0, 15) / 30,
        (pl.col("deferral") - in_force).clip(0) / 4,
        (renewals_left().list.first().fill_null(0) + 3).log() / 0.3,
        (pl.col("rollup_years") - in_force).clip(0).fill_null(0) * pl.col("rollup") / 0.15,
        (pl.col("exercise_from") - in_force).clip(0).fill_null(0) / 4,
        *(pl.col(key) / mark.step for key, mark in AVERAGED.items() if mark.step),
    ]
    return policies.select(e.alias(str(n)) for n, e in enumerate(scaled)).to_numpy().T.astype(np.float64)
