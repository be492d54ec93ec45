"""The GAAP view of a run: its roll-forward as a whole, and the volatility of earnings on three bases."""

from collections.abc import Iterator

import polars as pl

from results.analysis.samples import independent_paths
from results.analysis.statistics import Estimate, mean, record
from results.storage.columns import ROLL_FORWARD
from results.storage.run import StoredRun
from results.storage.shapes import GaapSummary, Mean
from results.storage.store import GAAP, STATUTORY

MOST_UNEXPLAINED = 0.02
"""Of a quarter's gross movement: the sum of its other lines, each without its sign."""
_SLIGHT = 1e-6
"""Of the opening benefit base. A movement or a loss below this is the grid's noise."""

EARNINGS = ("hedge_result", "net_income", "other_comprehensive_income")
_STATUTORY = {"statutory": "income_with_deferral", "statutory_without_deferral": "income_without_deferral"}


def gaap_summary(run: StoredRun) -> GaapSummary:
    """Each figure is taken along a recorded path, and then averaged over paths."""
    rows, with_errors = run.scan(GAAP).collect(), independent_paths(run)
    benefit = rows.filter(strategy=run.strategies[0])
    whole = benefit.group_by("path", maintain_order=True).agg(
        pl.col("opening").first(),
        pl.col(*ROLL_FORWARD).sum(),
        pl.col("closing", "net_amount_at_risk", "average_age").last(),
    )
    noise = _SLIGHT * run.manifest["opening"]["benefit_base"]
    gross = pl.sum_horizontal(pl.col(line).abs() for line in ROLL_FORWARD if line != "unexplained")
    moved = benefit.filter(pl.col("quarter") > 0).select(left=pl.col("unexplained").abs(), gross=gross)
    left, movement = moved["left"].to_numpy(), moved["gross"].to_numpy().clip(noise)
    issue = benefit.filter(quarter=0)
    totals = rows.group_by("strategy", "path", maintain_order=True).agg(pl.col(*EARNINGS).sum())
    volatility = _volatility(rows, run.table(STATUTORY))
    return {
        "paths": len(whole),
        "attributed_fee": float(issue["attributed_fee"].to_numpy().mean()),
        "loss_at_issue": float((losses := issue["issuances"].to_numpy()).mean()) * bool(losses.max() > noise),
        "roll_forward": _means(whole, with_errors),
        "unexplained_share": float(left.sum() / movement.sum()),
        "worst_unexplained_share": float((left / movement).max()),
        "quarters_over_limit": float((left > MOST_UNEXPLAINED * movement).mean()),
        "earnings": {name: _means(totals.filter(strategy=name), with_errors) for name in run.strategies},
        "volatility_paths": volatility["path"].n_unique(),
        "volatility": {
            name: _means(volatility.filter(strategy=name), with_errors)
            for name in run.strategies
            if benefit["quarter"].to_numpy().max() > 1
        },
    }


def _volatility(rows: pl.DataFrame, schedule: pl.DataFrame | None) -> pl.DataFrame:
    """By strategy and path, each quarterly result's standard deviation. All bases have the same paths."""
    results = {
        "economic": pl.col("economic_result"),
        "net_income": pl.col("net_income"),
        "comprehensive_income": pl.col("net_income") + pl.col("other_comprehensive_income"),
    }
    if schedule is not None:
        keys = ["strategy", "path", "quarter"]
        statutory = schedule.select(*keys, *_STATUTORY.values()).cast({key: rows.schema[key] for key in keys})
        rows = rows.join(statutory, on=keys).sort(keys)
        results |= {name: pl.col(column) for name, column in _STATUTORY.items()}
    by_path = rows.filter(pl.col("quarter") > 0).group_by("strategy", "path", maintain_order=True)
    return by_path.agg(**{name: result.std(ddof=0) for name, result in results.items()})


def _means(by_path: pl.DataFrame, with_errors: bool) -> dict[str, Mean]:
    found = {}
    for column in by_path.select(pl.exclude("strategy", "path")):
        known = column.drop_nulls().to_numpy()
        estimate = mean(known) if len(known) else Estimate(None, reason="no policy with an age is in force")
        found[column.name] = record(Mean, {"mean": estimate}, with_errors)
    return found


def unexplained_warnings(found: GaapSummary) -> Iterator[str]:
    if share := found["quarters_over_limit"]:
        yield (
            f"In {max(share, 0.001):.1%} of the quarters recorded, over {MOST_UNEXPLAINED:.0%} of the GAAP "
            f"roll-forward's gross movement is unexplained, and at worst "
            f"{found['worst_unexplained_share']:.1%}. Balances and net income are not affected. More market "
            "steps a year, or a finer grid under [valuation], make it smaller."
        )
