"""The effectiveness of each strategy of a run: over all recorded paths, and on one path by quarter."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import NamedTuple, cast

import numpy as np

from results.analysis.samples import independent_paths, monthly_sample
from results.analysis.statistics import Floats
from results.effectiveness.rules import (
    FEWEST_PERIODS,
    TESTS,
    Rules,
    by_quarter,
    fit,
    is_constant,
    offset_ratio,
    offset_test,
    pass_statistics,
    quarter_ends,
    quarterly_test,
)
from results.effectiveness.sample import FACTORS, Sample, negligible_amount, read_samples, run_rules
from results.effectiveness.series import assess, by_period, risk_reduction
from results.errors import ResultsError
from results.storage.manifest import Reporting
from results.storage.run import StoredRun
from results.storage.shapes import (
    Coverage,
    Effectiveness,
    Period,
    Retrospective,
    StoredRules,
    StrategyEffectiveness,
    Unavailable,
)

_NEARLY_ALWAYS = 0.9


def run_effectiveness(
    run: StoredRun, rules: Rules | None = None, *, path: int | None = None, cte_level: float | None = None
) -> Effectiveness | Unavailable:
    """The tests of each strategy as plain data, by default under the study's own rules and CTE level.

    Under `strategies`, each has `prospective` (quarterly tests over the recorded paths) and `coverage`
    (monthly ratios by factor), and `retrospective` (one history, by month) for `path` or a run's only path.
    The hedged items are "whole", the designated risk such as "rho", and that risk as static-lapse Greeks
    measure it, such as "rho_static". Wherever a figure cannot be given, a `reason` stands in its place.
    """
    rules = rules or run_rules(run)
    try:
        samples = read_samples(run)
    except ResultsError as error:
        return {"reason": str(error)}
    first = next(iter(samples.values()))
    if first.months < FEWEST_PERIODS:
        return {"reason": f"Too few months to test: {first.months}. Run for at least {FEWEST_PERIODS}."}
    if path is None and len(first.paths) == 1:
        path = int(first.paths[0])
    if path is not None and path not in first.paths:
        raise ResultsError(f"Path {path} has no monthly results to test. Give 0 to {first.paths[-1]}.")

    negligible, independent = negligible_amount(run, rules), independent_paths(run)
    cte_level = cte_level or Reporting.of(run.manifest).cte_level
    strategies = {
        name: _strategy(sample, rules, negligible, independent, path, cte_level)
        for name, sample in samples.items()
    }
    return {
        "rules": cast(StoredRules, asdict(rules)),
        "negligible": negligible,
        "paths": len(first.paths),
        "months": first.months,
        "path": path,
        "notes": _notes(rules, independent, "hedge_from_curve_basis" in first.columns),
        "warnings": list(_curve_hedge_warnings(run, strategies, rules)),
        "strategies": strategies,
    }


def _curve_hedge_warnings(
    run: StoredRun, strategies: dict[str, StrategyEffectiveness], rules: Rules
) -> Iterator[str]:
    """Explains why a hedge of the whole curve fails the rho test when only the short rate moves."""
    if rules.risk != "rho" or run.manifest["source"].get("observed_curve"):
        return
    for entry in run.manifest["study"]["strategies"]:
        params, found = entry.get("params", {}), strategies[entry["name"]]
        passes, ratios = found["prospective"]["rho"][rules.test], found["coverage"]["rho"]
        whole = entry.get("hedge_ratio", 1) * params.get("rho_ratio", 1) == 1
        if entry["type"] != "match" or not whole or not (params.get("key_rates") or params.get("rho")):
            continue
        if "pass_rate" in passes and "median_ratio" in ratios and passes["pass_rate"] < _NEARLY_ALWAYS:
            matched = "its key rates" if params.get("key_rates") else "parallel rho"
            yield (
                f"“{entry['name']}” matches {matched}, yet passes the rho test in only "
                f"{passes['pass_rate']:.0%} of quarters. In this market only the short rate moves, so short "
                "yields move far more than long ones, and the hedge does not tell the shortest maturities "
                f"apart. It typically offsets {ratios['median_ratio']:.0%} of such a move. Match key rates "
                "at one and two years too, or test it on an observed curve."
            )


def _strategy(
    sample: Sample, rules: Rules, negligible: float, independent: bool, path: int | None, cte_level: float
) -> StrategyEffectiveness:
    years = sample.state("time")[0, 1:]
    found: StrategyEffectiveness = {"prospective": {}, "coverage": {}}
    for item in ("whole", rules.risk, f"{rules.risk}_static"):
        hedge, liability = sample.item(item, rules)
        passes = {
            test: pass_statistics(
                quarterly_test(hedge, liability, negligible, rules, test), years, independent=independent
            )
            for test in TESTS
        }
        found["prospective"][item] = {
            "offset": passes["offset"],
            "cumulative": passes["cumulative"],
            "regression": passes["regression"],
            **risk_reduction(by_quarter(hedge), by_quarter(liability), cte_level),
        }
        if path is not None:
            row = int(np.searchsorted(sample.paths, path))
            found.setdefault("retrospective", {})[item] = _retrospective(
                hedge[row], liability[row], negligible, rules, cte_level
            )
    for factor in FACTORS:
        for item in (factor, f"{factor}_static"):
            found["coverage"][item] = coverage(*sample.item(item, rules), negligible, rules)
    return found


def coverage(hedge: Floats, liability: Floats, negligible: float, rules: Rules) -> Coverage | Unavailable:
    """Monthly ratios of the hedge's gain from a factor to the liability's rise from it, over all paths."""
    hedge, liability = hedge.ravel(), liability.ravel()
    verdicts = offset_test(hedge, liability, negligible, rules)
    ratios = offset_ratio(hedge, liability)[verdicts.tested & (liability != 0)]
    if len(ratios) < FEWEST_PERIODS or is_constant(liability):
        return {"reason": "The liability hardly moves with this factor."}
    line = fit(hedge, liability)
    still = is_constant(hedge)
    found: Coverage = {
        "median_ratio": float(np.median(ratios)) + 0.0,
        "share_in_band": float(verdicts.passed.sum() / verdicts.tested.sum()),
        "slope": float(line.slope),
        "r_squared": None if still else float(line.correlation**2),
    }
    if still:
        found["reason"] = "The hedge does not move with this factor."
    return found


def _retrospective(
    hedge: Floats, liability: Floats, negligible: float, rules: Rules, cte_level: float
) -> Retrospective | Unavailable:
    try:
        report = assess(hedge, liability, rules, negligible=negligible, cte_level=cte_level)
    except ResultsError:
        still = "The hedge does not move" if is_constant(hedge) else "The hedged item hardly moves"
        return {"reason": f"{still}, so there is nothing to test."}
    return cast(Retrospective, {key: value for key, value in report.items() if key != "by_period"})


def _notes(rules: Rules, independent: bool, whole_curve: bool) -> list[str]:
    whole = (
        "its change in value, plus benefits paid, less fees received"
        if rules.cash_flows
        else "its change in value alone: fees and benefits are left out"
    )
    notes = [
        f"The whole liability is {whole}. The hedge is taken before costs. Both are present values.",
        "A single risk is each side's exposure times the unexpected market move, without fees or benefits. "
        "Augmented Greeks measure the booked liability; static Greeks measure it as if lapses ignored "
        "markets.",
        "A single risk tests only the hedge ratio, so a strategy that matches that very Greek passes by "
        "construction. Only the whole liability also tests convexity and experience.",
        f"An offset passes within {rules.band}. A regression on the last {rules.window} months passes with a "
        f"slope in that band and R-squared of at least {rules.r_squared:g}; earlier quarters are not tested.",
        f"A period in which both sides move by at most {rules.negligible * 1e4:g} bp of the opening benefit "
        "base is not tested: it neither passes nor fails.",
    ]
    if whole_curve:
        notes.append("The rho and vega items include changes in the shape of the term structures.")
    if not independent:
        notes.append("The paths overlap in time, so no sampling errors are given.")
    return notes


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
