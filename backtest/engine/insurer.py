"""One study on one chunk: its block of policies, its strategies' hedgers and their records."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from backtest.engine.accounts import Accounts, FundMove
from backtest.engine.attribution import MarketMove, TermStep
from backtest.engine.block import Block
from backtest.engine.events import ContractEvent, Record
from backtest.engine.gaap import Benefit, RollForward
from backtest.engine.hedger import Hedger
from backtest.engine.plan import Case, Plan
from backtest.engine.portfolio import Gains, Portfolio
from backtest.engine.recorder import Columns, Recorder, holding_columns
from backtest.liability.contracts import Outcome
from market_data.base.arrays import SAME_TIME, Floats, Ints, Mask
from market_data.instruments.lots import Lots
from market_data.pricing.exposure import Risks
from market_data.pricing.implied import EXTRAPOLATIONS
from results.storage import columns


@dataclass(frozen=True)
class Recording:
    """Paths numbered below these get monthly results, and a full ledger."""

    monthly: int = 0
    ledger: int = 0


@dataclass(frozen=True)
class ChunkResult:
    """Tables as columns, in rows by strategy (its number in the study), path and time; {} if unrecorded."""

    totals: Columns
    monthly: Columns
    ledger: Columns
    counts: Counter[str]
    """Diagnostics that add up over chunks."""
    gaap: Columns


class Insurer:
    """Starts with cash equal to the liability, receives the income, pays the benefits and hedges."""

    def __init__(
        self,
        plan: Plan,
        case: Case,
        accounts: Accounts,
        instruments: Mapping[str, Lots],
        paths: Ints,
        recording: Recording,
    ) -> None:
        self._accounts, self._hedge = accounts, case.study.hedge
        self._counts: Counter[str] = Counter()
        self._unlocks = case.unlocks
        self._term_flows = list(columns.TERM_FLOWS) if plan.term_structures_move else []
        risks, indices = plan.booking.risks, plan.booking.indices.names
        # In the model's own world yields follow their forward course, and there is no carry to set apart.
        with_carry = bool(plan.facts.curve_reach) or plan.facts.kind != "simulated"
        self._parts = [*columns.CARRY_PARTS] * with_carry + list(map(columns.index_part, indices))
        self._by_index = columns.by_index(indices)
        self._risks = [risks] * (risks != Risks())
        if self._hedge.vega_tenors:
            self._risks += map(risks.including, ("parallel_vega", "vega_by_maturity"))
        self._block = block = Block(case, accounts, paths, self._counts)
        self._opening = block.exposure(case.booked).value
        kept = np.flatnonzero(paths < recording.monthly)
        rolled = bool(plan.gaap and plan.gaap.by_quarter and len(kept))
        needed = rolled or any(strategy.benefit for strategy in case.strategies)
        benefit = Benefit(plan.gaap, block, paths) if plan.gaap and needed else None
        self.roll_forward = RollForward(benefit, block, paths, kept) if benefit and rolled else None
        self.portfolios = [
            Portfolio({name: instruments[name] for name in strategy.instruments}, case.study, self._opening)
            for strategy in case.strategies
        ]
        self._hedgers = [
            Hedger(strategy, portfolio, block, benefit, self._counts)
            for strategy, portfolio in zip(case.strategies, self.portfolios, strict=True)
        ]
        self._traded = {
            name: lots
            for name, lots in instruments.items()
            if any(name in strategy.instruments for strategy in case.strategies)
        }
        self._totals, self._monthly = (
            Recorder(block, self.portfolios, {}, paths, np.flatnonzero(paths < below))
            for below in (np.inf, recording.monthly)
        )
        in_ledger = np.flatnonzero(paths < recording.ledger)
        self._ledger = Recorder(block, self.portfolios, self._traded, paths, in_ledger, bool(indices))
        self._notional_limit: Floats | None = None
        self._unhedged_cash = self._opening.copy()
        self._deficiencies = np.full((len(case.strategies) + 1, len(paths)), -np.inf)

    def accrue(self, move: MarketMove, funds: list[FundMove], gains: Gains) -> None:
        self._block.accrue(move, funds)
        for portfolio in self.portfolios:
            portfolio.accrue(move, gains, self._accounts.market)

    def revalue(self, terms: TermStep, due: Sequence[ContractEvent]) -> None:
        self._block.revalue(terms, due)

    def unlock(self, step: int) -> None:
        if case := self._unlocks.get(step):
            self._block.unlock(case)
            for hedger, strategy in zip(self._hedgers, case.strategies, strict=True):
                hedger.plan = replace(strategy, calendar=strategy.calendar | {step})

    def collect(self) -> None:
        for portfolio in self.portfolios:
            portfolio.collect(self._accounts.market)

    def settle(self, event: ContractEvent, outcome: Outcome, base: Floats) -> None:
        net_income, market = self._block.settle(event, outcome, base), self._accounts.market
        self._notional_limit = None
        self._unhedged_cash += net_income / market.money
        for portfolio in self.portfolios:
            portfolio.receive(net_income, market)

    def sell_before_roll(self, name: str, paths: Mask | None) -> None:
        if paths is not None and name in self._traded:
            self._counts[f"restrikes:{name}"] += int(np.count_nonzero(paths))
        for portfolio in self.portfolios:
            portfolio.sell_before_roll(name, self._accounts.market, paths)

    def rebalance(self, step: int) -> None:
        market = self._accounts.market
        if self._notional_limit is None:
            self._notional_limit = self._hedge.option_limit * self._block.total(self._accounts.base)
        option_limit = self._notional_limit / market.index
        for hedger in self._hedgers:
            hedger.rebalance(step, market, option_limit)
            hedger.portfolio.note_cash_need(market)

    def close_out(self) -> None:
        for portfolio in self.portfolios:
            portfolio.close_out(self._accounts.market)
        for hedger in self._hedgers:
            hedger.count_large_options()
        self._note_deficiencies(still_owed=self._block.exposure(self._block.case.booked).value)
        self._block.price_true_lapse()
        self._totals.snapshot(0)

    def record(self, event: Record) -> None:
        self._ledger.snapshot(event.step, self._risks)
        if self._accounts.market.surface:
            self._count_extrapolated()
        if event.month is not None:
            self._monthly.snapshot(event.month)
        if self.roll_forward:
            self.roll_forward.record(event.step, lambda: self._assets() - self._unhedged_cash)
        if event.year_end:
            # The separate account counts as an asset until the close-out, which pays it to its owners.
            self._note_deficiencies(still_owed=-self._block.total(self._accounts.account))

    def result(self) -> ChunkResult:
        totals = self._totals.table([*columns.PATHS, *self._parts])
        totals["greatest_deficiency"] = self._deficiencies[:-1].ravel()
        totals["greatest_deficiency_unhedged"] = np.tile(self._deficiencies[-1], len(self._hedgers))
        monthly = self._monthly.table(
            [*columns.MONTHLY, *self._term_flows, *self._parts], "month", opening_costs_later=True
        )
        holdings = [column for lots in self._traded.values() for column in holding_columns(lots)]
        risks = [f"liability_{name}" for wanted in self._risks for name in wanted.names]
        further = [*self._term_flows, *self._parts, *risks, *self._by_index, *holdings]
        ledger = self._ledger.table([*columns.LEDGER, *further])
        gaap = self.roll_forward.table() if self.roll_forward else {}
        return ChunkResult(totals, monthly, ledger, self._counts, gaap)

    def _assets(self) -> Floats:
        """Of each strategy, discounted."""
        money = self._accounts.market.money
        return np.stack([each.totals["cash"] + each.hedge_value() / money for each in self.portfolios])

    def _count_extrapolated(self) -> None:
        for name, lots in self._traded.items():
            for lot in lots.alive.values():
                if lot.extrapolated is not None and lot.expiry > self._accounts.market.time + SAME_TIME:
                    self._counts[f"surface_marks:{name}"] += lot.extrapolated.shape[1]
                    for how, paths in zip(EXTRAPOLATIONS, lot.extrapolated, strict=True):
                        self._counts[f"{how}:{name}"] += int(np.count_nonzero(paths))

    def _note_deficiencies(self, still_owed: Floats) -> None:
        money = self._accounts.market.money
        deficiencies = self._opening + still_owed / money - np.vstack([self._assets(), self._unhedged_cash])
        np.maximum(self._deficiencies, deficiencies, out=self._deficiencies)
