"""Which policies share a cohort or a model point, and the terms of the cohort that stands for them."""

import heapq
import math
from itertools import count
from typing import Any

import numpy as np
import polars as pl

from backtest.inputs.book.policies import (
    AVERAGED,
    KEYS,
    MIX_COLUMNS,
    SLOT_COLUMNS,
    TIMES,
    contract_of,
    kinds_of,
    kinds_on_lives,
    limits,
    list_text,
)
from backtest.liability.cohort import OLDEST, Cohort, periods_of_life
from backtest.liability.contracts import Amounts, Contract
from backtest.liability.mortality import Mortality, Years
from backtest.liability.riders import GMWB
from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.pricing.indices import Indices

_NOT_TERMS = ("policy", "policies", "attributed_fee", *Amounts._fields)
_IN_OTHER_COLUMNS = ("female", "starts", "withdrawal_rates")
"""A cohort has these in its survival, its `deferral` and its `withdrawal_rate`."""


def alike(policies: pl.DataFrame) -> pl.Series:
    """The lists of rows that differ only in their amounts, and so can be read from one surface."""
    terms = policies.select(pl.exclude(_NOT_TERMS), pl.col("rider_state").is_null())
    return terms.with_row_index("row").group_by(terms.columns, maintain_order=True).agg("row")["row"]


def kinds(policies: pl.DataFrame) -> list[Ints]:
    """The rows of each set of terms that cannot be averaged: all keys that are not marked otherwise."""
    fixed = pl.exclude(*_NOT_TERMS, *_IN_OTHER_COLUMNS, *AVERAGED, *TIMES, MIX_COLUMNS, SLOT_COLUMNS)
    has = [pl.col("rider_state", *TIMES).exclude("renewals").is_null(), pl.col("starts") != ""]
    shared = policies.select(fixed, *has, renewals_left().list.len())
    found = shared.with_row_index("row").group_by(shared.columns).agg("row").sort(shared.columns)["row"]
    return [rows.to_numpy() for rows in found]


def group(policies: pl.DataFrame, groups: list[Ints], wanted: int) -> list[Ints]:
    """The rows of `groups`, divided by their terms. There are more than `wanted` only if there were."""
    return divide(features_of(policies), total_bases(policies), groups, wanted)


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


def features_of(policies: pl.DataFrame) -> Floats:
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
        *(pl.col(key) * moneyness.clip(0, 1).sqrt() / 0.4 for key in _weights(policies)),
    ]
    return policies.select(e.alias(str(n)) for n, e in enumerate(scaled)).to_numpy().T.astype(np.float64)


def _weights(policies: pl.DataFrame) -> list[str]:
    return policies.select(MIX_COLUMNS).columns


_LEAST_LEFT = 1e-4
_LIVES_AT_ONCE = 2000


class Survival(Mortality):
    """A group's death shares on its cohort's contract dates."""

    shares: tuple[float, ...]

    def death_probability(self, age: Years, years: Years, time: Years, duration: Years = 0.0) -> Floats:
        return np.array(self.shares)[np.ceil(np.divide(time, years) - 1e-6).astype(int)]


def exact_cohort(name: str, members: pl.DataFrame, mortality: Mortality | None, indices: Indices) -> Cohort:
    """Rows that are `alike`, each a model point just as a study with that `[contract]` has it."""
    row = members.row(0, named=True)
    female = None if row["female"] is None else float(row["female"])
    lives = mortality and mortality.of(row["female"])
    return Cohort(name, contract_of(row), lives, **as_points(members), female=female, indices=indices)


def as_points(members: pl.DataFrame) -> dict[str, Any]:
    """The amounts of a cohort that has a model point for each of these rows."""
    *amounts, policies = (
        None if column.has_nulls() else column.to_numpy().astype(np.float64)
        for column in members.select(*Amounts._fields, "policies")
    )
    return {"amounts": Amounts._make(amounts), "policies": policies}


def average_cohort(
    name: str, members: pl.DataFrame, mortality: Mortality | None, indices: Indices, points: int
) -> Cohort:
    """Terms, mix and survival are weighted means; total policies, accounts and all bases are kept exactly."""
    bases, accounts = total_bases(members), (members["policies"] * members["account"]).to_numpy()
    accounts = accounts if accounts.any() else bases
    terms = members.row(0, named=True)
    weights = {"benefit_base": bases, "account": accounts}
    weights["rider_fee_on"] = accounts if terms["rider_fee_on"] == "account" else bases
    terms |= {key: _mean(members[key], weights[mark.by]) for key, mark in AVERAGED.items()}
    terms |= {key: _mean(members[key], accounts) for key in _weights(members)}
    terms |= _calendar(members, bases)
    terms |= _milestones(members, bases, terms) | {"withdrawal_rates": ""}
    terms["surrender_charges"] = _charges(members, accounts, terms["years_in_force"])
    if _whole_years(members) and _rolls_up_plainly(members):
        # The members' mean growth, over the cohort's own whole number of anniversaries.
        anniversaries = terms["term"] - _passed(terms["years_in_force"], 1)
        terms["rollup"] = math.expm1(_mean(_growth(members).log(), bases) / anniversaries)
    if terms["type"] in kinds_of(GMWB):
        # Makes up for rounding the term to whole periods.
        scale = _mean(_left_to_pay(members), bases) / _left_to_pay(pl.DataFrame([terms]))[0]
        terms |= {key: terms[key] * scale for key in ("withdrawal_rate", "final_balance")}
    terms |= {key: min(terms[key], limits(key)[1]) for key in AVERAGED}
    point, rows = model_points(members, points), as_points(members)
    policies = np.bincount(point, rows["policies"]).astype(np.float64)
    merged = rows["amounts"].map(lambda amount: np.bincount(point, rows["policies"] * amount) / policies)
    total = float(policies.sum())
    means = merged.map(lambda amount: amount @ policies / total)
    contract = contract_of(terms | means._asdict() | {"policies": total})
    survival = mortality and _survival(members, contract, mortality)
    female = None if members["female"].has_nulls() else _mean(members["female"].cast(pl.Float64), bases)
    return Cohort(name, contract, survival, merged, policies, female, indices)


def _milestones(members: pl.DataFrame, weights: Floats, terms: dict[str, Any]) -> dict[str, Any]:
    """The end of the roll-up, the start of a window and the renewals: as far off as the members' mean."""
    in_force, term, events = terms["years_in_force"], terms["term"], terms["events_per_year"]
    found: dict[str, Any] = {}
    for key, latest in (("rollup_years", 100), ("exercise_from", term - 1)):
        if terms[key] is not None:
            years = _mean((members[key] - _passed(members["years_in_force"], 1)).clip(0), weights)
            found[key] = int(min(_passed(in_force, 1) + round(years), latest))
    left = members.select(renewals_left()).to_series()
    unit, renewals = 1 if _whole_years(members) else 1 / events, []
    for place in range(len(left[0])):
        number = max(
            round((in_force + _mean(left.list.get(place), weights)) / unit), _passed(in_force, 1 / unit) + 1
        )
        renewals.append(min(number * unit, term - unit))
    return found | {"renewals": " ".join(map(repr, sorted({years for years in renewals if years > 0})))}


def _charges(members: pl.DataFrame, accounts: Floats, years_in_force: float) -> str:
    """The schedule, with the members' mean charge of today in the cohort's own policy year."""
    charges = np.trim_zeros(KEYS["surrender_charges"].entries(members["surrender_charges"][0]), "b")
    years, year = _passed(members["years_in_force"], 1).cast(pl.Int64), int(_passed(years_in_force, 1))
    if (years >= len(charges)).all():
        return list_text(tuple(charges[:year]))
    today = _mean(pl.Series([*charges, 0.0])[years.clip(0, len(charges))], accounts)
    return list_text((*(charges + [today] * year)[:year], today, *charges[year + 1 :]))


def _rolls_up_plainly(members: pl.DataFrame) -> bool:
    first = members.row(0, named=True)
    ends = first["rollup_years"] is not None or first["rollup_stops_at_withdrawal"] or first["renewals"]
    return first["rollup_type"] == "compound" and not ends


def _mean(values: pl.Series, weights: Floats) -> float:
    numbers = values.to_numpy()
    return float(np.clip(np.average(numbers, weights=weights), numbers.min(), numbers.max()))


def _calendar(members: pl.DataFrame, weights: Floats) -> dict[str, float | None]:
    """Term, years in force, deferral and age, such that what is still to come is the members' mean."""
    events, in_force = members["events_per_year"][0], members["years_in_force"]
    remaining = _remaining_term(members, weights)
    # Terms of whole years end on an anniversary, where the base moves, and so must their cohort's.
    unit = 1 if _whole_years(members) else 1 / math.gcd(events, 12)
    wanted = _mean(in_force, weights)
    if unit < 1:
        wanted = round(_mean(in_force // 1, weights)) + _mean(in_force % 1, weights)
    years = unit * max(round((remaining + wanted) / unit), math.ceil(remaining / unit - 1e-9))
    years_in_force = max(years - remaining, 0.0)

    waiting = _mean((_passed(members["deferral"], events) - _passed(in_force, events)).clip(0), weights)
    age = None if members["age"].has_nulls() else _mean(members["age"] + in_force, weights) - years_in_force
    return {
        "term": years,
        "years_in_force": years_in_force,
        "deferral": (_passed(years_in_force, events) + round(waiting)) / events if round(waiting) else 0.0,
        "age": age and min(max(age, 0.0), limits("age")[1]),
    }


def _remaining_term(members: pl.DataFrame, weights: Floats) -> float:
    """In whole months, so that cohorts add few dates to a run."""
    events, in_force = members["events_per_year"][0], members["years_in_force"]
    remaining = _mean(members["term"] - in_force, weights)
    waits = ((_passed(in_force, events) + 1) / events - in_force).to_numpy()
    if np.ptp(waits) < SAME_TIME:
        # Policies that share their dates keep them. A term in between would add a whole period's fees.
        remaining = waits[0] + round((remaining - waits[0]) * events) / events
    return max(round(12 * remaining), 1) / 12


def _growth(members: pl.DataFrame) -> pl.Series:
    """What the roll-up multiplies each base by, up to the last date."""
    return (1 + members["rollup"]) ** (_passed(members["term"], 1) - _passed(members["years_in_force"], 1))


def _whole_years(members: pl.DataFrame) -> bool:
    return (members["term"] % 1 == 0).all()


def _passed(duration: Any, per_year: Any) -> Any:
    """The number of dates from issue up to this duration."""
    return (duration + SAME_TIME) * per_year // 1


def model_points(members: pl.DataFrame, points: int) -> Ints:
    """Each member's level of moneyness, counted from the lowest. Empty accounts have a level of their own."""
    state = members["rider_state"].fill_null(0).to_numpy()
    account, base, policies = (members[key].to_numpy() for key in ("account", "benefit_base", "policies"))
    apart = [rows for rows in (np.flatnonzero(account == 0), np.flatnonzero(account > 0)) if rows.size]
    features = np.stack([np.log1p(account / base), state / base / 4])
    groups = divide(features, policies * base, apart, points + (account == 0).any())
    groups.sort(key=lambda rows: policies[rows] @ account[rows] / (policies[rows] @ base[rows]))
    places = np.empty(len(members), dtype=np.int64)
    for place, rows in enumerate(groups):
        places[rows] = place
    return places


def _left_to_pay(gmwbs: pl.DataFrame) -> pl.Series:
    """Withdrawals and final balance, per unit of base. The roll-up is taken as smooth."""
    events, term, in_force = gmwbs["events_per_year"], gmwbs["term"], gmwbs["years_in_force"]
    paying = (term - _passed(gmwbs["deferral"].clip(in_force), events) / events).clip(0)
    growth, remaining = 1 + gmwbs["rollup"], term - in_force
    withdrawals = gmwbs["withdrawal_rate"] * paying * growth ** (remaining - paying / 2)
    return (withdrawals + gmwbs["final_balance"] * growth**remaining).clip(_LEAST_LEFT)


def _survival(members: pl.DataFrame, contract: Contract, mortality: Mortality) -> Survival:
    """The members' mean survival curve. A mean age would miss it, as death rates are convex in age."""
    period = 1 / contract.events_per_year
    ends = contract.dates()[0].time + period * np.arange(periods_of_life(contract))
    starts = np.append(0.0, ends[:-1])
    years = ends - starts
    for_life = contract.annuitises(contract.dates()[-1])
    alive = np.zeros(len(starts))
    for (female,), lives in members.group_by("female", maintain_order=True):
        for some in lives.iter_slices(_LIVES_AT_ONCE):
            age, in_force, term = (some[key].to_numpy()[:, None] for key in ("age", "years_in_force", "term"))
            # No life is asked about ages outside its own contract, which a table may lack.
            duration = np.minimum(in_force + starts, (OLDEST - age if for_life else term) - years)
            dying = mortality.of(bool(female)).death_probability(age + duration, years, starts, duration)
            alive += total_bases(some) @ np.cumprod(1 - dying, axis=1)
    before = np.append(total_bases(members).sum(), alive[:-1])
    surviving = np.divide(alive, before, out=np.zeros_like(alive), where=before > 0)
    return Survival(shares=tuple(np.clip(1 - surviving, 0, 1).tolist()))
