"""The market paths that a study asks for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from backtest.inputs.fund_map import fund_files
from backtest.inputs.term_structures import fits, risks_of, schedule_of
from backtest.liability.cohort import Cohort
from backtest.liability.funds import FundMix
from backtest.study.loading import file_versions
from backtest.study.market import Market
from backtest.study.schema import Study
from market_data.base.errors import InputError
from market_data.base.settings import ByName
from market_data.pricing.fitted import FittedModel
from market_data.pricing.market import MarketState
from market_data.pricing.models import HestonCIR
from market_data.pricing.pricer import LEVEL_TENOR, Pricer, ShortRate
from market_data.world.paths import PathSource, SourceFacts

if TYPE_CHECKING:
    from market_data.world.simulation import SimulatedPaths


_RATES = (-0.2, 0.4)
"""The ten-year yields on which the liability can be valued."""


@dataclass(frozen=True)
class OpeningMarket:
    """The market at time 0, on the first path."""

    state: MarketState
    pricer: Pricer
    facts: SourceFacts | None
    """Of paths that have markets of their own."""

    @cached_property
    def fitted(self) -> FittedModel:
        return self.pricer.fitted(self.state).on(0)

    @property
    def variance(self) -> float:
        return float(self.state.variance[0])

    @property
    def rate(self) -> float:
        return float(self.state.rate[0])

    def short_rate_shift(self, time: float) -> float:
        """The short rate less r at `time`, on the opening curve."""
        shift = float(self.fitted.shift_at(time))
        if not self.state.terms.curve.observed:
            return shift
        # Observed paths open at their bill yield, which need not be the very start of their curve.
        return shift - float(self.fitted.shift_at(0.0)) + float(self.state.short_rate[0]) - self.rate


def path_source(study: Study, horizon: float) -> PathSource:
    """Observed paths may end before `horizon`; their facts say when."""
    market = study.market
    source: PathSource
    if market.history or market.scenarios:
        funds = ByName(fund_files(study))
        source = _observed(market, funds, horizon, study.simulation.seed, file_versions((market, funds)))
    else:
        source = paths = simulated_paths(study, horizon)
        if paths.curve:
            _check_rates(market, paths.curve.reach(horizon, LEVEL_TENOR), horizon)
    if set(market.indices) <= set(source.facts.indices):
        return source
    from market_data.world.indices import WithIndices  # Numba is slow to import

    seed = None if is_replay(market) else study.simulation.seed
    return WithIndices(source, market.other_indices, market.pricing, seed)


def is_replay(market: Market) -> bool:
    """Whether the paths are history as it happened, so that nothing is drawn unless the study asks."""
    return market.history is not None and market.history.mode != "bootstrap"


def random_experience(study: Study) -> list[str]:
    """The keys that ask for random numbers beside the market's."""
    experience = study.experience
    asked = {
        "fund.tracking_error": experience.fund.tracking_error,
        "shock": experience.shock and experience.shock.volatility,
        "mass_lapse.rate": experience.mass_lapse and experience.mass_lapse.rate,
        "sampling": experience.sampling,
    }
    return [f"experience.{key}" for key, given in asked.items() if given]


def without_prices(study: Study, cohorts: Sequence[Cohort]) -> list[Cohort]:
    """The cohorts whose accounts do not wholly follow funds' own prices."""
    if study.market.history and study.market.history.funds:
        return []
    priced = fund_files(study)
    return [
        cohort
        for cohort in cohorts
        if sum(holding.share for holding in cohort.fund.holdings if holding.name in priced) < 1 - 1e-9
    ]


def true_fund(study: Study, cohort: Cohort) -> FundMix:
    """How a cohort's fund moves along the study's paths, where its prices are not observed."""
    return study.experience.fund.given(cohort.fund.changed(None, 0.0 if is_replay(study.market) else None))


def simulated_paths(study: Study, horizon: float) -> "SimulatedPaths":
    """Real-world paths of the study's model, whatever paths the study itself runs on."""
    from market_data.world.factors import MovingCurve, MovingVolatility  # Numba is slow to import
    from market_data.world.simulation import SimulatedPaths

    market, fitted, world = study.market, fits(study.market), study.market.real_world
    curve = MovingCurve(world.curve) if world and world.curve else None
    jumps = (world or market).jumps
    volatility = (
        MovingVolatility(world.volatility, jumps.rate if jumps else 0.0)
        if world and world.volatility
        else None
    )
    model = HestonCIR(
        variance=(world if world and not volatility else market).variance,
        rate=(world if world and not curve else market).rate,
        jumps=jumps,
    )
    if model.variance.initial != market.variance.initial:
        fitted = tuple(fit.times(model.variance.initial / market.variance.initial) for fit in fitted)
        model = model.starting_at(market.variance.initial, market.rate.initial)
    if fitted == (FittedModel(market.pricing),) and not (curve or volatility):
        fitted = ()
    return SimulatedPaths(
        model, market.spot, market.equity_premium, study.simulation.seed, market.shocks, fitted,
        schedule_of(market), curve, volatility, horizon,
    )  # fmt: skip


def _check_rates(market: Market, reach: tuple[float, float], horizon: float) -> None:
    low, high = (market.rate.usual + move for move in reach)
    if low < _RATES[0] or high > _RATES[1]:
        raise InputError(
            f"market.real_world.curve: within {horizon:.3g} years, ten-year yields would range from "
            f"{low:.0%} to {high:.0%}, and the liability can be valued only from {_RATES[0]:.0%} to "
            f"{_RATES[1]:.0%}. Shorten simulation.horizon, lower its volatilities, or raise its lowest speed."
        )


def opening_market(study: Study, term: float) -> OpeningMarket:
    """`term`, the policies' longest, is the horizon of a study that gives none."""
    market = study.market
    if market.history or market.scenarios:
        source = path_source(study, study.simulation.horizon or term)
        first, facts = next(source.walk(np.zeros(1), np.zeros(1, dtype=np.int64))), source.facts
        return OpeningMarket(first, pricer_of(study, facts), facts)
    index, variance, rate, money = np.array(
        [[market.spot], [market.variance.initial], [market.rate.initial], [1.0]]
    )
    terms, indices = schedule_of(market)[0][1], dict.fromkeys(market.indices, np.asarray(index))
    first = MarketState(0.0, index, variance, rate, money, terms=terms, indices=indices)
    has_factors = market.real_world and (market.real_world.curve or market.real_world.volatility)
    found = simulated_paths(study, study.simulation.horizon or term).facts if has_factors else None
    return OpeningMarket(first, pricer_of(study, found), found)


def pricer_of(study: Study, facts: SourceFacts | None) -> Pricer:
    """The study's own model, on paths with these facts."""
    market, rho = study.market, facts.rho if facts else ShortRate()
    return Pricer(market.pricing, risks_of(study, facts), rho, indices=market.other_indices)


@lru_cache(maxsize=2)
def _observed(market: Market, funds: ByName[Path], horizon: float, seed: int, versions: Any) -> PathSource:
    # Polars is slow to import, and `gimmel value` often does without it.
    from market_data.world.history.sources import history_source
    from market_data.world.scenarios.sources import scenario_source

    if market.history:
        return history_source(
            market.history, fits(market)[0], market.spot, horizon, seed, market.indices, funds
        )
    assert market.scenarios is not None
    source = scenario_source(market.scenarios, market.pricing, market.spot, horizon, market.indices)
    if market.curve and not source.facts.curve_reach:
        raise InputError(
            "market.curve is today's, and scenarios need each date's. Give the scenarios' yields, or remove "
            "it."
        )
    return source
