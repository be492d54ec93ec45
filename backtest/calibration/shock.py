"""The non-market factor in lapse experience: its likelihood, and its size and half-life.

Lapses are binomial, and their annual rate carries the factor exp(volatility z - volatility^2 / 2), with z a
standard normal autoregression. z is integrated out by Laplace's approximation. Its precision matrix is
tridiagonal, and is kept as its diagonal and the band below.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import brentq, minimize_scalar
from scipy.special import kl_div

from backtest.calibration.experience import LapseTable
from backtest.liability.contracts import ContractDate
from backtest.liability.lapse import period_share
from market_data.base.arrays import Floats
from market_data.calibration.estimates import Parameter
from market_data.calibration.least_squares import UNIDENTIFIED

_TINY = 1e-9

USUAL_HALF_LIFE = 1.0
LEAST_PERIODS = 4
"""With fewer, the factor's size is not estimated."""

INTERVAL = "95% interval"

_TWO_ERRORS = 4.0
_PERIODS_FOR_HALF_LIFE = 8
_HIGHEST_VOLATILITY = 2.0
_CHANCE_DEVIANCE = 2.71
"""Where there is no factor, fitting one lowers the deviance by more than this one time in twenty."""


def ordinary_date(table: LapseTable) -> ContractDate:
    """A contract date that closes one of the table's periods."""
    return ContractDate(1, table.length, table.length, policy_year=0, anniversary=False, last=False)


@dataclass(frozen=True)
class Factor:
    """The non-market factor on a table's periods."""

    table: LapseTable
    volatility: float
    half_life: float

    def residuals(self, rates: Floats) -> Floats:
        """Their squares add up to -2 log-likelihood and a constant. The table's rows come first."""
        z, rho = self.likeliest(rates), self._correlations()
        table, (share, weight, _) = self.table, self.binomial(rates, z)
        expected = table.policies * share
        deviance = kl_div(table.lapses, expected) + kl_div(
            table.policies - table.lapses, table.policies - expected
        )
        rows = np.sign(table.lapses - expected) * np.sqrt(2 * np.maximum(deviance, 0))
        innovations = (z - rho * np.roll(z, 1)) / np.sqrt(1 - rho**2)
        spread = self._log_determinant(self._cholesky(weight))
        return np.concatenate([rows, innovations, [np.sqrt(1 + spread)]])

    def likeliest(self, rates: Floats) -> Floats:
        """z in each period, given the annual `rates` without the factor, by Fisher scoring."""
        z, band = np.zeros(self.table.period.max() + 1), self._precision()
        for _ in range(60):
            _, weight, score = self.binomial(rates, z)
            pull = band[0] * z + band[1] * np.roll(z, -1) + np.roll(band[1] * z, 1)
            step = cho_solve_banded((self._cholesky(weight), True), self.volatility * self._sum(score) - pull)
            z += step / np.maximum(1, self.volatility * np.abs(step).max())
            if np.abs(step).max() < 1e-8:
                break
        return z

    def multiplier(self, z: Floats) -> Floats:
        """The factor on each row."""
        return np.asarray(np.exp(self.volatility * z - self.volatility**2 / 2)[self.table.period])

    def binomial(self, rates: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """By row: the chance of lapsing, and the information and the score for the log annual rate."""
        table = self.table
        annual = np.clip(rates * self.multiplier(z), _TINY, 1 - 1e-6)
        share = period_share(annual, ordinary_date(table))
        slope = table.length * annual / (1 - annual) / share
        return (
            share,
            table.policies * slope**2 * share * (1 - share),
            (table.lapses - table.policies * share) * slope,
        )

    def restricted_deviance(self, weight: Floats, design: Floats) -> float:
        """-2 log-likelihood and a constant, with the lapse function's parameters integrated out too.

        Without that, the fitted level would absorb the factor's mean and leave its volatility too low.
        `design` is (rows, parameters + 1): slopes of the log rate, then the working response.
        """
        cholesky, weighted = self._cholesky(weight), weight[:, None] * design
        by_period = self.volatility * np.column_stack([self._sum(column) for column in weighted.T])
        moments = design.T @ weighted - by_period.T @ cho_solve_banded((cholesky, True), by_period)
        left = moments[-1, -1] - moments[-1, :-1] @ np.linalg.solve(moments[:-1, :-1], moments[:-1, -1])
        return float(self._log_determinant(cholesky) + np.linalg.slogdet(moments[:-1, :-1])[1] + left)

    def _correlations(self) -> Floats:
        """Each period's correlation with the one before."""
        if self.table.times is None:
            return np.zeros(len(self.table.period))
        return np.append(0, 0.5 ** (np.diff(self.table.times) / self.half_life))

    def _precision(self) -> Floats:
        rho = self._correlations()
        inverse = 1 / (1 - rho**2)
        return np.stack([inverse + np.roll(rho**2 * inverse, -1), np.roll(-rho * inverse, -1)])

    def _cholesky(self, weight: Floats) -> Floats:
        """The Cholesky factor of z's precision, given the lapses."""
        band = self._precision()
        band[0] += self.volatility**2 * self._sum(weight)
        return np.asarray(cholesky_banded(band, lower=True, check_finite=False))

    def _log_determinant(self, cholesky: Floats) -> float:
        """Of z's precision given the lapses, less that of its prior precision."""
        return float(2 * np.log(cholesky[0]).sum() + np.log1p(-(self._correlations() ** 2)).sum())

    def _sum(self, rows: Floats) -> Floats:
        return np.asarray(np.bincount(self.table.period, rows), dtype=np.float64)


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
            if self._deviance(0.0, half_life) - found.fun > _CHANCE_DEVIANCE:
                half_life = float(np.exp(found.x))
        return replace(self._factor, volatility=self._over_volatility(half_life)[0], half_life=half_life)

    def slower(self, best: Factor) -> Factor:
        """The factor whose half-life is half a standard error longer.

        The lapse function's errors are measured with it. If the factor stayed on one side of its mean, the
        sample understates the half-life, and with it the error in the level of lapses.
        """
        if self._half_lives is None or best.half_life == USUAL_HALF_LIFE:
            return best
        least = self._deviance(best.volatility, best.half_life)
        half_life = _crossing(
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

        reason = "" if by_volatility(0.0) > _CHANCE_DEVIANCE else "within binomial noise of zero"
        volatility = _from_profile(round(best.volatility, 4), by_volatility, (0, _HIGHEST_VOLATILITY), reason)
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
            self._deviance, bounds=(0, _HIGHEST_VOLATILITY), args=(half_life,), options={"xatol": 3e-5}
        )
        return float(found.x), float(found.fun)


def _from_profile(
    value: float, deviance: Callable[[float], float], limits: tuple[float, float], reason: str
) -> Parameter:
    """The likelihood is skewed, so its interval is given too. The error is a quarter of that."""
    low, high = (_crossing(lambda trial: deviance(trial) - _TWO_ERRORS, value, end) for end in limits)
    remark = "; ".join(filter(None, (reason, f"{INTERVAL} {low:.2g} to {high:.2g}")))
    return Parameter(value, (high - low) / 4, remark)


def _crossing(excess: Callable[[float], float], start: float, end: float) -> float:
    """Where `excess` rises through zero on the way from `start`; `end` if it never does."""
    return float(brentq(excess, start, end, xtol=1e-3)) if excess(end) > 0 else end
