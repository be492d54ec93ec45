"""The likelihood of binomial lapses whose annual rate carries a persistent lognormal factor.

The factor of a period is exp(volatility z - volatility^2 / 2), with z a standard normal autoregression.
z is integrated out by Laplace's approximation. Its precision matrix is tridiagonal, and is kept as its
diagonal and the band below.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.special import kl_div

from backtest.calibration.experience import LapseTable
from backtest.liability.contracts import ContractDate
from backtest.liability.lapse import period_share
from market_data.base.arrays import Floats

_TINY = 1e-9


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
        z, kept = self.likeliest(rates), self._kept()
        table, (share, weight, _) = self.table, self.binomial(rates, z)
        expected = table.policies * share
        deviance = kl_div(table.lapses, expected) + kl_div(
            table.policies - table.lapses, table.policies - expected
        )
        rows = np.sign(table.lapses - expected) * np.sqrt(2 * np.maximum(deviance, 0))
        innovations = (z - kept * np.roll(z, 1)) / np.sqrt(1 - kept**2)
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

    def _kept(self) -> Floats:
        """Each period's correlation with the one before."""
        if self.table.times is None:
            return np.zeros(len(self.table.period))
        return np.append(0, 0.5 ** (np.diff(self.table.times) / self.half_life))

    def _precision(self) -> Floats:
        kept = self._kept()
        own = 1 / (1 - kept**2)
        return np.stack([own + np.roll(kept**2 * own, -1), np.roll(-kept * own, -1)])

    def _cholesky(self, weight: Floats) -> Floats:
        """Of z's precision once the lapses are seen."""
        band = self._precision()
        band[0] += self.volatility**2 * self._sum(weight)
        return np.asarray(cholesky_banded(band, lower=True, check_finite=False))

    def _log_determinant(self, cholesky: Floats) -> float:
        """Of that precision over the one before."""
        return float(2 * np.log(cholesky[0]).sum() + np.log1p(-(self._kept() ** 2)).sum())

    def _sum(self, rows: Floats) -> Floats:
        return np.asarray(np.bincount(self.table.period, rows), dtype=np.float64)
