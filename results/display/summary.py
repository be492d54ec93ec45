"""A run's summary as tables: the strategies, what their risk is made of, and their need of cash."""

from results.analysis.attribution import CALLED_OUT, LABELS, grouped_lines, is_active
from results.display.money import Money
from results.display.tables import Cell, Column, Table, error_note, measured
from results.storage.shapes import ByKey
from results.storage.summary_shapes import Summary
from results.wording import years

NO_HEDGE = "no hedge"
LARGEST = 5
"""Sources of residual risk that are listed, beside Gimmel and lapse basis risk."""


def measures(money: Money, one_path: bool) -> dict[str, Column]:
    """The figures that strategies are compared by."""
    if one_path:
        labels = {
            "mean": "P&L",
            "volatility": "Annualised std dev",
            "drawdown": "Maximum drawdown",
            "costs": "Costs",
        }
        return {key: Column(label, money.level) for key, label in labels.items()}
    labels = {"mean": "Mean P&L", "std": "Std dev", "var": money.var, "cte": money.cte, "costs": "Costs"}
    columns = {key: Column(label, money.level) for key, label in labels.items()}
    return columns | {"variance_reduction": Column("Variance removed", ".1%")}


def with_unhedged(summary: Summary) -> dict[str, ByKey]:
    """The strategies, after a row for no hedge unless one of them is that."""
    strategies: dict[str, ByKey] = dict(summary["strategies"])
    unhedged: ByKey = {"volatility": None, "drawdown": None, **summary["liability"]}
    keys = ("mean", "std") if summary["paths"] > 1 else ("mean",)
    gaps = (
        [abs(own[key] - unhedged[key]) - 1e-9 * abs(own[key]) for key in keys] for own in strategies.values()
    )
    if NO_HEDGE in strategies or any(max(own) <= 0 for own in gaps):
        return strategies
    return {NO_HEDGE: {**unhedged, "costs": 0.0, "variance_reduction": 0.0}} | strategies


def strategy_table(summary: Summary) -> Table:
    """Each strategy's risk and cost; the one with the least risk is stressed."""
    strategies, one_path = with_unhedged(summary), summary["paths"] == 1
    columns = measures(Money(**summary["reporting"]), one_path)
    if one_path:
        title = "Result on the one path"
        note = (
            "Present values. P&L is a gain; drawdown and costs are losses. The standard deviation is from "
            "date to date."
        )
    else:
        title = f"P&L over {years(summary['horizon'])}, {summary['paths']:,} paths"
        note = "Present values. Mean P&L is a gain; VaR, CTE and costs are losses. "
        note += error_note(list(strategies.values()), columns)
    rows = [
        [name, *(entry[key] if key == "variance_reduction" else measured(entry, key) for key in columns)]
        for name, entry in strategies.items()
    ]
    best = list(strategies).index(summary["lead"]["strategy"])
    return Table(title, ["Strategy", *columns.values()], rows, note, strong=[best])


def basis_point_tables(summary: Summary) -> list[Table]:
    money, strategies = Money(**summary["reporting"]), with_unhedged(summary)
    columns = {
        key: own.heading
        for key, own in measures(money, summary["paths"] == 1).items()
        if own.format == money.level
    }
    rows: list[list[Cell]] = [
        [name, *(money.basis_points(own[key]) for key in columns)] for name, own in strategies.items()
    ]
    table = Table(
        f"The same in basis points of the opening account value, {money(money.account)}",
        ["Strategy", *(Column(heading, ",.0f") for heading in columns.values())],
        rows,
        strong=[list(strategies).index(summary["lead"]["strategy"])],
    )
    return [table] if money.account else []


def sources_table(summary: Summary) -> Table:
    """The best strategy's lines by size. Gimmel and lapse basis risk are always there, and marked."""
    name, money, one_path = summary["lead"]["strategy"], Money(**summary["reporting"]), summary["paths"] == 1
    size = "mean" if one_path else "std"
    lines: dict[str, ByKey] = dict(grouped_lines(summary["strategies"][name]))
    ordered = sorted(lines, key=lambda label: -abs(lines[label][size] or 0))
    shown = [
        label for place, label in enumerate(ordered)
        if label in CALLED_OUT or (place < LARGEST and money(lines[label][size]) != money(0))
    ]  # fmt: skip
    columns: list[Column | str] = ["Source", Column("P&L" if one_path else "Std dev alone", money.level)]
    columns += [Column("Share of variance", ".0%")] * (not one_path)
    rows = [
        [label + " *" * (label in CALLED_OUT), lines[label][size], lines[label]["variance_share"]][
            : len(columns)
        ]
        for label in shown
    ]
    note = (
        "* Gimmel is the extra gamma from lapses that respond to the market. Lapse basis risk comes from "
        "lapses that do not, and no hedge removes it."
    )
    marked = [place for place, label in enumerate(shown) if label in CALLED_OUT]
    return Table(f"Largest residual risks of “{name}”", columns, rows, note, strong=marked)


def attribution_table(summary: Summary, strategy: str) -> Table:
    """What each line adds to a strategy's mean, variance and tail. Lines of all zeros are left out."""
    entry, money = summary["strategies"][strategy], Money(**summary["reporting"])
    parts: dict[str, ByKey] = {LABELS[line]: part for line, part in entry["lines"].items() if is_active(part)}
    one_path = summary["paths"] == 1
    whole = 1.0 if entry["volatility" if one_path else "std"] else None
    parts["Total"] = {
        **entry,
        "tail": entry["cte"],
        "tail_error": entry["cte_error"],
        "variance_share": whole,
        "step_variance_share": whole,
        **{key: None if entry["lapse_basis"][key] is None else 1.0 for key in ("mean_share", "tail_share")},
    }
    total_row = len(parts) - 1
    parts["of which lapse basis risk"] = entry["lapse_basis"]
    if one_path:
        columns = {
            "mean": Column("P&L", money.level),
            "step_variance_share": Column("Share of variance", ".1%"),
        }
        note = "Present values; gains are positive. The variance is that of P&L from date to date."
    else:
        columns = {
            "mean": Column("Mean", money.level),
            "mean_share": Column("Share of mean", ".0%"),
            "std": Column("Std dev alone", money.level),
            "variance_share": Column("Share of variance", ".1%"),
            "tail": Column(f"Loss in {money.cte}", money.level),
            "tail_share": Column(f"Share of {money.cte}", ".1%"),
        }
        if parts["Total"]["mean_share"] is None:
            del columns["mean_share"]
        note = "Present values. Mean is a gain. " + error_note(list(parts.values()), columns)
    rows = [[label, *(measured(part, key) for key in columns)] for label, part in parts.items()]
    return Table(f"Attribution: {strategy}", ["Line", *columns.values()], rows, note, strong=[total_row])


def liquidity_tables(summary: Summary) -> list[Table]:
    """For the strategies that pay margin or premiums."""
    found = {
        name: entry["liquidity"] for name, entry in summary["strategies"].items() if "liquidity" in entry
    }
    labels = {"mean": "Mean", "percentile50": "Median", "percentile95": "95th percentile"}
    labels |= {"percentile99": "99th percentile", "most": "Worst path"}
    labels = {"most": "Peak"} if summary["paths"] == 1 else labels
    rows = [[name, *(measured(entry, key) for key in labels)] for name, entry in found.items()]
    note = (
        "Present values. A path's cash need is its initial margin, and all that variation margin and option "
        "premiums have taken so far. Purchases of bonds and of the index do not count. "
    )
    note += error_note(list(found.values()), labels)
    columns = [Column(label, Money(**summary["reporting"]).level) for label in labels.values()]
    return [Table("Peak cash need", ["Strategy", *columns], rows, note)] if found else []
