"""One strategy at work: it is shown the date, and its checked targets become trades."""

import copy
from collections import Counter
from collections.abc import Mapping

import numpy as np

from backtest.base.user_code import USER_FAULTS, describe
from backtest.engine.block import Block
from backtest.engine.plan import StrategyPlan
from backtest.engine.portfolio import Portfolio
from market_data.base.arrays import Floats
from market_data.base.compiled import brief_kernel
from market_data.base.errors import InputError
from market_data.instruments.terms import OPTIONS
from market_data.world.paths import MarketState
from strategies import View
from strategies.rules import Trader

_ABSURD = 1e50
"""No holding is this large, and statistics of larger ones overflow."""


class Hedger:
    def __init__(self, plan: StrategyPlan, portfolio: Portfolio, block: Block, counts: Counter[str]) -> None:
        self.plan, self.portfolio = plan, portfolio
        self._block, self._counts = block, counts
        self._strategy = copy.deepcopy(plan.entry.build())
        self._trader = Trader(plan.entry)

    def rebalance(self, step: int, market: MarketState, option_limit: Floats) -> None:
        portfolio, due = self.portfolio, step in self.plan.calendar
        if step > 0 and not portfolio.instruments:
            return
        target = self._target(market, option_limit) if due or portfolio.rolled is not None else None
        if target is not None and due:
            self._count_options_at_limit(target, option_limit)
        wanted = self._trader.holdings(step, portfolio.held, target, due, portfolio.rolled)
        if wanted is not None:
            portfolio.trade(wanted, market)

    def _view(self, market: MarketState, option_limit: Floats) -> View:
        pricer, instruments = self.plan.pricer, self.portfolio.instruments
        return View(
            time=market.time,
            step=self.plan.step,
            index=_read_only(market.index),
            variance=_read_only(pricer.variance(market)),
            rate=_read_only(market.short_rate),
            liability=self._block.exposure(self.plan.surfaces),
            instruments={
                name: instrument.exposure
                if pricer is instrument.pricer
                else instrument.seen_by(pricer, market)
                for name, instrument in instruments.items()
            },
            held=dict(zip(instruments, _read_only(self.portfolio.held), strict=True)),
            option_limit=_read_only(option_limit),
            model=pricer.model,
            key_rates=pricer.tenors.key_rates,
            volatility_tenors=pricer.tenors.volatilities,
        )

    def _target(self, market: MarketState, option_limit: Floats) -> Floats:
        view, names = self._view(market, option_limit), self.plan.instruments
        subject = f'Strategy "{self.plan.entry.name}", at year {market.time:.4g},'
        try:
            # A division by zero is reported below, by its result.
            with np.errstate(all="ignore"):
                holdings = self._strategy.target(view)
        except USER_FAULTS as error:
            raise InputError(f"{subject} raised {describe(error)}. Mend its target method.") from error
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
            if array.dtype.kind not in "fiub" or array.shape not in ((), market.index.shape):
                raise InputError(
                    f'{subject} returned shape {array.shape} of {array.dtype} for "{name}". '
                    f"Return one number, or one for each path: shape {market.index.shape}."
                )
            target[names.index(name)] = array
        if not _all_sane(target):
            name = names[int(np.argmin((np.abs(target) < _ABSURD).all(axis=1)))]
            raise InputError(
                f'{subject} returned NaN, infinity or next to it for "{name}". Guard its divisions.'
            )
        return target

    def _count_options_at_limit(self, target: Floats, option_limit: Floats) -> None:
        for name, units in zip(self.plan.instruments, target, strict=True):
            if name in OPTIONS:
                self._counts[f"at_option_limit:{self.plan.entry.name}"] += _at_limit(units, option_limit)
                self._counts[f"option_targets:{self.plan.entry.name}"] += len(units)


@brief_kernel
def _all_sane(target: Floats) -> bool:
    wrong = 0
    for units in target.ravel():
        wrong += not abs(units) < _ABSURD
    return wrong == 0


@brief_kernel
def _at_limit(units: Floats, limit: Floats) -> int:
    count = 0
    for i in range(len(units)):
        count += (abs(units[i]) == limit[i]) & (limit[i] > 0)
    return count


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view
