"""The usual layouts of a table of option quotes.

Calls and puts side by side, and grids of volatilities, are rearranged into a row per quote.
"""

import re
from typing import Any

import numpy as np

from market_data.base.arrays import Mask
from market_data.base.errors import InputError
from market_data.files import read_table
from market_data.files.table import InputTable, name_keys
from market_data.world.one_curve import MATURITY
from market_data.world.yields import tenor_of

DAY = ("date", "quote date", "trade date")
SPOT = ("spot", "spot price", "underlying", "underlying price", "underlying last", "index")
STRIKE = ("strike", "strike price", "k")
MONEYNESS = ("moneyness",)
TERM = (
    *MATURITY,
    "days to expiry",
    "dte",
    "t",
    "expiry",
    "expiration",
    "expiration date",
    "expiry date",
    "period",
)
VOLATILITY = ("implied volatility", "implied vol", "iv", "volatility", "vol")
PRICE = ("price", "mid", "mid price", "option price", "premium")
KIND = ("type", "kind", "option type", "call put", "put call", "cp flag", "cp")

_OF_A_SIDE = {name_keys(name)[0] for name in ("bid", "ask", *PRICE, *VOLATILITY[:3])}
_NUMBER = re.compile(r"\W*\d")
_DATED = re.compile(r"\d[-/.]\d+[-/.]\d|^\d{5,8}(\.0)?$|[^\W\d]{3}.*\d")
_Parts = list[dict[str, int | str]]


def read_rows(source: Any) -> InputTable:
    table = read_table(source, expect=STRIKE + TERM + VOLATILITY + PRICE + KIND)
    if parts := _sides(table) or _grid(table):
        table.stack(parts)
    return table


def holds_dates(table: InputTable, column: str) -> bool:
    """Whether a column of terms gives the days of expiry."""
    return bool(np.mean([_DATED.search(cell) is not None for cell in table.text(column)]) > 0.5)


def read_calls(table: InputTable) -> Mask:
    kinds = np.char.lower(table.text(*KIND))
    calls, puts = np.isin(kinds, ("c", "call", "calls")), np.isin(kinds, ("p", "put", "puts"))
    table.flag(~calls & ~puts, table.require(*KIND), 'is not "call" or "put"')
    return calls


def _sides(table: InputTable) -> _Parts:
    """Headers like "call bid", or Cboe's: "Calls" and its columns, then "Puts" and the same again."""
    sides: dict[str, dict[str, int | str]] = {"c": {}, "p": {}}
    under = None
    for place, column in enumerate(table.columns):
        key = name_keys(column)[0]
        marked = re.fullmatch(r"(call|put|c|p)s?(.+)", key)
        if key in ("calls", "puts"):
            under = key[0]
        elif marked and marked[2] in _OF_A_SIDE:
            sides[marked[1][0]][marked[2]] = place
        elif under and key in _OF_A_SIDE:
            sides[under][key] = place
    if not sides["c"] or sides["c"].keys() != sides["p"].keys():
        if table.columns.count("Bid") > 1:
            raise InputError(
                f'{table.name}: it is not plain which "Bid" is the calls\'. Use "call bid" and so on.'
            )
        return []
    taken = {*sides["c"].values(), *sides["p"].values()}
    return [_other_columns(table, taken) | columns | {"type": side} for side, columns in sides.items()]


def _grid(table: InputTable) -> _Parts:
    """A row per term and a column per strike, or the other way round."""
    if table.find(*VOLATILITY, *PRICE, "bid"):
        return []
    by_term = bool(table.find(*STRIKE, *MONEYNESS))
    places = [
        place
        for place, column in enumerate(table.columns)
        if (tenor_of if by_term else _NUMBER.match)(column)
    ]
    # A header between these that is no term or strike, such as "ATM", is reported as a bad cell.
    across = {place: table.columns[place] for place in range(places[0], places[-1] + 1)} if places else {}
    name = "maturity" if by_term else "strike"
    return [
        _other_columns(table, {*across}) | {name: column, "volatility": place}
        for place, column in across.items()
    ]


def _other_columns(table: InputTable, taken: set[int | str]) -> dict[str, int | str]:
    return {column: place for place, column in enumerate(table.columns) if place not in taken}
