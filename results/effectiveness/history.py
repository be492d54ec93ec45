"""One history's offsets quarter by quarter, for the record that an auditor asks for."""

import re
from itertools import groupby
from typing import NamedTuple

import numpy as np

from results.analysis.samples import monthly_sample
from results.effectiveness.quarters import by_quarter, quarter_ends, quarterly_test
from results.effectiveness.rules import Rules
from results.effectiveness.sample import negligible_amount, read_samples
from results.effectiveness.series import by_period
from results.storage.effectiveness_shapes import Assessment, Period
from results.storage.run import StoredRun


class Quarter(NamedTuple):
    """A run's quarter. `end` is its last day, or on undated paths its years from the start."""

    end: str | float
    offsets: Period
    regression: str


def run_quarters(run: StoredRun, rules: Rules, path: int) -> dict[tuple[str, str], list[Quarter]]:
    """By strategy and hedged item, the quarters of one path, with the verdicts that pass rates count."""
    negligible, found = negligible_amount(run, rules), {}
    for name, paths in read_samples(run, paths=path + 1).items():
        sample = paths.only(np.array([path]))
        ends = _days(run, path, sample.months) or sample.state("time")[0, 1:].tolist()
        for item in ("whole", rules.risk):
            hedge, loss = sample.item(item, rules)
            offsets = by_period(
                by_quarter(hedge[0]), by_quarter(loss[0]), list(map(str, ends)), negligible, rules
            )
            verdicts = quarterly_test(hedge, loss, negligible, rules, "regression").words()
            found[name, item] = list(map(Quarter, ends, offsets, verdicts))
    return found


def _days(run: StoredRun, path: int, months: int) -> list[str]:
    if "date" not in run.scan("monthly").collect_schema():
        return []
    days = monthly_sample(run, run.strategies[0], ["date"], path + 1).filter(path=path)["date"]
    return [] if days.has_nulls() else [str(day) for day in days.gather(quarter_ends(months))]


def calendar_quarters(report: Assessment) -> list[tuple[int, Period]]:
    """Each calendar quarter's count of periods and its offsets; none unless the periods are dates."""
    periods = report["by_period"]
    if not all(re.fullmatch(r"\d{4}-\d\d-\d\d", period["period"]) for period in periods):
        return []
    groups = [list(own) for _, own in groupby(periods, lambda own: _quarter_of(own["period"]))]
    hedge = np.array([sum(period["hedge"] for period in group) for group in groups])
    liability = np.array([sum(period["liability"] for period in group) for group in groups])
    names = [_quarter_of(group[0]["period"]) for group in groups]
    rules = Rules(low=report["band"][0], high=report["band"][1])
    return list(
        zip(map(len, groups), by_period(hedge, liability, names, report["negligible"], rules), strict=True)
    )


def _quarter_of(day: str) -> str:
    return f"{day[:4]} Q{(int(day[5:7]) + 2) // 3}"
