"""A run's summary as tables: the strategies, their risk and need of cash, and changes from another run."""

from results.analysis.attribution import ALWAYS_SHOWN, LABELS, finest_lines, grouped_lines, is_active
from results.display.money import Money
from results.display.tables import Cell, Column, Table, error_note, measured, texts
from results.storage.manifest import written
from results.storage.shapes import ByKey, Summary
from results.summary.comparison import Comparison
from results.wording import years

NO_HEDGE = "no hedge"
LARGEST = 5
"""Sources of residual risk that are listed, beside Gimmel and lapse basis risk."""

COMPARISON_SIGNS = (
    "Amounts are present values. Mean and P&L are gains; VaR, CTE, drawdowns and costs are losses."
)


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

    def is_unhedged(entry: ByKey) -> bool:
        return all(abs(entry[key] - unhedged[key]) <= 1e-9 * abs(entry[key]) for key in keys)

    if NO_HEDGE in strategies or any(map(is_unhedged, strategies.values())):
        return strategies
    return {NO_HEDGE: {**unhedged, "costs": 0.0, "variance_reduction": 0.0}} | strategies


def strategy_table(summary: Summary) -> Table:
    """Each strategy's risk and cost. The one with the least risk is in bold."""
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
    if any(entry.get("vega_open") is not None for entry in strategies.values()):
        columns["vega_open"] = Column("Vega open", ".0%")
        rows = [
            [*row, entry.get("vega_open", 1.0)] for row, entry in zip(rows, strategies.values(), strict=True)
        ]
        note += " Vega open is the share of parallel vega that the opening trade leaves unhedged."
    return Table(title, ["Strategy", *columns.values()], rows, note, strong=[best])


def basis_point_tables(summary: Summary) -> list[Table]:
    money, strategies = Money(**summary["reporting"]), with_unhedged(summary)
    columns = {
        key: column.heading
        for key, column in measures(money, summary["paths"] == 1).items()
        if column.format == money.level
    }
    rows: list[list[Cell]] = [
        [name, *(money.basis_points(entry[key]) for key in columns)] for name, entry in strategies.items()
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
        if label in ALWAYS_SHOWN or (place < LARGEST and money(lines[label][size]) != money(0))
    ]  # fmt: skip
    columns: list[Column | str] = ["Source", Column("P&L" if one_path else "Std dev alone", money.level)]
    columns += [Column("Share of variance", ".0%")] * (not one_path)
    keys = [size] if one_path else [size, "variance_share"]
    rows = [[label + " *" * (label in ALWAYS_SHOWN), *(lines[label][key] for key in keys)] for label in shown]
    note = (
        "* Gimmel is the extra gamma from lapses that respond to the market. Lapse basis risk comes from "
        "lapses that do not, and no hedge removes it."
    )
    marked = [place for place, label in enumerate(shown) if label in ALWAYS_SHOWN]
    return Table(f"Largest residual risks of “{name}”", columns, rows, note, strong=marked)


def attribution_table(summary: Summary, strategy: str) -> Table:
    """What each line adds to a strategy's mean, variance and tail. Lines of all zeros are left out."""
    entry, money = summary["strategies"][strategy], Money(**summary["reporting"])
    finest = finest_lines(entry)
    parts: dict[str, ByKey] = {label: part for label, part in finest.values() if is_active(part)}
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
    for line in ("cross", "index_basis"):
        if line in entry["lines"] and line not in finest and is_active(entry["lines"][line]):
            parts[f"of which {LABELS[line].lower()}"] = entry["lines"][line]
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


def inputs_table(comparison: Comparison) -> Table:
    rows = [[key, written(pair["a"]), written(pair["b"])] for key, pair in comparison["inputs"].items()]
    return Table("Inputs that differ", ["Key", "A", "B"], rows, "" if rows else "None.")


def change_tables(comparison: Comparison) -> list[Table]:
    """For each strategy, its figures in both runs and their change."""
    tables, money = [], Money(**comparison["reporting"])
    columns = [Column("A", money.level), Column("B", money.level), Column("B less A", money.change)]
    for name, entry in comparison["strategies"].items():
        sides: list[ByKey] = [entry["a"] or {}, entry["b"] or {}, entry["change"] or {}]
        shown = measures(money, all("volatility" in side for side in sides[:2] if side))
        rows = [_change_row(key, column, sides) for key, column in shown.items()]
        absent = [label for label, side in (("A", entry["a"]), ("B", entry["b"])) if not side]
        note = f"Run {absent[0]} has no such strategy." if absent else error_note(sides, shown)
        tables.append(Table(name, ["Figure", *columns, "Beyond sampling error"], rows, note))
    return tables


def _change_row(key: str, column: Column, sides: list[ByKey]) -> list[Cell]:
    cells = [measured(side, key) if key in side else None for side in sides]
    if column.format.endswith("%"):
        cells = [" ± ".join(filter(None, texts(cell, ".2%"))) for cell in cells]
    return [column.heading, *cells, sides[2].get("significant", {}).get(key)]
