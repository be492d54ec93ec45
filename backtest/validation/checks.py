"""One comparison, the outcome of many, and what counts as agreement."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

ERRORS = 4.0
"""Standard errors allowed. A sound figure lies further off once in 16,000 comparisons."""

MAIN = ("value", "delta", "gamma", "vega", "rho")
SHARES = {"value": 0.0, "delta": 0.005, "gamma": 0.01, "gimmel": 0.01, "vega": 0.005, "rho": 0.005}
"""The accuracy that the default grid promises, as a share of each figure."""

ACCURACY = (
    "The grid's accuracy is 1 bp of the benefit base in value, 0.5% in delta, vega and rho, and 1% in gamma "
    "and Gimmel. A Greek near zero may instead be off by what misprices a large move (20% in the index, "
    "0.04 in variance, 2% in the rate) by 0.1 bp of the base."
)


def accuracy(name: str, figure: float, base: float, index: float, share: float | None = None) -> float:
    """How far the grid may be from `figure`, by the rule that `ACCURACY` words. `share` replaces its own."""
    curvature = (0.2 * index) ** 2 / 2
    moves = {"delta": 0.2 * index, "gamma": curvature, "gimmel": curvature, "vega": 0.04, "rho": 0.02}
    least = 1e-4 * base if name == "value" else 1e-5 * base / moves[name]
    return max(least, (SHARES[name] if share is None else share) * abs(figure))


@dataclass(frozen=True)
class Check:
    """It passes if `obtained` is within `tolerance` of `expected`."""

    case: str
    figure: str
    expected: float
    obtained: float
    tolerance: float
    error: float | None = None
    """The standard error of the difference, where either side is simulated."""
    inconclusive: bool = False
    """It is within tolerance, and might be so even with the fault that it looks for."""

    @classmethod
    def sampled(
        cls, case: str, figure: str, expected: float, obtained: float, error: float, allowance: float = 0.0
    ) -> "Check":
        """The tolerance is `ERRORS` standard errors on top of what is allowed without any noise."""
        return cls(case, figure, expected, obtained, ERRORS * error + allowance, error)

    @property
    def passed(self) -> bool:
        return bool(abs(self.obtained - self.expected) <= self.tolerance)


@dataclass(frozen=True)
class Group:
    """Checks of one kind, and how they were made."""

    title: str
    method: str
    checks: Sequence[Check]
    users_figures: bool = False
    """Whether the obtained figures are the user's, and the expected ones ours."""


@dataclass(frozen=True)
class ValidationResult:
    """What `validate` found."""

    subject: str
    groups: Sequence[Group]
    notes: Sequence[str] = ()
    """What was not run, and what else a reader should know."""

    @property
    def checks(self) -> list[Check]:
        return [check for group in self.groups for check in group.checks]

    @property
    def failures(self) -> list[Check]:
        return [check for check in self.checks if not check.passed]

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def verdict(self) -> str:
        count, inconclusive = len(self.checks), sum(check.inconclusive for check in self.checks)
        if not self.passed:
            return f"Failed: {len(self.failures):,} of {count:,} checks are out of tolerance."
        if inconclusive:
            return f"No check failed: {count - inconclusive:,} passed and {inconclusive:,} inconclusive."
        return f"Passed: all {count:,} checks are within tolerance."

    def to_dict(self) -> dict[str, Any]:
        """What `gimmel validate --json` prints. A figure that is not finite has failed, and is None."""

        def entry(check: Check) -> dict[str, Any]:
            cells = asdict(check).items()
            known = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in cells}
            return {**known, "passed": check.passed}

        groups = [
            {"title": group.title, "method": group.method, "checks": list(map(entry, group.checks))}
            for group in self.groups
        ]
        return {"subject": self.subject, "passed": self.passed, "notes": list(self.notes), "groups": groups}
