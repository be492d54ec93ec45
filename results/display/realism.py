"""How a run's simulated market moves beside the real one."""

from results.display.tables import Cell, Table, number
from results.storage.manifest import Realism
from results.storage.shapes import figure

_ROWS = {
    "yield_2y": ("Two-year yield, bp a year", 1e4, ".0f"),
    "yield_10y": ("Ten-year yield, bp a year", 1e4, ".0f"),
    "yield_30y": ("Thirty-year yield, bp a year", 1e4, ".0f"),
    "equity": ("Index, % a year", 100, ".1f"),
    "implied_1m": ("One-month implied volatility, points a year", 100, ".1f"),
    "implied_6m": ("Six-month implied volatility, points a year", 100, ".1f"),
    "yield_correlation": ("Correlation of the two-year with the thirty-year yield", 1, ".2f"),
    "equity_rate_correlation": ("Correlation of the index with the ten-year yield", 1, ".2f"),
}


def realism_tables(found: Realism | None) -> list[Table]:
    """None for a replay."""
    if found is None:
        return []
    rows: list[list[Cell]] = []
    for key, (label, unit, spec) in _ROWS.items():
        sides = (figure(moves, key) for moves in (found["simulated"], found["history"]))
        rows.append([label, *("no move" if size is None else number(unit * size, spec) for size in sides)])
    note = (
        "The run's figures are for its first year, without shocks. History's are from weekly changes. Yields "
        f"are par yields. {_negative_rates(found)}"
    )
    return [
        Table(
            "How far the market moves", ["Volatility or correlation", "This run", "US, 2008-2023"], rows, note
        )
    ]


def _negative_rates(found: Realism) -> str:
    rates = found["negative_rates"]
    if rates is None:
        return "Rates cannot be negative in this market."
    return (
        f"On the first {rates['paths']:,} paths, the short rate is negative on "
        f"{rates['short_rate_share']:.1%} of dates, and its lowest is {rates['short_rate_lowest']:.2%}. The "
        f"ten-year yield is negative on {rates['yield_10y_share']:.1%}, and its lowest is "
        f"{rates['yield_10y_lowest']:.2%}."
    )
