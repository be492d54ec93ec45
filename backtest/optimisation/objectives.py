"""What is minimised: a measure of the risk of P&L after costs, perhaps less its mean."""

import math
import re
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from results.analysis import statistics
from results.analysis.statistics import Estimate

FEWEST_EFFECTIVE = 50
"""Paths that must inform the objective's estimate. For a CTE only those in the tail do."""
_FORM = re.compile(r"(?:mean-(?P<multiple>\d*\.?\d+)?\*?)?(?P<risk>std|rmse|cte(?P<level>\d+\.?\d*))")


@dataclass(frozen=True)
class Objective:
    """Lower is better, so "the mean less a multiple of risk" is held as that multiple less the mean."""

    measure: str
    level: float = 0.0
    multiple: float | None = None

    @classmethod
    def read(cls, text: str) -> "Objective":
        name = str(text).lower().replace(" ", "")
        found = _FORM.fullmatch(name)
        level = float(found["level"] or 0) / 100 if found else 0.0
        if not found or (found["level"] and not 0 < level < 1):
            raise InputError(
                f'The objective "{text}" is unknown. Give std, rmse, a CTE such as cte95, or the mean less a '
                "multiple of one of these, such as mean-2std."
            )
        multiple = float(found["multiple"] or 1) if name.startswith("mean") else None
        return cls("cte" if level else found["risk"], level, multiple)

    @property
    def risk_label(self) -> str:
        return {"std": "Std dev", "rmse": "Root mean square"}.get(self.measure, f"CTE{100 * self.level:g}")

    @property
    def label(self) -> str:
        return (
            self.risk_label if self.multiple is None else f"{self.multiple:g} x {self.risk_label} less mean"
        )

    def effective_paths(self, paths: int) -> float:
        """How many of the paths inform its estimate. A variance is about four times as noisy as a mean."""
        return paths * min(1 - self.level, 0.25)

    def check(self, paths: int, kind: str, advice: str) -> None:
        if self.effective_paths(paths) < FEWEST_EFFECTIVE - 1e-9:
            needed = math.ceil(FEWEST_EFFECTIVE / self.effective_paths(1) - 1e-6)
            raise InputError(
                f"{paths:,} {kind} are too few to estimate {self.risk_label}, which needs {needed:,}. "
                f"{advice}."
            )

    def risk(self, pnl: Floats) -> Estimate:
        if self.measure != "rmse":
            return statistics.cte(pnl, self.level) if self.level else statistics.std(pnl)
        square = statistics.mean(pnl**2)
        root = math.sqrt(square.value or 1e-300)
        return square.scaled(0.5 / root, root / 2)

    def of(self, pnl: Floats) -> Estimate:
        return (
            self.risk(pnl)
            if self.multiple is None
            else self.risk(pnl).scaled(self.multiple) - statistics.mean(pnl)
        )

    def smooth(self, pnl: Floats, var: float, width: float) -> tuple[float, Floats, float]:
        """A smooth form, with its slopes in each path's P&L and in `var`.

        A CTE is the least over `var` of var + mean(max(loss - var, 0)) / (1 - level), with the corner
        rounded.
        """
        if self.level:
            excess, tail = (-pnl - var) / width, len(pnl) * (1 - self.level)
            slopes = -expit(excess) / tail
            value, in_var = var + width * np.logaddexp(0, excess).sum() / tail, 1 + slopes.sum()
        else:
            centred = pnl - pnl.mean() * (self.measure == "std")
            value, in_var = math.sqrt(np.mean(centred**2) + 1e-300), 0.0
            slopes = centred / value / len(pnl)
        if self.multiple is None:
            return float(value), slopes, float(in_var)
        multiple = self.multiple
        return (
            float(multiple * value - pnl.mean()),
            multiple * slopes - 1 / len(pnl),
            float(multiple * in_var),
        )
