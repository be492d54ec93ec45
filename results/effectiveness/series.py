"""Every test on one history of changes, and signs that a user's series are not such changes."""

import math
import re
from collections.abc import Sequence
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike

from results.analysis.statistics import Floats, cte, variance_reduction
from results.effectiveness.rules import (
    FEWEST_FOR_REGRESSION,
    FEWEST_PERIODS,
    Rules,
    Verdicts,
    default_lags,
    fit,
    is_constant,
    offset_ratio,
    offset_test,
    regress,
)
from results.errors import ResultsError
from results.storage.manifest import Reporting
from results.storage.shapes import Assessment, OffsetCounts, Period, Regression, RegressionLine, RiskReduction

NEGLIGIBLE_SHARE = 0.05
"""A share of the liability's median absolute change. One crash or typing error cannot move a median."""

OPPOSED = -0.5
"""A correlation below this looks like a reversed sign, however few the periods."""
PERSISTENT = 0.7
"""Changes hardly ever follow the period before this closely; levels and running totals do."""


def assess(
    hedge: ArrayLike,
    liability: ArrayLike,
    rules: Rules | None = None,
    *,
    negligible: float | None = None,
    lags: int | None = None,
    labels: Sequence[str] | None = None,
    names: tuple[str, str] = ("the hedge", "the liability"),
    cte_level: float = 0.95,
) -> Assessment:
    """Tests one history of changes by dollar offset, regression and risk reduction.

    Args:
        hedge: The hedge's gain in each period, oldest first, in any unit of money.
        liability: The liability's rise in each period, in the same unit. A perfect hedge makes them equal.
        rules: The band and the lowest R-squared; by default 80-125% and 0.8.
        negligible: An amount. A period with both changes within it is not tested. By default 5% of the median
            absolute rise.
        lags: Newey-West lags, in periods; by default from the length of the series.
        labels: The periods' names; by default their numbers from 1.
        names: What messages call the two series.
        cte_level: The level of `cte_reduction`: 0.99 is CTE99.

    Returns:
        Each test's figures and verdict, and the offsets `by_period`, as plain data. A ratio of 1 is 100%.

    Example:
        >>> from results.effectiveness import assess
        >>> report = assess([9, -4, 2, 7, -11, 3], [10, -5, 4, 7, -10, 3])
        >>> report["dollar_offset"]["failed"], round(report["cumulative_offset"]["ratio"], 3)
        (1, 0.667)
    """
    rules = rules or Rules()
    gains, rises = _checked(hedge, liability, names)
    count = len(gains)
    if negligible is None:
        negligible = NEGLIGIBLE_SHARE * float(np.median(np.abs(rises)))
    negligible, lags = float(negligible), default_lags(count) if lags is None else int(lags)
    if not 0 <= lags <= count // 2:
        raise ResultsError(f"{lags} lags do not suit {count} periods. Give from 0 to {count // 2}.")
    labels = [str(label) for label in (range(1, count + 1) if labels is None else labels)]

    verdicts = offset_test(gains, rises, negligible, rules)
    if not verdicts.tested.any():
        raise ResultsError(
            f"Every change is within {negligible:g} of zero, so there is nothing to test. "
            "Lower the negligible amount."
        )
    tested = int(verdicts.tested.sum())
    if not _enough(tested, count, FEWEST_PERIODS):
        raise ResultsError(
            f"Too few periods to test: only {tested} of {count} have a change beyond {negligible:g}. "
            f"Give at least {FEWEST_PERIODS} that do."
        )
    to_date, verdicts_to_date = _offsets(gains.cumsum(), rises.cumsum(), negligible, rules)
    return {
        "periods": count,
        "band": [rules.low, rules.high],
        "negligible": negligible,
        "dollar_offset": _counts(verdicts, labels),
        "cumulative_offset": {
            "hedge": float(gains.sum()),
            "liability": float(rises.sum()),
            "ratio": to_date[-1],
            "verdict": verdicts_to_date.words()[-1],
            **_counts(verdicts_to_date, labels),
        },
        "regression": _regression(gains, rises, tested, lags, rules),
        **risk_reduction(gains, rises, float(cte_level)),
        "by_period": by_period(gains, rises, labels, negligible, rules),
    }


def by_period(
    hedge: Floats, liability: Floats, labels: Sequence[str], negligible: float, rules: Rules
) -> list[Period]:
    """Each period's offset, and the offset to its end."""
    ratios, verdicts = _offsets(hedge, liability, negligible, rules)
    to_date, verdicts_to_date = _offsets(hedge.cumsum(), liability.cumsum(), negligible, rules)
    rows = zip(
        labels, hedge.tolist(), liability.tolist(), ratios, verdicts.words(), to_date,
        verdicts_to_date.words(), strict=True,
    )  # fmt: skip
    return [
        {
            "period": label,
            "hedge": gain,
            "liability": rise,
            "ratio": ratio,
            "verdict": verdict,
            "cumulative_ratio": ratio_to_date,
            "cumulative_verdict": verdict_to_date,
        }
        for label, gain, rise, ratio, verdict, ratio_to_date, verdict_to_date in rows
    ]


def risk_reduction(hedge: Floats, liability: Floats, cte_level: float = 0.95) -> RiskReduction:
    """1 - risk with the hedge / risk without it, over all the periods given, by variance and by CTE.

    `reason` is about the CTE at `cte_level`.
    """
    hedged, unhedged = (hedge - liability).ravel(), -liability.ravel()
    by_variance = variance_reduction(hedged, unhedged).value

    def by_cte(level: float) -> tuple[float | None, str]:
        before, after = cte(unhedged, level).value, cte(hedged, level).value
        if before is None or after is None:
            fewest = math.ceil(round(1 / (1 - level), 6))
            return None, f"{Reporting(cte_level=level).cte} needs at least {fewest} periods."
        if before <= 0 or by_variance is None:
            return None, "Without the hedge there is no loss, or no variance, to reduce."
        return 1 - after / before, ""

    reduction, reason = by_cte(cte_level)
    found: RiskReduction = {
        "variance_reduction": by_variance,
        "cte95_reduction": reduction if cte_level == 0.95 else by_cte(0.95)[0],
        "cte_reduction": reduction,
        "cte_level": cte_level,
    }
    return {**found, "reason": reason} if reason else found


def _checked(hedge: ArrayLike, liability: ArrayLike, names: tuple[str, str]) -> tuple[Floats, Floats]:
    gains, rises = np.asarray(hedge, np.float64), np.asarray(liability, np.float64)
    if gains.ndim != 1 or gains.shape != rises.shape:
        raise ResultsError(
            f"The series have shapes {gains.shape} and {rises.shape}. Give one value of each per period."
        )
    if len(gains) < FEWEST_PERIODS:
        raise ResultsError(
            f"Too few periods to test: {len(gains)}. Give at least {FEWEST_PERIODS}, "
            f"and {FEWEST_FOR_REGRESSION} for a verdict from the regression."
        )
    for series, name in zip((gains, rises), names, strict=True):
        if gaps := (np.flatnonzero(~np.isfinite(series)) + 1).tolist():
            raise ResultsError(
                f"There are gaps in {name}: no number for period {', '.join(map(str, gaps[:20]))}. "
                "Fill them, or test an unbroken stretch."
            )
        if is_constant(series):
            raise ResultsError(
                f"A constant series cannot be tested: {name} is {series[0] + 0.0:g} in every period. "
                "Give each period's change."
            )
        if not 1e-50 < np.abs(series).max() < 1e50:
            raise ResultsError(
                f"The changes in {name} are too large or too small to work with. Rescale them."
            )
    return gains, rises


def _offsets(
    hedge: Floats, liability: Floats, negligible: float, rules: Rules
) -> tuple[list[float | None], Verdicts]:
    """A ratio is shown for each period that is tested, unless the liability stood quite still."""
    verdicts = offset_test(hedge, liability, negligible, rules)
    ratios = offset_ratio(hedge, liability)
    shown = verdicts.tested & np.isfinite(ratios)
    return [float(ratio) if show else None for ratio, show in zip(ratios, shown, strict=True)], verdicts


def _counts(verdicts: Verdicts, labels: Sequence[str]) -> OffsetCounts:
    passed, failed = int(verdicts.passed.sum()), int(verdicts.failed.sum())
    return {
        "passed": passed,
        "failed": failed,
        "not_tested": len(labels) - passed - failed,
        "pass_rate": passed / (passed + failed) if passed + failed else None,
        "first_failure": labels[int(verdicts.failed.argmax())] if failed else None,
    }


def _enough(tested: int, count: int, fewest: int) -> bool:
    """Whether there are `fewest` periods. Negligible ones count only if at least half are tested."""
    return count >= fewest and tested >= min(fewest, count / 2)


def _regression(hedge: Floats, liability: Floats, tested: int, lags: int, rules: Rules) -> Regression:
    found: Regression = {
        **regress(hedge, liability, lags),
        "lowest_r_squared": rules.r_squared,
        "verdict": "pass" if fit(hedge, liability).passes(rules) else "fail",
    }
    if not _enough(tested, len(hedge), FEWEST_FOR_REGRESSION):
        reason = f"Too few periods for a verdict from the regression: it needs {FEWEST_FOR_REGRESSION}."
        return {**found, "verdict": "not tested", "reason": reason}
    return found


def calendar_quarters(report: Assessment) -> list[tuple[int, Period]]:
    """Each calendar quarter's count of periods and its offsets; none unless the periods are dates."""
    periods = report["by_period"]
    if not all(re.fullmatch(r"\d{4}-\d\d-\d\d", period["period"]) for period in periods):
        return []
    quarters = {name: list(group) for name, group in groupby(periods, _quarter_of)}
    hedge = np.array([sum(period["hedge"] for period in group) for group in quarters.values()])
    liability = np.array([sum(period["liability"] for period in group) for group in quarters.values()])
    rules = Rules(low=report["band"][0], high=report["band"][1])
    offsets = by_period(hedge, liability, list(quarters), report["negligible"], rules)
    return list(zip(map(len, quarters.values()), offsets, strict=True))


def _quarter_of(period: Period) -> str:
    day = period["period"]
    return f"{day[:4]} Q{(int(day[5:7]) + 2) // 3}"


def looks_reversed(regression: RegressionLine) -> bool:
    return regression["correlation"] < OPPOSED or regression["slope_interval"][1] < 0


def looks_like_levels(series: Floats) -> bool:
    """Levels trend together whatever the hedge does, which makes a regression pass."""
    return bool(fit(series[1:], series[:-1]).correlation > PERSISTENT)
