"""The deaths and lapses that really happen, layer by layer from the assumed ones."""

import math
from dataclasses import dataclass

import numpy as np

from backtest.engine.events import ContractEvent
from backtest.liability.experience import Experience
from backtest.liability.lapse import period_share
from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.draws import Risk, binomials, normals, poissons, uniforms


@dataclass(frozen=True, slots=True)
class Decrements:
    """Numbers of policies on one contract date, (model points, paths)."""

    annual_rate: Floats
    """That of the true lapse function."""
    deaths: Floats
    market_driven: Floats
    """Lapses under the true lapse function."""
    shocked: Floats
    """The same with the non-market factor and mass lapses."""
    lapses: Floats
    """The same with sampling noise: those that leave."""


class Behaviour:
    """`[experience]` on one chunk. The factor and mass lapses are common to all cohorts."""

    def __init__(self, experience: Experience, seed: int, paths: Ints, points: list[int]) -> None:
        self._experience, self._seed, self._paths = experience, seed, paths
        self._first_point = np.cumsum([0, *points]).tolist()
        self._time, self._dates = 0.0, 0
        self._log_factor = np.zeros(len(paths))
        if experience.shock:
            self._log_factor = experience.shock.volatility * normals(self._draw()[0])
        self._mass_lapses = np.zeros(len(paths))
        self._mass_lapses_seen = [self._mass_lapses] * len(points)

    def decrements(
        self, event: ContractEvent, in_force: Floats, annual_rate: Floats, can_lapse: Floats
    ) -> Decrements:
        """`annual_rate` is the true lapse function's; `can_lapse` is 0 where the account is empty."""
        experience, date, true_rate = self._experience, event.date, annual_rate
        self._advance(date.time)
        change = experience.lapse_change
        if change and date.time > change.at + SAME_TIME:
            annual_rate = np.minimum(change.factor * annual_rate, 1.0)
        market_share = shocked_share = period_share(annual_rate, date) * can_lapse
        if experience.shock:
            factor = np.exp(self._log_factor - experience.shock.volatility**2 / 2)
            shocked_share = period_share(np.minimum(factor * annual_rate, 1.0), date) * can_lapse
        if experience.mass_lapse and not date.last:
            count = self._mass_lapses - self._mass_lapses_seen[event.cohort]
            self._mass_lapses_seen[event.cohort] = self._mass_lapses
            leaving = 1 - (1 - experience.mass_lapse.share) ** count
            shocked_share = shocked_share + (1 - shocked_share) * leaving * can_lapse

        dying = event.dying
        if experience.mortality_multiplier != 1:
            dying = 1 - (1 - dying) ** experience.mortality_multiplier
        if experience.sampling:
            points = range(*self._first_point[event.cohort : event.cohort + 2])
            draws = np.stack(
                [uniforms(self._seed, Risk.SAMPLING, self._paths, date.number, p) for p in points], 1
            )
            deaths = binomials(draws[0], in_force, np.asarray(dying))
            survivors = in_force - deaths
            lapses = binomials(draws[1], survivors, shocked_share)
        else:
            deaths = in_force * dying
            survivors = in_force - deaths
            lapses = survivors * shocked_share
        return Decrements(true_rate, deaths, survivors * market_share, survivors * shocked_share, lapses)

    def _draw(self) -> Floats:
        return uniforms(self._seed, Risk.LAPSE_SHOCK, self._paths, self._dates)

    def _advance(self, time: float) -> None:
        shock, mass = self._experience.shock, self._experience.mass_lapse
        if time < self._time + SAME_TIME or not (shock or mass):
            return
        self._dates += 1
        draws, years = self._draw(), time - self._time
        if shock:
            kept = 0.5 ** (years / shock.half_life)
            noise = shock.volatility * math.sqrt(1 - kept**2) * normals(draws[0])
            self._log_factor = kept * self._log_factor + noise
        if mass and mass.rate:
            self._mass_lapses = self._mass_lapses + poissons(draws[1], mass.rate * years)
        if mass and mass.at is not None:
            passed = self._dates > 1 and mass.at <= self._time + SAME_TIME
            self._mass_lapses = self._mass_lapses + (not passed and mass.at <= time + SAME_TIME)
        self._time = time
