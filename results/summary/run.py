"""The statistics of a run, as summary.json holds them.

A figure `x` has its standard error in `x_error`. Where either is null, `reasons["x"]` says why.
"""

from dataclasses import asdict
from typing import Literal

import numpy as np

from results.analysis import statistics
from results.analysis.attribution import Attribution
from results.analysis.samples import independent_paths, path_ledger, total, totals
from results.analysis.statistics import Estimate, Floats, record
from results.effectiveness.runs import run_effectiveness
from results.gaap import gaap_summary
from results.statutory.reserve import reconciliation, reserve_summary
from results.statutory.schedule import deferral_summary
from results.storage.columns import CARRY_PARTS, CROSS_PARTS, LAPSE_BASIS_LINES, LINES, index_part
from results.storage.manifest import Reporting
from results.storage.run import StoredRun
from results.storage.shapes import (
    Difference,
    Excess,
    Headline,
    Lead,
    Line,
    Liquidity,
    PnlRisk,
    StatutorySummary,
    StrategySummary,
    Summary,
    figure,
)
from results.storage.store import STATUTORY

UNITS = (
    "Present values, for all policies together. Gains are positive; in var, cte, worst_loss, drawdown, "
    "tail and costs a loss is positive. Shares are fractions of 1. Each _error is one standard error."
)
_NO_VEGA = 1e-4
"""A parallel vega below this share of the benefit base is the grid's noise."""


def summarise(run: StoredRun) -> Summary:
    """Each strategy's risk and attribution, the lead of the best, effectiveness and the statutory view."""
    strategies = {name: _strategy(run, name) for name in run.strategies}
    reporting = Reporting.of(run.manifest)
    unhedged = record(
        PnlRisk, risk(total(run, run.strategies[0], "liability_pnl"), reporting), independent_paths(run)
    )
    if run.manifest["paths"] == 1:
        unhedged["volatility"], unhedged["drawdown"] = _path_risk(
            run, _steps(run, run.strategies[0], "liability_pnl")
        )
    summary: Summary = {
        "units": UNITS,
        "reporting": asdict(reporting),
        "paths": run.manifest["paths"],
        "horizon": run.manifest["horizon"],
        "source": run.manifest["source"]["kind"],
        "observed_curve": run.manifest["source"].get("observed_curve", False),
        "strategies": strategies,
        "liability": unhedged,
        "lead": _lead(run, strategies),
        "effectiveness": run_effectiveness(run),
        "statutory": statutory_summary(run),
    }
    if run.manifest["study"].get("gaap"):
        summary["gaap"] = gaap_summary(run)
    if realism := run.manifest["source"].get("realism"):
        summary["realism"] = realism
    if (unlock := total(run, run.strategies[0], "unlock_at_horizon")).any():
        summary["unlock_at_horizon"] = record(PnlRisk, risk(unlock, reporting), independent_paths(run))
    return summary


def risk(pnl: Floats, levels: Reporting) -> dict[str, Estimate]:
    """The mean, spread and tail of a P&L of shape (paths,)."""
    tails = {level: statistics.Tail(pnl, level) for level in {0.95, levels.var_level, levels.cte_level}}
    return {
        "mean": statistics.mean(pnl),
        "std": statistics.std(pnl),
        "var95": tails[0.95].var(),
        "cte95": tails[0.95].cte(),
        "var": tails[levels.var_level].var(),
        "cte": tails[levels.cte_level].cte(),
    }


def headline(run: StoredRun, name: str, levels: Reporting) -> dict[str, Estimate]:
    """A strategy's risk, variance reduction, costs and gross Gimmel."""
    columns = dict(totals(run, name, ["pnl", "liability_pnl", "costs", "gimmel_gross"]))
    return {
        **risk(columns["pnl"], levels),
        "variance_reduction": statistics.variance_reduction(columns["pnl"], columns["liability_pnl"]),
        "costs": statistics.mean(-columns["costs"]),
        "gimmel_gross": statistics.mean(columns["gimmel_gross"]),
    }


def _strategy(run: StoredRun, name: str) -> StrategySummary:
    with_errors, levels = independent_paths(run), Reporting.of(run.manifest)
    figures = record(Headline, headline(run, name, levels), with_errors)
    stored, indices = (
        run.scan("paths").collect_schema(),
        run.manifest["opening"].get("dollar_delta_by_index", ()),
    )
    split = [*CROSS_PARTS, *CARRY_PARTS, *map(index_part, indices)]
    columns = totals(run, name, ["pnl", *(column for column in (*LINES, *split) if column in stored)])
    pnl = next(columns)[1]
    attribution = Attribution(pnl, levels.cte_level)
    lines, lapse_basis = {}, np.zeros_like(pnl)
    for line, values in columns:
        lines[line] = record(Line, attribution.of(values), with_errors)
        if line in LAPSE_BASIS_LINES:
            lapse_basis += values
    entry: StrategySummary = {
        **figures,
        "worst_loss": 0.0 - float(pnl.min()),
        "lines": {line: found for line, found in lines.items() if line in LINES},
        "parts": {part: found for part, found in lines.items() if part not in LINES},
        "lapse_basis": record(Line, attribution.of(lapse_basis), with_errors),
    }
    if vega := run.manifest["opening"].get("parallel_vega"):
        hedged, owed = vega["hedges"][name], vega["liability"]
        has_vega = abs(owed) > _NO_VEGA * run.manifest["opening"]["benefit_base"]
        entry["vega_open"] = 1 - hedged / owed if has_vega and hedged is not None else None
    if (peaks := total(run, name, "peak_cash_need")).any():
        tails = {f"percentile{level}": statistics.var(-peaks, level / 100) for level in (50, 95, 99)}
        entry["liquidity"] = {
            **record(Liquidity, {"mean": statistics.mean(peaks), **tails}, with_errors),
            "most": float(peaks.max()),
        }
    if pnl.size == 1:
        _add_path_risk(entry, run, name)
    return entry


def _add_path_risk(entry: StrategySummary, run: StoredRun, name: str) -> None:
    """One path has no distribution, so its risk is measured along it, from date to date.

    volatility = sqrt(sum(pnl^2) / years); a line's share of its square is sum(line x pnl) / sum(pnl^2).
    """
    ledger = path_ledger(run, name, 0)
    pnl = ledger["pnl"].to_numpy()
    squares = float(np.square(pnl).sum())
    entry["volatility"], entry["drawdown"] = _path_risk(run, pnl)
    parts = [(part, [line]) for line, part in (entry["lines"] | entry["parts"]).items()]
    parts.append((entry["lapse_basis"], [*LAPSE_BASIS_LINES]))
    for part, lines in parts:
        steps = ledger.select(lines).to_numpy().sum(axis=1)
        part["step_variance_share"] = float((steps * pnl).sum()) / squares + 0.0 if squares else None
        if not squares:
            part["reasons"]["step_variance_share"] = "the P&L does not vary"


def _steps(run: StoredRun, name: str, column: str) -> Floats:
    return path_ledger(run, name, 0)[column].to_numpy()


def _path_risk(run: StoredRun, pnl: Floats) -> tuple[float, float]:
    """The annualised standard deviation, and the deepest fall."""
    to_date = np.concatenate([[0.0], pnl.cumsum()])
    volatility = (float(np.square(pnl).sum()) / run.manifest["horizon"]) ** 0.5
    return volatility, float((np.maximum.accumulate(to_date) - to_date).max())


def _risk_with_weaker_options(run: StoredRun, name: str) -> dict[str, float]:
    """The strategy's risk if its options had offset less of the moves in volatility; empty without any."""
    one_path = run.manifest["paths"] == 1
    pnl, offset = (
        (_steps if one_path else total)(run, name, column) for column in ("pnl", "hedge_from_vega")
    )
    cases = {"a fifth less": pnl - offset / 5, "none": pnl - offset} if offset.any() else {}
    return {
        case: _path_risk(run, result)[0] if one_path else float(result.std(ddof=1))
        for case, result in cases.items()
    }


def _lead(run: StoredRun, strategies: dict[str, StrategySummary]) -> Lead:
    """The strategy with the least risk, and by how much each other one exceeds it on the same paths."""
    measure: Literal["std", "volatility"] = "std" if run.manifest["paths"] > 1 else "volatility"
    best, *others = sorted(strategies, key=lambda name: figure(strategies[name], measure))
    levels = Reporting.of(run.manifest)
    least = risk(total(run, best), levels)
    price = least["mean"] - statistics.mean(total(run, best, "liability_pnl"))
    margins: dict[str, Excess] = {}
    for name in others:
        excess = {key: estimate - least[key] for key, estimate in risk(total(run, name), levels).items()}
        significant = excess["std"].significant if independent_paths(run) else None
        margins[name] = {**record(PnlRisk, excess, independent_paths(run)), "significant": significant}
    verdicts = [margin["significant"] for margin in margins.values()]
    lead: Lead = {
        "strategy": best,
        "measure": measure,
        "runner_up": others[0] if others else None,
        "significant": None if not verdicts or None in verdicts else all(verdicts),
        "excess": margins,
        "mean_against_unhedged": record(Difference, {"mean": price}, independent_paths(run)),
    }
    # An empty table means "holds no options". Where it holds some but variance is constant, give no table.
    # Nor where options trade on a quoted surface.
    off, worst = _risk_with_weaker_options(run, best), run.manifest["worst_paths"][best]
    quoted = (run.manifest["study"].get("market", {}).get("history") or {}).get("surface")
    if not quoted and (off or not path_ledger(run, best, worst)["premiums"].to_numpy().any()):
        lead["options_off"] = off
    return lead


def statutory_summary(run: StoredRun) -> StatutorySummary | None:
    """The `reserve` at time 0 and, with `[statutory]`, the `deferral` figures; None if there is neither."""
    settings = run.manifest["study"].get("statutory")
    schedule = run.table(STATUTORY)
    scenarios = run.manifest["source"]["kind"] not in ("history", "rolling")
    found: StatutorySummary = {}
    if scenarios or settings:
        found["reserve"] = (
            reserve_summary(run, settings or {})
            if scenarios
            else {"reason": "A reserve needs scenarios of the future, and this run replays history."}
        )
    if schedule is not None:
        found["deferral"] = deferral_summary(run, schedule)
        if "reason" not in (reserve := found["reserve"]):
            found["reconciliation"] = reconciliation(run.manifest, reserve, found["deferral"]["opening"])
    return {**found, "separate_account": True} if found else None
