"""The surfaces that paths read: what each depends on, and how it is solved."""

from dataclasses import dataclass

from backtest.liability.cohort import Cohort
from backtest.liability.lapse import Lapse
from backtest.valuation.backward import solve_backwards
from backtest.valuation.cache import cached, is_built_in
from market_data.base.arrays import SAME_TIME
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.put import put_table
from market_data.pricing.grid.table import SplineTable
from market_data.pricing.grid.tabulation import Tabulator

_AMOUNTS = {"account", "benefit_base", "policies"}


@dataclass(frozen=True)
class LiabilitySurface:
    """One cohort under one lapse model, up to `horizon`, read no closer than `shortest` to a date."""

    grid: Grid
    cohort: Cohort
    lapse: Lapse
    horizon: float
    shortest: float

    def table(self) -> SplineTable:
        if not (self.lapse.cacheable and is_built_in(self.lapse) and is_built_in(self.cohort.contract)):
            return self._solve()
        contract = self.cohort.contract
        terms = (type(contract), contract.model_dump(exclude=_AMOUNTS))
        deaths = self.cohort.death_shares().tolist()
        return cached(repr((self.grid, terms, deaths, self.lapse, self.horizon, self.shortest)), self._solve)

    def _solve(self) -> SplineTable:
        tabulator = Tabulator(self.grid, self.shortest)
        for period in solve_backwards(self.grid, self.cohort, self.lapse):
            date = period.date
            if date.time - date.period < self.horizon + SAME_TIME:
                tabulator.add(date.time, date.period, period.values, period.spectrum, period.start)
        return tabulator.table(self.cohort.contract.remaining_term)


@dataclass(frozen=True)
class PutSurface:
    """Puts with between `shortest` and `longest` years to run."""

    grid: Grid
    longest: float
    shortest: float

    def table(self) -> SplineTable:
        return cached(repr(self), lambda: put_table(self.grid, self.longest, self.shortest))
