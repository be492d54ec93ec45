"""The typed events of a run, and their order."""

from dataclasses import dataclass

import numpy as np

from backtest.engine.plan import Plan
from backtest.liability.contracts import ContractDate
from market_data.base.arrays import SAME_TIME


@dataclass(frozen=True, slots=True)
class MarketStep:
    """The market moves to this date."""

    step: int
    due: tuple["ContractEvent", ...]
    """The contract events that follow on this date. What they pay may depend on the move too."""


@dataclass(frozen=True, slots=True)
class ContractEvent:
    """Fees, deaths, lapses and benefits of one cohort."""

    step: int
    cohort: int
    date: ContractDate
    dying: float
    """The assumed share that dies."""


@dataclass(frozen=True, slots=True)
class Revaluation:
    """What the step's change in the term structures did to the liability is attributed."""

    step: int
    due: tuple[ContractEvent, ...]


@dataclass(frozen=True, slots=True)
class Unlocking:
    """Some study books a new lapse assumption."""

    step: int


@dataclass(frozen=True, slots=True)
class Roll:
    """A new contract with this expiry is offered. Unless it is held to expiry, the old one is sold."""

    step: int
    instrument: str
    expiry: float


@dataclass(frozen=True, slots=True)
class Rebalance:
    """Each strategy trades if its calendar or a roll calls for it."""

    step: int


@dataclass(frozen=True, slots=True)
class CloseOut:
    """All holdings are sold."""

    step: int


@dataclass(frozen=True, slots=True)
class Record:
    """The date's results are written down."""

    step: int
    month: int | None
    """The month that the date closes, if any."""
    year_end: bool


Event = MarketStep | Revaluation | ContractEvent | Unlocking | Roll | Rebalance | CloseOut | Record

ORDER = (MarketStep, Revaluation, ContractEvent, Unlocking, Roll, Rebalance, CloseOut, Record)
"""The order of events within one date."""


def queue(plan: Plan) -> list[Event]:
    """All calendars merged into one queue, by date and then by `ORDER`."""
    timeline = plan.timeline
    months, year_ends = timeline.months(), timeline.calendar(1) - {0}
    events: list[Event] = [CloseOut(timeline.last)]
    events += [Unlocking(step) for step in {step for case in plan.cases for step in case.unlocks}]
    events += [Rebalance(step) for step in range(timeline.last)]
    events += [Record(step, months.get(step), step in year_ends) for step in range(timeline.last + 1)]
    due: list[list[ContractEvent]] = [[] for _ in timeline.times]
    for number, cohort in enumerate(plan.cohorts):
        dates = cohort.contract.dates()
        steps = timeline.nearest(np.array([date.time for date in dates])).tolist()
        for step, date, dying in zip(steps, dates, cohort.death_shares().tolist(), strict=True):
            if date.time < timeline.horizon + SAME_TIME:
                due[step].append(ContractEvent(step, number, date, dying))
    events += [event for date in due for event in date]
    events += [MarketStep(step, tuple(due[step])) for step in range(1, timeline.last + 1)]
    if plan.term_structures_move:
        events += [Revaluation(step, tuple(due[step])) for step in range(1, timeline.last + 1)]
    for name, terms in plan.instruments.items():
        events += [Roll(step, name, expiry) for step, expiry in timeline.rolls(terms).items()]
    return sorted(events, key=lambda event: (event.step, ORDER.index(type(event))))
