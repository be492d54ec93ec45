"""The size and half-life of the non-market factor, given the lapse function."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from backtest.calibration.likelihood import Factor
from market_data.base.arrays import Floats
from market_data.calibration.estimates import Parameter
from market_data.calibration.least_squares import UNIDENTIFIED

USUAL_HALF_LIFE = 1.0
LEAST_PERIODS = 4
"""With fewer, the factor's size is not estimated."""

INTERVAL = "95% interval"

_TWO_ERRORS = 4.0
_PERIODS_FOR_HALF_LIFE = 8
_HIGHEST = 2.0
_CHANCE = 2.71
"""The fall in deviance that a variance of zero exceeds one time in twenty."""


class ShockProfile:
    """The restricted likelihood of the factor, linearised about one fit of the lapse function."""

    def __init__(self, factor: Factor, rates: Floats, slopes: Floats) -> None:
        """`slopes` are those of the log annual `rates` in the function's parameters: (rows, parameters)."""
        z = factor.likeliest(rates)
        _, self._weight, score = factor.binomial(rates, z)
        root = np.sqrt(self._weight)[:, None]
        directions, strengths, _ = np.linalg.svd(root * slopes, full_matrices=False)
        response = factor.volatility * z[factor.table.period] + score / self._weight
        self._design = np.column_stack([directions[:, strengths > 1e-6 * strengths[0]] / root, response])
        self._factor, times = factor, factor.table.times
        self._half_lives = None
        if times is not None and len(times) >= _PERIODS_FOR_HALF_LIFE:
            self._half_lives = (factor.table.length / 4, float(np.ptp(times)) / 2)

    def best(self) -> Factor:
        """The likeliest factor. Its half-life is fitted only if there is clearly a factor to have one."""
        half_life = USUAL_HALF_LIFE
        if self._half_lives:
            found = minimize_scalar(
                lambda log: self._over_volatility(np.exp(log))[1],
                bounds=np.log(self._half_lives),
                options={"xatol": 1e-3},
            )
            if self._deviance(0.0, half_life) - found.fun > _CHANCE:
                half_life = float(np.exp(found.x))
        return replace(self._factor, volatility=self._over_volatility(half_life)[0], half_life=half_life)

    def slower(self, best: Factor) -> Factor:
        """The factor whose half-life is half a standard error longer.

        Errors of the lapse function are taken under it. A sample whose factor stayed on one side of its
        mean shows a short half-life, just when its level is most wrong.
        """
        if self._half_lives is None or best.half_life == USUAL_HALF_LIFE:
            return best
        least = self._deviance(best.volatility, best.half_life)
        half_life = _reach(
            lambda trial: self._over_volatility(trial)[1] - least - 0.25, best.half_life, self._half_lives[1]
        )
        return replace(best, volatility=self._over_volatility(half_life)[0], half_life=half_life)

    def estimates(self, best: Factor) -> dict[str, Parameter]:
        """The keys of `[experience.shock]`."""
        least = self._deviance(best.volatility, best.half_life)
        timed = self._half_lives if best.half_life != USUAL_HALF_LIFE else None
        half_lives = np.append(np.geomspace(*timed, 12) if timed else [], best.half_life)

        def by_volatility(volatility: float) -> float:
            return min(self._deviance(volatility, half_life) for half_life in half_lives) - least

        def by_half_life(half_life: float) -> float:
            return self._over_volatility(half_life)[1] - least

        reason = "" if by_volatility(0.0) > _CHANCE else "within binomial noise of zero"
        volatility = _from_profile(round(best.volatility, 4), by_volatility, (0, _HIGHEST), reason)
        if timed is None:
            return {"volatility": volatility, "half_life": Parameter(best.half_life, None, UNIDENTIFIED)}
        reason = (
            "" if by_half_life(timed[1]) > _TWO_ERRORS else "open-ended, as the data allow any longer one"
        )
        if best.half_life < 1.01 * timed[0]:
            reason = "at its lower limit, as the factor does not persist from one period to the next"
        return {
            "volatility": volatility,
            "half_life": _from_profile(best.half_life, by_half_life, timed, reason),
        }

    def _deviance(self, volatility: float, half_life: float) -> float:
        factor = replace(self._factor, volatility=volatility, half_life=half_life)
        return factor.restricted_deviance(self._weight, self._design)

    def _over_volatility(self, half_life: float) -> tuple[float, float]:
        """The likeliest volatility for a half-life, and the deviance there."""
        found = minimize_scalar(
            self._deviance, bounds=(0, _HIGHEST), args=(half_life,), options={"xatol": 3e-5}
        )
        return float(found.x), float(found.fun)


def _from_profile(
    value: float, deviance: Callable[[float], float], limits: tuple[float, float], reason: str
) -> Parameter:
    """The likelihood is skewed, so its interval is given too. The error is a quarter of that."""
    low, high = (_reach(lambda trial: deviance(trial) - _TWO_ERRORS, value, end) for end in limits)
    remark = "; ".join(filter(None, (reason, f"{INTERVAL} {low:.2g} to {high:.2g}")))
    return Parameter(value, (high - low) / 4, remark)


def _reach(excess: Callable[[float], float], start: float, end: float) -> float:
    """Where `excess` rises through zero on the way from `start`; `end` if it never does."""
    return float(brentq(excess, start, end, xtol=1e-3)) if excess(end) > 0 else end
