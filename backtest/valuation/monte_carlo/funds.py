"""A policyholder's fund along risk-neutral paths."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from backtest.liability.contracts import Contract, ContractDate
from backtest.liability.projection import tracking_growth
from market_data.base.arrays import Floats, Ints
from market_data.pricing.fitted import FittedModel
from market_data.pricing.market import MarketState
from market_data.pricing.models import HestonCIR
from market_data.pricing.options import european
from market_data.world.simulation import SimulatedPaths, jump_growth


class FundPaths:
    """Held at a constant beta the fund is itself Heston, with variance beta^2 v, and is simulated as such.

    Its jumps and its tracking error are factors on top of that.
    """

    def __init__(
        self, fitted: FittedModel, contract: Contract, start: float, dates: list[ContractDate], seed: int
    ) -> None:
        self._fitted, model = fitted, fitted.model
        heston, self._fund, self._seed = model.variance, contract.fund, seed
        self._scale = self._fund.beta**2 or 1.0
        scaled = {"theta": heston.theta * self._scale, "sigma": heston.sigma * math.sqrt(self._scale)}
        self._model = HestonCIR(variance=heston.model_copy(update=scaled), rate=model.rate)
        self._fits = (fitted,) if fitted.curves or fitted.scales else ()
        per_year = steps_per_year(model)
        times = [np.array([start])]
        for begin, end in pairwise([start, *(date.time for date in dates)]):
            # The first period shapes gamma and vega, however short it is.
            steps = max(math.ceil((end - begin) * per_year - 1e-6), 4 if begin == start else 1)
            times.append(np.linspace(begin, end, steps + 1)[1:])
        self._times, self._stops = np.concatenate(times), set(np.cumsum([len(part) for part in times]) - 1)

    def walk(self, variance: float, rate: float, paths: Ints) -> Iterator[tuple[MarketState, Floats]]:
        """The market and the fund's unit price, at the start and on each contract date."""
        start = (np.full(len(paths), variance * self._scale), np.full(len(paths), rate))
        markets = SimulatedPaths(self._model, 1.0, 0.0, self._seed, fits=self._fits).walk(
            self._times, paths, start
        )
        tracking, before = np.ones(len(paths)), self._times[0]
        for step, market in enumerate(markets):
            if step in self._stops:
                if error := self._fund.tracking_error:
                    tracking *= tracking_growth(error, market.time - before, self._seed, paths, step)
                if step and (jumps := self._fitted.model.jumps):
                    growth, drift = jump_growth(
                        jumps, market.time - before, self._seed, paths, step, self._fund.beta
                    )
                    tracking = tracking * np.maximum(growth, 1e-100) * drift
                unit_price = tracking * (market.index if self._fund.beta else market.money)
                yield replace(market, variance=market.variance / self._scale), unit_price
                before = market.time

    def put_prices(self, variance: float, rate: float, factors: Floats, strike: float) -> Floats:
        """The exact means of the control variates: puts on the walk's index, which starts at each factor."""
        model = self._model.starting_at(variance * self._scale, rate)
        start, years = float(self._times[0]), self._times[-1] - self._times[0]
        return factors * european(model, 1.0, strike / factors, years, fitted=self._fitted, time=start).value


def steps_per_year(model: HestonCIR) -> int:
    """Monthly, or finer where a process swings by more than its own level within a month."""
    swings = [process.sigma**2 / max(process.usual, 0.005) for process in (model.variance, model.rate)]
    return math.ceil(min(max(12, 2 * max(swings)), 100))
