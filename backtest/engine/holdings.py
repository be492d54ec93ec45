"""The ledger's columns for each instrument, and for each lot that is held to expiry."""

import math
from collections.abc import Iterator

import numpy as np

from backtest.engine.portfolio import Portfolio
from market_data.base.arrays import Floats, Ints
from market_data.instruments.lots import Contract, Lots
from results.storage.columns import INSTRUMENT, LOT

Kept = slice | Ints


def holding_columns(lots: Lots) -> list[str]:
    columns = [f"{lots.name}_{part}" for part in INSTRUMENT]
    return columns + [
        f"{lot}_{part}" for lot, _ in _lots(lots) for part in LOT if f"{lot}_{part}" not in columns
    ]


def _lots(lots: Lots) -> Iterator[tuple[str, Contract | None]]:
    """A contract that is rolled is its instrument's only lot."""
    if lots.to_expiry:
        yield from ((f"{lots.name}_lot{place + 1}", lots.alive.get(place)) for place in range(lots.places))
    elif lots.newest.expiry < math.inf:
        yield lots.name, lots.newest


def contract_columns(lots: Lots, kept: Kept, nothing: Floats) -> Iterator[tuple[str, Floats]]:
    """What all strategies share, on the `kept` paths. A place without a lot holds zeros."""
    yield (
        f"{lots.name}_price",
        lots.newest.exposure.value[kept] if lots.newest in lots.alive.values() else nothing,
    )
    for name, lot in _lots(lots):
        if lots.to_expiry:
            yield f"{name}_price", lot.exposure.value[kept] if lot else nothing
        strike = lot.strike if lot else 0.0
        yield f"{name}_strike", strike[kept] if isinstance(strike, np.ndarray) else nothing
        yield f"{name}_expiry", nothing + (lot.expiry if lot else 0.0)


def lot_units(portfolio: Portfolio, kept: Kept, nothing: Floats) -> Iterator[tuple[str, Floats]]:
    """The units of each lot that is held to expiry, and their sum."""
    ladders = [lots for lots in portfolio.instruments.values() if lots.to_expiry]
    units: dict[Contract | None, Floats] = (
        {lot: own[kept] for _, lot, own in portfolio.positions()} if ladders else {}
    )
    for lots in ladders:
        found = {f"{name}_held": units.get(lot, nothing) for name, lot in _lots(lots)}
        yield from found.items()
        yield f"{lots.name}_held", sum(found.values(), nothing)
