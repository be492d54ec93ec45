"""The tables that paths read, kept on disk under all that they depend on."""

from dataclasses import dataclass

from backtest.valuation.cache import cached, is_built_in
from backtest.valuation.claim import LiabilityClaim
from market_data.pricing.grid.surface import Problem
from market_data.pricing.grid.table import SplineTable

_AMOUNTS = {"account", "benefit_base", "policies"}


@dataclass(frozen=True)
class CachedProblem(Problem):
    """Its claim is a put or a liability."""

    def table(self) -> SplineTable:
        terms: object = self.claim
        if isinstance(self.claim, LiabilityClaim):
            cohort, lapse = self.claim.cohort, self.claim.lapse
            contract = cohort.contract
            if not (lapse.cacheable and is_built_in(lapse) and is_built_in(contract)):
                return super().table()
            terms = (
                type(contract),
                contract.model_dump(exclude=_AMOUNTS),
                cohort.death_shares().tolist(),
                lapse,
            )
        return cached(repr((self.grid, terms, self.horizon, self.shortest, self.long_gap)), super().table)
