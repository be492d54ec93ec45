"""Adds to any source of paths the indices that it does not observe."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.draws import Risk, normals, uniforms
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.lookup import product
from market_data.pricing.indices import Fit, Indices
from market_data.pricing.market import MarketState
from market_data.pricing.models import HestonCIR
from market_data.world.paths import PathSource, SourceFacts


@dataclass(frozen=True)
class WithIndices:
    """`model` prices their bonds on each path's curve. Without a `seed`, tracking errors are left out."""

    source: PathSource
    indices: Indices
    model: HestonCIR
    seed: int | None

    @cached_property
    def facts(self) -> SourceFacts:
        facts = self.source.facts
        if facts.kind == "simulated":
            return facts
        missing = [name for name in self.indices.names if name not in facts.indices]
        names = ", ".join(f'"{name}"' for name in missing)
        where = (
            "market.scenarios.indices, or in a column of the table with the index's name"
            if facts.kind == "scenarios"
            else "market.history.indices"
        )
        errors = (
            "Tracking error is left out, so the risk of leaving it unhedged is understated."
            if self.seed is None
            else "Tracking error is drawn at random, and is independent of all that is in the files."
        )
        warning = (
            f"The paths have no prices for {names}, so the model stands in, with the beta and duration of "
            f"[market.indices]. {errors} Give the prices in {where}."
        )
        return replace(facts, warnings=(*facts.warnings, warning))

    def walk(self, times: Floats, paths: Ints) -> Iterator[MarketState]:
        return add_indices(self.source.walk(times, paths), self.indices, self._fit, self.seed, paths)

    def _fit(self, market: MarketState) -> FittedModel:
        return market.terms.fit(self.model, to_volatilities=False)


def add_indices(
    markets: Iterable[MarketState], indices: Indices, fit: Fit, seed: int | None, paths: Ints
) -> Iterator[MarketState]:
    """Each opens at the main index's level. Those that the markets already have are kept."""
    mixing, variances = _root(indices.covariance), np.diag(indices.covariance)[:, None]
    before, levels = None, np.empty(0)
    for step, market in enumerate(markets):
        if before is None:
            levels = np.tile(market.index, (len(indices.names), 1))
        else:
            levels = levels * indices.followed(fit, before, market)
            if seed is not None and variances.any():
                years, parts = market.time - before.time, range(math.ceil(len(levels) / 4))
                drawn = np.concatenate([uniforms(seed, Risk.INDEX, paths, step, part) for part in parts])
                noise = product(math.sqrt(years) * mixing, normals(drawn[: len(levels)]))
                noise -= variances * years / 2
                levels *= np.exp(noise, out=noise)
        yield replace(market, indices={**dict(zip(indices.names, levels, strict=True)), **market.indices})
        before = market


def _root(covariance: Floats) -> Floats:
    """The symmetric root, which exists also where two tracking errors are perfectly correlated."""
    sizes, directions = np.linalg.eigh(covariance)
    return np.ascontiguousarray(directions * np.sqrt(np.maximum(sizes, 0.0)) @ directions.T)
