"""Solvency II lapse risk (Delegated Regulation 2015/35, Article 142), on the guarantee's fair value today."""

from dataclasses import dataclass

import numpy as np

from backtest.base.workers import Mapper
from backtest.liability.lapse import Lapse, LapseState
from backtest.study.schema import Study
from backtest.valuation.cohorts import CohortValuation, cohort_valuations
from backtest.valuation.greeks import by_point
from market_data.base.arrays import Floats
from market_data.base.threads import single_threaded_blas
from results.storage.manifest import LapseRisk

SHOCKS = ("up", "down", "mass")
_MASS, _MOST_FALL = 0.4, 0.2


class _Shocked(Lapse):
    """Another model's rates, times `factor`."""

    of: Lapse
    factor: float

    def decides_on(self) -> Lapse | None:
        return self.of.decides_on()

    def annual_rate(self, state: LapseState) -> Floats:
        rate = self.of.annual_rate(state)
        return np.asarray(np.clip(self.factor * rate, rate - _MOST_FALL, 1.0))


@dataclass(frozen=True)
class _Cohort:
    valuation: CohortValuation
    lapse: Lapse

    @single_threaded_blas()
    def losses(self) -> Floats:
        """For each shock, the loss on the model points that it hurts, and their policies."""
        valuation, at = self.valuation, self.valuation.position
        shocked = (_Shocked(base=self.lapse.base, of=self.lapse, factor=factor) for factor in (1.5, 0.5))
        before, up, down = (
            by_point(valuation.series(valuation.plain_grid, lapse), at) for lapse in (self.lapse, *shocked)
        )
        charge = valuation.cohort.charge_on_surrender(at.time, at.amounts)
        mass = _MASS * (-before - charge * at.amounts.account * at.policies) * (at.amounts.account > 0)
        losses = np.maximum([up - before, down - before, mass], 0.0)
        # Below this a change is the grid's rounding.
        hurt = losses > 1e-9 * at.policies * at.amounts.benefit_base
        return np.stack([(losses * hurt).sum(axis=1), hurt @ at.policies], axis=1)


def lapse_risk(study: Study, mapper: Mapper) -> LapseRisk:
    """Each shock applies only to the model points whose liability it raises."""
    cohorts = [_Cohort(valuation, study.lapse.on("dynamic")) for valuation in cohort_valuations(study)]
    losses, hurt = np.sum(list(mapper(_Cohort.losses, cohorts)), axis=0).T
    policies = sum(cohort.valuation.position.policies.sum() for cohort in cohorts)
    return {
        "losses": dict(zip(SHOCKS, losses.tolist(), strict=True)),
        "shares_hurt": dict(zip(SHOCKS, (hurt / policies).tolist(), strict=True)),
        "largest": SHOCKS[int(losses.argmax())] if losses.any() else None,
    }
