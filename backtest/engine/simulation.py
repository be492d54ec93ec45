"""The event loop: one chunk of paths, from the opening trade to the close-out."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import takewhile

import numpy as np

from backtest.engine.accounts import Accounts
from backtest.engine.attribution import MarketMove, TermStep
from backtest.engine.block import Block
from backtest.engine.events import (
    CloseOut,
    ContractEvent,
    Event,
    MarketStep,
    Rebalance,
    Record,
    Revaluation,
    Roll,
    Unlocking,
    queue,
)
from backtest.engine.insurer import ChunkResult, Insurer, Recording
from backtest.engine.plan import Plan
from backtest.engine.portfolio import Portfolio
from market_data.base.arrays import Ints, Mask
from market_data.instruments.lots import Lots

__all__ = ["ChunkResult", "Recording", "opening_portfolios", "simulate", "unhedged_dates"]


def simulate(
    plan: Plan, paths: Ints, recording: Recording, progress: Callable[[int], None] | None = None
) -> list[ChunkResult]:
    """One result for each of the plan's studies. A path's rows do not depend on which others are run.

    `progress` is told of the path-steps done, and may raise to stop.
    """
    chunk = _Chunk(plan, np.array(paths, dtype=np.int64), recording)
    for event in queue(plan):
        chunk.handle(event)
        if progress and isinstance(event, MarketStep):
            progress(len(paths))
    return [insurer.result() for insurer in chunk.insurers]


def opening_portfolios(plan: Plan) -> list[Portfolio]:
    """What each of the first study's strategies holds after its opening trade, on the first path."""
    chunk = _Chunk(plan, np.zeros(1, dtype=np.int64), Recording())
    for event in takewhile(lambda event: not isinstance(event, Record), queue(plan)):
        chunk.handle(event)
    return chunk.insurers[0].portfolios


def unhedged_dates(plan: Plan, paths: Ints) -> Iterator[tuple[int, Block]]:
    """Each date's number, and the first study's policies after its events. No strategy changes those."""
    block = Block.at_opening(plan, plan.cases[0], paths)
    accounts = block.accounts
    for event in queue(plan):
        match event:
            case MarketStep():
                accounts.move(accounts.coming(event.step))
            case ContractEvent():
                block.take_out(event, *accounts.settle(event))
            case Unlocking():
                block.case = plan.cases[0].unlocks.get(event.step, block.case)
            case Record():
                yield event.step, block


class _Chunk:
    """What all studies of the plan share on these paths: the market, the instruments and the accounts."""

    def __init__(self, plan: Plan, paths: Ints, recording: Recording) -> None:
        self._booking = plan.booking
        self._terms: TermStep | None = None
        self.accounts = Accounts(plan, paths)
        self.instruments = {
            name: Lots(name, plan.instruments[name], plan.marks, places) for name, places in plan.lots.items()
        }
        self.insurers = [
            Insurer(plan, case, self.accounts, self.instruments, paths, recording) for case in plan.cases
        ]

    def handle(self, event: Event) -> None:
        match event:
            case MarketStep():
                self.move(event)
            case ContractEvent():
                outcome, base = self.accounts.settle(event)
                for insurer in self.insurers:
                    insurer.settle(event, outcome, base)
            case Revaluation():
                self.revalue(event)
            case Unlocking():
                for insurer in self.insurers:
                    insurer.unlock(event.step)
            case Roll():
                self.roll(event)
            case Rebalance():
                self.restrike()
                for insurer in self.insurers:
                    insurer.rebalance(event.step)
            case CloseOut():
                for insurer in self.insurers:
                    insurer.close_out()
            case Record():
                for insurer in self.insurers:
                    insurer.record(event)

    def move(self, event: MarketStep) -> None:
        before, step = self.accounts.market, self.accounts.coming(event.step)
        move = MarketMove.of(self._booking, before, step.market)
        self._terms = move.terms
        gains = {
            lot: move.revalued(partial(lot.worth, before), lot.exposure, lot.beyond_model)
            for lots in self.instruments.values()
            for lot in lots.alive.values()
        }
        rolled = [insurer.roll_forward for insurer in self.insurers if insurer.roll_forward]
        for roll_forward in rolled:
            roll_forward.before_move(step.market, event.due)
        for insurer in self.insurers:
            insurer.accrue(move, step.departures, gains)
        self.accounts.move(step)
        for roll_forward in rolled:
            roll_forward.after_move(event.due)
        for lots in self.instruments.values():
            lots.move(before, step.market)
        for insurer in self.insurers:
            insurer.collect()

    def revalue(self, event: Revaluation) -> None:
        if self._terms:
            for insurer in self.insurers:
                insurer.revalue(self._terms, event.due)

    def roll(self, event: Roll) -> None:
        self._sell(event.instrument, None)
        self.instruments[event.instrument].offer(self.accounts.market, event.expiry)

    def restrike(self) -> None:
        for name, lots in self.instruments.items():
            stale = lots.newest.stale(self.accounts.market)
            if stale is not None:
                self._sell(name, stale)
                lots.newest.restrike(self.accounts.market, stale)

    def _sell(self, name: str, paths: Mask | None) -> None:
        for insurer in self.insurers:
            insurer.sell_before_roll(name, paths)
