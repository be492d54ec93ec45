"""The path source that a `[market.scenarios]` section asks for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.pricing.indices import Index
from market_data.pricing.market import MarketState, TermStructures
from market_data.pricing.models import HestonCIR
from market_data.world.observed_indices import beta_warnings
from market_data.world.paths import NO_MONEY, SourceFacts, SteppedPaths, split_short_rate, spread, until
from market_data.world.scenarios.academy import read_academy
from market_data.world.scenarios.long_table import read_long_table
from market_data.world.scenarios.scenario_set import Yields
from market_data.world.scenarios.settings import Scenarios
from market_data.world.variance import filtered_variance

_FAR_APART = 20
"""As a ratio of two rates, this suggests percent taken for decimals or the reverse."""


@dataclass
class ScenarioPaths(SteppedPaths):
    """Arrays of shape (times, scenarios)."""

    facts: SourceFacts
    times: Floats
    index: Floats
    variance: Floats
    rate: Floats
    yields: Yields | None
    indices: Mapping[str, Floats]

    def _steps(self, paths: Ints) -> Iterator[MarketState]:
        for step, time in enumerate(self.times):
            rate, shift = split_short_rate(self.rate[step, paths])
            terms = TermStructures.observed(self.yields.curve(step, paths) if self.yields else None)
            index, variance = self.index[step, paths], self.variance[step, paths]
            indices = {name: levels[step, paths] for name, levels in self.indices.items()}
            yield MarketState(time, index, variance, rate, NO_MONEY, None, shift, terms, indices=indices)


def scenario_source(
    settings: Scenarios,
    pricing: HestonCIR,
    spot: float,
    horizon: float,
    indices: Mapping[str, Index] | None = None,
) -> ScenarioPaths:
    """`indices` are as the study books them."""
    booked = indices or {}
    given = read_long_table(settings, booked) if settings.table else read_academy(settings)
    used = given.times <= horizon + SAME_TIME
    times, index, rate = given.times[used], given.index[used], given.rate[used]
    notes = [
        *given.notes,
        "The liability, options and bonds are priced with the study's Heston-CIR parameters. The market "
        "moves, and hedges trade, only on the scenarios' dates.",
    ]
    others = {name: spot * levels[used] for name, levels in given.indices.items()}
    warnings = [*given.warnings, *beta_warnings("market.scenarios", index, others, booked)]
    if given.variance is None:
        returns = np.diff(np.log(index), axis=0)
        variance = filtered_variance(returns, np.diff(times), **dict(pricing.variance))
        warnings.append(
            "The scenarios hold no variance. It starts at the study's and is filtered from each path's "
            "returns up to the date, so vega results rest on the model and not on the generator."
        )
    else:
        variance = given.variance[used]
    if given.yields:
        notes.append(given.yields.note)
    elif (rate < 0).any():
        warnings.append(
            f"The short rate is negative on {(rate < 0).mean():.1%} of the scenarios' dates, down to "
            f"{rate.min():.2%}. CIR has no negative rates, so prices and cash use 0 there."
        )
    opening, expected = float(np.median(rate[0])), pricing.rate.initial
    if min(opening, expected) > 0 and not 1 / _FAR_APART < opening / expected < _FAR_APART:
        warnings.append(
            f"The scenarios open at a rate of {opening:.3%}, and market.rate.initial is {expected:.3%}. "
            "Check that, and market.scenarios.rate_unit."
        )
    factor = np.maximum(rate, 0)
    facts = SourceFacts(
        "scenarios",
        spread(variance),
        spread(factor),
        (float(variance[0, 0]), float(factor[0, 0])),
        until(given.times, horizon),
        index.shape[1],
        tuple(notes),
        tuple(warnings),
        float(given.yields.tenors[-1]) if given.yields else None,
        indices=tuple(others),
    )
    return ScenarioPaths(
        facts, times, spot * index, variance, rate if given.yields else factor, given.yields, others
    )
