"""The GAAP view as tables, for the terminal and the report alike."""

from collections.abc import Sequence
from itertools import pairwise

import polars as pl

from results.display.money import Money
from results.display.tables import Cell, Column, Table, error_note, measured, number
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
_BY_STRATEGY = {
    "hedge_result": "Hedge result",
    "net_income": "Net income",
    "economic_result": "Economic result",
}
_BASES = {
    "economic": "Economic",
    "net_income": "GAAP net income",
    "comprehensive_income": "GAAP, with own credit",
    "statutory": "Statutory",
    "statutory_without_deferral": "Statutory, no deferral",
}
_RESULTS = {"economic": "economic result", "net_income": "net income", "statutory": "statutory income"}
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
    note = "The standard deviation of a quarter's result along a path, undiscounted. "
    for key, result in _RESULTS.items():
        if key in bases and len(strategies) > 1:
            _, steadiest = min((figures[key]["mean"], name) for name, figures in strategies.items())
            note += f"“{steadiest}” has the steadiest {result}. "
    note += (
        "All columns are on the paths that have a statutory schedule. "
        if "statutory" in bases
        else "Add [statutory] to the study for statutory income beside these. "
    )
    return Table(
        f"Volatility of quarterly results: {_paths(found['volatility_paths'])}",
        ["Strategy", *(Column(_BASES[key], money.level) for key in bases)],
        [[name, *(measured(figures[key], "mean") for key in bases)] for name, figures in strategies.items()],
        note + error_note([*entries[0].values()], ["mean"]) * (found["volatility_paths"] > 1),
    )


def quarterly_tables(by_strategy: Sequence[pl.DataFrame], money: Money) -> list[Table]:
    """The roll-forward of one path, a year to a table, above these strategies' earnings on it."""
    first = by_strategy[0]
    of_all = {"other_income": "Other income", "investment_income": "Investment income"}
    rows: dict[str, list[Cell]] = {label: first[key].to_list() for key, label in LINES.items()}
    rows["Net amount at risk"] = first["net_amount_at_risk"].to_list()
    rows["Average age"] = [number(age, ".1f") for age in first["average_age"]]
    rows["Own credit spread"] = [number(spread, ".2%") for spread in first["own_credit_spread"]]
    rows |= {label: first[key].to_list() for key, label in of_all.items()}
    rows["Other comprehensive income"] = first["other_comprehensive_income"].to_list()
    for each in by_strategy:
        rows |= {
            f"{label}: {each['strategy'][0]}": each[key].to_list() for key, label in _BY_STRATEGY.items()
        }
    strong = [
        0,
        len(LINES) - 1,
        *(place for place, label in enumerate(rows) if label.startswith("Net income")),
    ]
    headings = [str(day) for day in first["date"]] if "date" in first else [f"Q{n}" for n in first["quarter"]]
    note = (
        f"{_SIGNS} The first column is the opening date, on which new contracts are issued. In the "
        "earnings a gain is positive. Other income is the rider fees and surrender charges less the "
        "attributed fees. Net income is that, investment income and the hedge's result, less all lines of "
        "the roll-forward but the fees, the benefits and own credit."
    )
    edges = [0, *range(5, len(first), 4), len(first)]
    return [
        Table(
            f"Roll-forward in year {start // 4 + 1}, path {first['path'][0]}",
            ["Line", *(Column(heading, money.level) for heading in headings[start:stop])],
            [[label, *cells[start:stop]] for label, cells in rows.items()],
            "" if start else note,
            strong=strong,
        )
        for start, stop in pairwise(edges)
    ]
