"""The market paths that a study asks for."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from backtest.inputs.term_structures import fits, risks_of, schedule_of
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Fund
from backtest.study.loading import file_versions
from backtest.study.market import Market
from backtest.study.schema import Study
from market_data.base.errors import InputError
from market_data.pricing.fitted import FittedModel
from market_data.pricing.market import MarketState
from market_data.pricing.pricer import Pricer
from market_data.world.paths import PathSource, SourceFacts

if TYPE_CHECKING:
    from market_data.world.simulation import SimulatedPaths


@dataclass(frozen=True)
class OpeningMarket:
    """The market at time 0, on the first path."""

    state: MarketState
    pricer: Pricer
    facts: SourceFacts | None
    """Of observed paths."""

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
    if market.history or market.scenarios:
        return _observed(market, horizon, study.simulation.seed, file_versions(market))
    return simulated_paths(study)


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


def true_fund(study: Study, cohort: Cohort) -> Fund:
    """How a cohort's fund moves along the study's paths, where its prices are not observed."""
    booked = cohort.contract.fund
    return study.experience.fund.given(Fund(beta=booked.beta) if is_replay(study.market) else booked)


def simulated_paths(study: Study) -> "SimulatedPaths":
    """Real-world paths of the study's model, whatever paths the study itself runs on."""
    from market_data.world.simulation import SimulatedPaths  # Numba is slow to import

    market, fitted = study.market, fits(study.market)
    model, seed = market.real_world or market.pricing, study.simulation.seed
    if model.variance.initial != market.variance.initial:
        fitted = tuple(fit.times(model.variance.initial / market.variance.initial) for fit in fitted)
        model = model.starting_at(market.variance.initial, market.rate.initial)
    if fitted == (FittedModel(market.pricing),):
        fitted = ()
    return SimulatedPaths(
        model, market.spot, market.equity_premium, seed, market.shocks, fitted, schedule_of(market)
    )


def opening_market(study: Study, term: float) -> OpeningMarket:
    """`term`, the policies' longest, is the horizon of a study that gives none."""
    market = study.market
    if market.history or market.scenarios:
        source = path_source(study, study.simulation.horizon or term)
        first, facts = next(source.walk(np.zeros(1), np.zeros(1, dtype=np.int64))), source.facts
        return OpeningMarket(first, Pricer(market.pricing, risks_of(study, facts), facts.rho), facts)
    index, variance, rate, money = np.array(
        [[market.spot], [market.variance.initial], [market.rate.initial], [1.0]]
    )
    first = MarketState(0.0, index, variance, rate, money, terms=schedule_of(market)[0][1])
    return OpeningMarket(first, Pricer(market.pricing, risks_of(study, None)), None)


@lru_cache(maxsize=2)
def _observed(market: Market, horizon: float, seed: int, versions: Any) -> PathSource:
    # Polars is slow to import, and `gimmel value` often does without it.
    from market_data.world.history.sources import history_source
    from market_data.world.scenarios.sources import scenario_source

    if market.history:
        return history_source(market.history, fits(market)[0], market.spot, horizon, seed)
    assert market.scenarios is not None
    source = scenario_source(market.scenarios, market.pricing, market.spot, horizon)
    if market.curve and not source.facts.curve_reach:
        raise InputError(
            "market.curve is today's, and scenarios need each date's. Give the scenarios' yields, or remove "
            "it."
        )
    return source
