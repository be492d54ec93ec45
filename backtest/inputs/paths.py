"""The market paths that a study asks for."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from backtest.inputs.term_structures import fits, tenors_of
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Fund
from backtest.study.loading import file_versions
from backtest.study.market import Market
from backtest.study.schema import Study
from market_data.base.errors import InputError
from market_data.pricing.curves import Tenors
from market_data.pricing.fitted import FittedModel
from market_data.world.paths import PathSource, Quotes, SourceFacts

if TYPE_CHECKING:
    from market_data.world.simulation import SimulatedPaths


@dataclass(frozen=True)
class OpeningMarket:
    """The market at time 0, on the first path."""

    fitted: FittedModel
    variance: float
    rate: float
    tenors: Tenors
    facts: SourceFacts | None
    """Of observed paths."""

    @property
    def observed_curve(self) -> bool:
        return bool(self.facts and self.facts.curve_reach)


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
        fitted = tuple(own.times(model.variance.initial / market.variance.initial) for own in fitted)
        model = model.starting_at(market.variance.initial, market.rate.initial)
    is_plain = all(own == FittedModel(market.pricing) for own in fitted)
    return SimulatedPaths(
        model, market.spot, market.equity_premium, seed, market.shocks, () if is_plain else fitted
    )


def opening_market(study: Study, term: float) -> OpeningMarket:
    """`term`, the policies' longest, is the horizon of a study that gives none."""
    market = study.market
    fitted = fits(market)[0]
    if not (market.history or market.scenarios):
        return OpeningMarket(
            fitted, market.variance.initial, market.rate.initial, tenors_of(study, None), None
        )
    source = path_source(study, study.simulation.horizon or term)
    first = next(source.walk(np.zeros(1), np.zeros(1, dtype=np.int64)))
    if isinstance(first.quotes, Quotes):
        fitted = first.quotes.fit(market.pricing, 0.0, first.variance, first.rate).on(0)
    variance, rate = float(first.variance[0]), float(first.rate[0])
    return OpeningMarket(fitted, variance, rate, tenors_of(study, source.facts), source.facts)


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
