"""A run's summary as tables: the strategies, and each one's attribution."""

from results.analysis.attribution import LABELS, is_active
from results.display.tables import Column, Table, decimals, error_note, measured
from results.storage.summary_shapes import ByKey, Summary, figure
from results.wording import years

MEASURES = {
    "mean": Column("Mean"),
    "std": Column("Std dev"),
    "var95": Column("VaR95"),
    "cte95": Column("CTE95"),
    "variance_reduction": Column("Variance reduction", ".2%"),
    "costs": Column("Costs"),
}
PATH_MEASURES = {
    "mean": Column("P&L"),
    "volatility": Column("Annualised std dev"),
    "drawdown": Column("Deepest fall"),
    "costs": Column("Costs"),
}


def strategy_table(summary: Summary) -> Table:
    """Each strategy's risk and cost; the one with the least risk is stressed."""
    strategies = summary["strategies"]
    best = [list(strategies).index(summary["lead"]["strategy"])]
    if summary["paths"] == 1:
        title, measures = "Result on the one path", PATH_MEASURES
        note = (
            "Money of time 0. P&L is a gain; the fall and costs are losses. "
            "The standard deviation is that of P&L from date to date, about zero."
        )
    else:
        title, measures = f"P&L over {years(summary['horizon'])}, {summary['paths']:,} paths", MEASURES
        note = "Money of time 0. Mean is a gain; VaR, CTE and costs are losses. " + error_note(
            list(strategies.values()), MEASURES
        )
    rows = [[name, *(measured(entry, key) for key in measures)] for name, entry in strategies.items()]
    spreads = [figure(entry, summary["lead"]["measure"]) for entry in strategies.values()]
    places = min(decimals(min(spreads), 3), decimals(max(spreads), 6), 8)
    # Costs are small beside risk, and must not round to nothing.
    costs = max(entry["costs"] for entry in strategies.values())
    own = {"costs": max(places, decimals(costs, 2))}
    columns = [
        Column(column.heading, column.format or (f",.{own.get(key, places)}f" if all(spreads) else ""))
        for key, column in measures.items()
    ]
    return Table(title, ["Strategy", *columns], rows, note, strong=best)


def attribution_table(summary: Summary, strategy: str) -> Table:
    """What each line adds to a strategy's mean, variance and tail. Lines of all zeros are left out."""
    entry = summary["strategies"][strategy]
    parts: dict[str, ByKey] = {LABELS[line]: part for line, part in entry["lines"].items() if is_active(part)}
    one_path = summary["paths"] == 1
    whole = 1.0 if entry["volatility" if one_path else "std"] else None
    parts["Total"] = {
        **entry,
        "tail": entry["cte95"],
        "tail_error": entry["cte95_error"],
        "variance_share": whole,
        "step_variance_share": whole,
        **{key: None if entry["lapse_basis"][key] is None else 1.0 for key in ("mean_share", "tail_share")},
    }
    total_row = len(parts) - 1
    parts["of which lapse basis risk"] = entry["lapse_basis"]
    largest = max(abs(part[key] or 0) for part in parts.values() for key in ("mean", "std", "tail"))
    amount = f",.{min(decimals(largest, 4), 4) if largest > 1e-3 else 6}f"
    if one_path:
        columns = {"mean": Column("P&L", amount), "step_variance_share": Column("Share of variance", ".1%")}
        note = "Money of time 0; gains are positive. The variance is that of P&L from date to date."
    else:
        columns = {
            "mean": Column("Mean", amount),
            "mean_share": Column("Share of mean", ".0%"),
            "std": Column("Std dev alone", amount),
            "variance_share": Column("Share of variance", ".1%"),
            "tail": Column("Loss in CTE95", amount),
            "tail_share": Column("Share of CTE95", ".1%"),
        }
        if parts["Total"]["mean_share"] is None:
            del columns["mean_share"]
        note = "Money of time 0. Mean is a gain. " + error_note(list(parts.values()), columns)
    rows = [[label, *(measured(part, key) for key in columns)] for label, part in parts.items()]
    return Table(f"Attribution: {strategy}", ["Line", *columns.values()], rows, note, strong=[total_row])


def liquidity_tables(summary: Summary) -> list[Table]:
    """For the strategies that pay margin or premiums."""
    found = {
        name: entry["liquidity"] for name, entry in summary["strategies"].items() if "liquidity" in entry
    }
    columns = {"mean": "Mean", "percentile50": "Median", "percentile95": "95th percentile"}
    columns |= {"percentile99": "99th percentile", "most": "Worst path"}
    columns = {"most": "Peak"} if summary["paths"] == 1 else columns
    rows = [[name, *(measured(entry, key) for key in columns)] for name, entry in found.items()]
    note = (
        "Present values. A path's cash need is its initial margin, and all that variation margin and option "
        "premiums have taken so far. Purchases of bonds and of the index do not count. "
    )
    note += error_note(list(found.values()), columns)
    return [Table("Peak cash need", ["Strategy", *columns.values()], rows, note)] if found else []
