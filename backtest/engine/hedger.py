"""One strategy at work: it is shown the date, and its checked targets become trades."""

import copy
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from backtest.base.user_code import USER_FAULTS, describe
from backtest.engine.block import Block
from backtest.engine.diagnostics import LARGE_OPTIONS
from backtest.engine.gaap import Benefit
from backtest.engine.plan import StrategyPlan
from backtest.engine.portfolio import Portfolio
from market_data.base.arrays import Floats, Mask
from market_data.base.compiled import brief_kernel
from market_data.base.errors import InputError
from market_data.instruments.convex import Option
from market_data.instruments.lots import Lot
from market_data.instruments.terms import CallTerms
from market_data.pricing.exposure import Exposure
from market_data.pricing.market import MarketState
from strategies import View
from strategies.rules import Trader

_ABSURD = 1e50
"""No holding is this large, and statistics of larger ones overflow."""


class Hedger:
    def __init__(
        self,
        plan: StrategyPlan,
        portfolio: Portfolio,
        block: Block,
        benefit: Benefit | None,
        counts: Counter[str],
    ) -> None:
        self.plan, self.portfolio, self._benefit = plan, portfolio, benefit
        self._block, self._accounts, self._counts = block, block.accounts, counts
        self._strategy = copy.deepcopy(plan.entry.build())
        self._trader = Trader(plan.entry)
        self._large_value = LARGE_OPTIONS * block.total(block.accounts.base)
        self._held_large: dict[str, Mask] = {}

    def rebalance(self, step: int, market: MarketState, option_limit: Floats) -> None:
        portfolio, entry, due = self.portfolio, self.plan.entry, step in self.plan.calendar
        limits = entry.limits
        if step > 0 and not portfolio.instruments:
            return
        target, breached = None, None
        if due or limits or portfolio.rolled is not None:
            view = self._view(market, option_limit / max(entry.hedge_ratio, 1.0))
            target = self._target(view)
            if due:
                self._count_options_at_limit(view, target)
            if limits or entry.band or entry.speed < 1:
                breached = partial(self._breached, view, entry.hedge_ratio * target, option_limit)
        wanted = self._trader.holdings(step, portfolio.held, target, due, portfolio.rolled, breached)
        if wanted is not None:
            closed = [not lots.on_offer for lots in portfolio.instruments.values()]
            portfolio.trade(np.where(np.c_[closed], 0.0, wanted) if any(closed) else wanted, market)
            self._note_large_options(market)

    def count_large_options(self) -> None:
        """Call it once, when the run ends."""
        for name, paths in self._held_large.items():
            self._counts[f"large_options:{name}:{self.plan.entry.name}"] += int(np.count_nonzero(paths))

    def _note_large_options(self, market: MarketState) -> None:
        for (name, lots), units in zip(self.portfolio.instruments.items(), self.portfolio.held, strict=True):
            if isinstance(lots.newest, Option) and not lots.to_expiry:
                if name not in self._held_large:
                    self._held_large[name] = np.zeros(len(units), np.bool_)
                sign = 1.0 if isinstance(lots.terms, CallTerms) else -1.0
                _note_large(
                    self._held_large[name], units, market.index, lots.newest.strike, sign, self._large_value
                )

    def _breached(self, view: View, target: Floats, option_limit: Floats, holdings: Floats) -> Mask:
        """The paths on which these holdings pass one of the strategy's limits, or the limit on options."""
        limits = self.plan.entry.limits
        outside = limits.breached(view, target - holdings) if limits else np.zeros(len(view.index), np.bool_)
        for lots, units, aim in zip(self.portfolio.instruments.values(), holdings, target, strict=True):
            if lots.terms.is_option:
                outside |= np.abs(units) > np.maximum(option_limit, np.abs(aim))
        return outside

    def _view(self, market: MarketState, option_limit: Floats) -> View:
        marks, instruments = self.plan.marks, self.portfolio.instruments
        hedged = self.plan.surfaces
        if self._benefit and self.plan.benefit:
            hedged = self._benefit.for_net_income(self.plan.benefit)
        return View(
            time=market.time,
            step=self.plan.step,
            index=_read_only(market.index),
            variance=_read_only(marks.variance(market)),
            rate=_read_only(market.short_rate),
            liability=self._block.exposure(hedged),
            instruments={name: self._seen(lots.newest, market) for name, lots in instruments.items()},
            held=dict(zip(instruments, _read_only(self.portfolio.held), strict=True)),
            option_limit=_read_only(option_limit),
            model=marks.model,
            key_rates=marks.risks.key_rates,
            volatility_tenors=marks.risks.volatility_tenors,
            on_offer=frozenset(name for name, lots in instruments.items() if lots.on_offer),
            to_expiry=frozenset(name for name, lots in instruments.items() if lots.to_expiry),
            indices={name: _read_only(level) for name, level in market.indices.items()},
            vega_tenors=marks.risks.vega_tenors,
            _index_terms=marks.indices,
            _work_out=partial(self._figure, market),
        )

    def _seen(self, lot: Lot, market: MarketState) -> Exposure:
        return lot.exposure if self.plan.marks is lot.marks else lot.seen_by(self.plan.marks, market)

    def _figure(self, market: MarketState, name: str) -> Any:
        """What few strategies read, and so waits until one does."""
        block, portfolio = self._block, self.portfolio
        # The hedge ratio multiplies the target later, and must not multiply what is already held.
        ratio = self.plan.entry.hedge_ratio or 1.0
        if name == "kept_units":
            kept = dict.fromkeys(portfolio.instruments, np.zeros_like(market.index))
            for lot, (_, units) in portfolio.kept.items():
                kept[lot.name] = kept[lot.name] + units / ratio
            return kept
        if name == "kept":
            lots = [(units / ratio, self._seen(lot, market)) for lot, (_, units) in portfolio.kept.items()]
            return Exposure.total(lots, len(market.index), self.plan.marks.risks)
        if name == "pnl":
            assets = portfolio.totals["cash"] * market.money + portfolio.hedge_value()
            return assets - block.exposure(block.case.booked).value
        amounts = {"in_force": None, "account": self._accounts.account, "benefit_base": self._accounts.base}
        return block.total(amounts[name])

    def _target(self, view: View) -> Floats:
        names = self.plan.instruments
        subject = f'Strategy "{self.plan.entry.name}", at year {view.time:.4g},'
        try:
            # A division by zero is reported below, by its result.
            with np.errstate(all="ignore"):
                holdings = self._strategy.target(view)
        except InputError as error:
            raise InputError(f'Strategy "{self.plan.entry.name}": {error}') from None
        except USER_FAULTS as error:
            raise InputError(f"{subject} raised {describe(error)}. Correct its target method.") from error
        if not isinstance(holdings, Mapping):
            raise InputError(
                f'{subject} returned {type(holdings).__name__}. Return a dict such as {{"index": units}}.'
            )
        target = np.zeros(self.portfolio.held.shape)
        for name, units in holdings.items():
            if name not in names:
                raise InputError(
                    f"{subject} asked for {name!r}, which is not among its instruments {names}. "
                    "Correct the name, or add it to the class's `instruments`."
                )
            array = np.asarray(units)
            if array.dtype.kind not in "fiub" or array.shape not in ((), view.index.shape):
                raise InputError(
                    f'{subject} returned shape {array.shape} of {array.dtype} for "{name}". '
                    f"Return one number, or one for each path: shape {view.index.shape}."
                )
            if name in view.on_offer:
                target[names.index(name)] = array
        if not _all_sane(target):
            name = names[int(np.argmin((np.abs(target) < _ABSURD).all(axis=1)))]
            raise InputError(
                f'{subject} returned NaN, infinity or next to it for "{name}". Check it for divisions by '
                "zero."
            )
        return target

    def _count_options_at_limit(self, view: View, target: Floats) -> None:
        for (name, lots), units in zip(self.portfolio.instruments.items(), target, strict=True):
            if lots.terms.is_option and lots.on_offer:
                at_limit = _at_limit(units, *view.option_range(name))
                self._counts[f"at_option_limit:{self.plan.entry.name}"] += at_limit
                self._counts[f"option_targets:{self.plan.entry.name}"] += len(units)


@brief_kernel
def _note_large(
    large: Mask, units: Floats, index: Floats, strike: Floats, sign: float, limit: Floats
) -> None:
    """Marks the paths on which the holding would pay more than the limit if it expired now."""
    for i in range(len(large)):
        large[i] |= abs(units[i]) * sign * (index[i] - strike[i]) > limit[i]


@brief_kernel
def _all_sane(target: Floats) -> bool:
    wrong = 0
    for units in target.ravel():
        wrong += not abs(units) < _ABSURD
    return wrong == 0


@brief_kernel
def _at_limit(units: Floats, fewest: Floats, most: Floats) -> int:
    count = 0
    for i in range(len(units)):
        count += ((units[i] == fewest[i]) | (units[i] == most[i])) & (fewest[i] < most[i])
    return count


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view
