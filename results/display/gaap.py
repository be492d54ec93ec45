"""The GAAP view as tables, for the terminal and the report alike."""

import polars as pl

from results.display.money import Money
from results.display.tables import Cell, Column, Table, error_note, measured
from results.storage.shapes import GaapSummary

LINES = {
    "opening": "Opening balance",
    "issuances": "Issuances",
    "interest": "Interest",
    "attributed_fees": "Attributed fees collected",
    "benefits_paid": "Benefits paid",
    "interest_rates": "Interest rates",
    "equity_markets": "Equity markets",
    "equity_volatility": "Equity volatility",
    "actual_behaviour": "Actual behaviour",
    "expected_behaviour": "Expected behaviour",
    "other_assumptions": "Other assumptions",
    "own_credit": "Own credit",
    "unexplained": "Unexplained",
    "closing": "Closing balance",
}
_EARNINGS = {
    "hedge_result": "Hedge result",
    "net_income": "Net income",
    "other_comprehensive_income": "Other comprehensive income",
}
_BASES = {
    "economic": "Economic",
    "net_income": "GAAP net income",
    "comprehensive_income": "GAAP, with own credit",
    "statutory": "Statutory",
    "statutory_without_deferral": "Statutory, no deferral",
}
_SIGNS = "A positive balance is a liability, and a positive line raises it."


def _paths(count: int) -> str:
    return f"mean of {count:,} paths" if count > 1 else "one path"


def gaap_tables(found: GaapSummary, money: Money) -> list[Table]:
    """The whole run at a glance."""
    return [roll_forward_table(found, money), earnings_table(found, money)]


def roll_forward_table(found: GaapSummary, money: Money) -> Table:
    lines = found["roll_forward"]
    closing_age = lines["average_age"]["mean"]
    labels = LINES | {"net_amount_at_risk": "Net amount at risk, at the close"}
    age = "" if closing_age is None else f" The average age at the close is {closing_age:.1f}."
    note = (
        f"In the style of ASU 2018-12; it claims no compliance. {_SIGNS} Amounts are undiscounted. The "
        f"attributed fee is {found['attributed_fee']:.4f} times the rider fee. Quarter by quarter, "
        f"{found['unexplained_share']:.2%} of the gross movement is unexplained.{age}"
    )
    return Table(
        f"Market risk benefit over the run: {_paths(found['paths'])}",
        ["Line", Column("Amount", money.level)],
        [[label, measured(lines[key], "mean")] for key, label in labels.items()],
        note,
        strong=[0, len(LINES) - 1],
    )


def earnings_table(found: GaapSummary, money: Money) -> Table:
    rows: list[list[Cell]] = [
        [name, *(measured(figures[key], "mean") for key in _EARNINGS)]
        for name, figures in found["earnings"].items()
    ]
    note = (
        "Undiscounted sums of the quarters, before tax; gains are positive. The hedge's result is after "
        "costs. Net income has the benefit's change at the own credit of issue, and the rest is other "
        "comprehensive income."
    )
    columns = [Column(heading, money.level) for heading in _EARNINGS.values()]
    return Table(f"GAAP earnings over the run: {_paths(found['paths'])}", ["Strategy", *columns], rows, note)


def volatility_table(found: GaapSummary, money: Money) -> Table | str:
    strategies = found["volatility"]
    if not strategies:
        return "The volatility of earnings needs two quarters or more. Lengthen simulation.horizon."
    entries = list(strategies.values())
    bases = [key for key in _BASES if key in entries[0]]
    steadiest = [min(strategies, key=lambda name: strategies[name][key]["mean"] or 0.0) for key in bases]
    note = "The standard deviation of a quarter's result along a path, undiscounted. "
    if len(strategies) > 1:
        named = (f"{_BASES[key]}: “{name}”" for key, name in zip(bases, steadiest, strict=True))
        note += f"The lowest on each basis are {'; '.join(named)}. "
    note += (
        "All columns are on the paths that have a statutory schedule. "
        if "statutory" in bases
        else "Add [statutory] to the study for statutory income beside these. "
    )
    return Table(
        f"Volatility of quarterly results: {_paths(found['volatility_paths'])}",
        ["Strategy", *(Column(_BASES[key], money.level) for key in bases)],
        [[name, *(measured(figures[key], "mean") for key in bases)] for name, figures in strategies.items()],
        note + error_note([*entries[0].values()], ["mean"]),
    )


def quarterly_roll_forward(rows: pl.DataFrame, money: Money) -> Table:
    """`rows` are one strategy's on one path, as for the next."""
    note = (
        f"{_SIGNS} Quarter 0 is the opening date, on which new contracts are issued. Actual behaviour is "
        "lapses and deaths unlike those assumed, and expected behaviour is an unlock of the lapse assumption."
    )
    columns = {key: Column(label, money.level) for key, label in LINES.items()}
    return _by_quarter(f"Roll-forward by quarter, path {rows['path'][0]}", rows, columns, note)


def quarterly_earnings(rows: pl.DataFrame, money: Money) -> Table:
    labels = {"benefit": "Benefit's change", "other_income": "Other income"}
    labels |= {"investment_income": "Investment income", **_EARNINGS, "economic_result": "Economic result"}
    labels |= {"net_amount_at_risk": "Net amount at risk"}
    columns = {key: Column(label, money.level) for key, label in labels.items()}
    columns |= {"average_age": Column("Average age", ".1f"), "own_credit_spread": Column("Own credit", ".2%")}
    note = (
        "Gains are positive, and the first four amounts add up to net income. The benefit's change omits "
        "own credit, and the fees and benefits that were paid in cash. Other income is the rider fees and "
        "surrender charges less the attributed fees. It is negative where account fees are attributed too."
    )
    others = pl.sum_horizontal("other_income", "investment_income", "hedge_result")
    title = f"Earnings of “{rows['strategy'][0]}” by quarter, path {rows['path'][0]}"
    return _by_quarter(title, rows.with_columns(benefit=pl.col("net_income") - others), columns, note)


def _by_quarter(title: str, rows: pl.DataFrame, columns: dict[str, Column], note: str) -> Table:
    first = pl.col("date").cast(pl.String) if "date" in rows else pl.col("quarter")
    heading = "Quarter to" if "date" in rows else "Quarter"
    return Table(title, [heading, *columns.values()], rows.select(first, *columns).rows(), note)
