"""Snapshots of a chunk's running totals, and the result tables that follow from them."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from backtest.engine.attribution import market_lines
from backtest.engine.block import Block
from backtest.engine.portfolio import Portfolio
from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.instruments.lots import Lot, Lots
from market_data.pricing.exposure import GAMMA, GREEKS, NamedRows, Risks, dollar_delta
from results.storage.columns import INSTRUMENT, LINES, LOT

Columns = dict[str, np.ndarray]
_Kept = slice | Ints


class Recorder:
    """Keeps raw arrays for some of a chunk's paths; all arithmetic waits until `table`."""

    def __init__(
        self,
        block: Block,
        portfolios: Sequence[Portfolio],
        instruments: Mapping[str, Lots],
        paths: Ints,
        kept: Ints,
        by_index: bool = False,
    ) -> None:
        """`by_index` adds each index's level and the liability's dollar delta in it."""
        self._block, self._portfolios, self._by_index = block, portfolios, by_index
        self._instruments, self._numbers = instruments, paths[kept]
        contiguous = len(kept) > 0 and kept[-1] - kept[0] + 1 == len(kept)
        self._kept = slice(kept[0], kept[-1] + 1) if contiguous else kept
        self._opening = block.exposure(block.case.booked).value[self._kept].copy()
        self._labels: list[int] = []
        self._times: list[float] = []
        self._raw: defaultdict[object, list[np.ndarray]] = defaultdict(list)

    def snapshot(self, label: int, risks: Sequence[Risks] = ()) -> None:
        """`label` is the row's month or step. The liability's sensitivities to `risks` are kept too."""
        if not len(self._numbers):
            return
        block, accounts, kept = self._block, self._block.accounts, self._kept
        market = accounts.market
        self._labels.append(label)
        self._times.append(market.time)
        arrays: dict[object, np.ndarray] = {
            "index": market.index,
            "variance": market.variance,
            "rate": market.short_rate,
            "money": market.money,
            "booked": block.exposure(block.case.booked).rows[: GAMMA + 1],
            "static_gamma": block.exposure(block.case.static).gamma,
            "totals": block.totals.rows,
            "booked_lines": block.booked_lines.rows,
            "static_lines": block.static_lines.rows,
        }
        if market.date is not None:
            arrays["date"] = market.date
        nothing = np.zeros(len(self._numbers))
        for lots in self._instruments.values():
            for name, column in _contract_columns(lots, kept, nothing):
                self._raw[name].append(column.copy())
        for number, portfolio in enumerate(self._portfolios):
            arrays["totals", number] = portfolio.totals.rows
            values = (units[kept] * lot.exposure.value[kept] for _, lot, units in portfolio.positions())
            self._raw["hedge_value", number].append(sum(values, nothing))
            if self._instruments:
                arrays["held", number] = portfolio.held
                arrays["after_rolls", number] = portfolio.held_after_rolls
                arrays["proceeds", number] = portfolio.proceeds
                for name, units in _lot_units(portfolio, kept, nothing):
                    self._raw[name, number].append(units)
        for key, array in arrays.items():
            self._raw[key].append(array[..., kept].copy())
        for wanted in risks:
            greeks = block.sensitivities(block.case.booked, np.arange(len(market.index))[kept])(wanted)
            for name, greek in zip(wanted.names, greeks, strict=True):
                self._raw[f"liability_{name}"].append(greek)
        if self._by_index:
            indices, booked = block.case.booked.pricer.indices, block.exposure(block.case.booked)
            for name, greek in indices.dollar_deltas_of(booked, market.index).items():
                self._raw[f"liability_{dollar_delta(name)}"].append(greek[kept].copy())
            for name, level in market.indices.items():
                self._raw[f"index_{name}"].append(level[kept].copy())
        for key, amounts in (
            ("in_force", None),
            ("account", accounts.account),
            ("benefit_base", accounts.base),
        ):
            self._raw[key].append(block.total(amounts, kept))

    def table(self, wanted: Sequence[str], label: str = "step", opening_costs_later: bool = False) -> Columns:
        """These columns, in rows by strategy, path and time. Results are since the snapshot before."""
        if not self._labels:
            return {}
        # Time becomes the last axis.
        raw = {key: np.moveaxis(np.array(self._raw.pop(key)), 0, -1) for key in list(self._raw)}
        shape = raw["index"].shape
        shared = self._state(raw) | {"path": self._numbers[:, None], label: np.array(self._labels)}
        table: Columns = {}
        for number, portfolio in enumerate(self._portfolios):
            hedge = NamedRows(raw["totals", number], portfolio.totals.names)
            holdings = self._holdings(raw, number, hedge)
            totals = self._cumulative(raw, hedge, holdings["hedge_value"])
            if opening_costs_later:
                totals = {name: total * (np.arange(shape[1]) > 0) for name, total in totals.items()}
            flows = {name: np.diff(total, prepend=0.0) for name, total in totals.items() if name in wanted}
            columns = shared | holdings | flows | {"strategy": np.array(number, dtype=np.int32)}
            for name in wanted:
                if name in columns:
                    if name not in table:
                        table[name] = np.empty((len(self._portfolios), *shape), columns[name].dtype)
                    # Adding zero turns -0.0, which prints badly, into 0.0.
                    table[name][number] = columns[name] + 0.0 if name in flows else columns[name]
        _check_finite(table, self._numbers)
        return {name: column.ravel() for name, column in table.items()}

    def _state(self, raw: dict[object, np.ndarray]) -> Columns:
        booked = dict(zip(GREEKS, raw["booked"], strict=False))
        return {key: array for key, array in raw.items() if isinstance(key, str) and array.ndim == 2} | {
            "time": np.array(self._times),
            "liability": booked.pop("value"),
            **{f"liability_{name}": greek for name, greek in booked.items()},
            "liability_gimmel": booked["gamma"] - raw["static_gamma"],
        }

    def _holdings(self, raw: dict[object, np.ndarray], number: int, hedge: NamedRows) -> Columns:
        money = raw["money"]
        columns = {name: hedge[name] * money for name in ("cash", "initial_margin", "cash_need")}
        columns |= {"hedge_value": raw["hedge_value", number], "peak_cash_need": hedge["peak_cash_need"]}
        for row, name in enumerate(self._portfolios[number].instruments if self._instruments else ()):
            held, before, proceeds = (raw[key, number][row] for key in ("held", "after_rolls", "proceeds"))
            columns |= {f"{name}_held": held, f"{name}_traded": held - before, f"{name}_proceeds": proceeds}
        for lots in self._instruments.values():
            for name in (name for name in holding_columns(lots) if name not in raw):
                columns[name] = raw.get((name, number), columns.get(name, np.zeros_like(money)))
        return columns

    def _cumulative(self, raw: dict[object, np.ndarray], hedge: NamedRows, hedge_value: Floats) -> Columns:
        totals = dict(zip(self._block.totals.names, raw["totals"], strict=True))
        totals |= {name: hedge[name] for name in ("costs", "funding", "variation_margin", "premiums")}
        liability = raw["booked"][0] / raw["money"]
        totals["pnl"] = hedge["cash"] + hedge_value / raw["money"] - liability
        totals["liability_pnl"] = self._opening[:, None] + totals["income"] - totals["benefits"] - liability
        totals["hedge_pnl"] = totals["pnl"] - totals["liability_pnl"] - totals["costs"]
        indices, rows = self._block.case.booked.pricer.indices, self._block.booked_lines.names
        sides = hedge, NamedRows(raw["booked_lines"], rows), NamedRows(raw["static_lines"], rows)
        of_hedge, of_booked, of_static = (market_lines(side, indices) for side in sides)
        for line, booked in of_booked.items():
            static = of_static[line]
            if line == "gamma":
                totals["gimmel"], booked = booked - static, static
            totals[line] = of_hedge[line] + booked
            for side, part in (("hedge", of_hedge[line]), ("liability", booked), ("static", static)):
                totals[f"{side}_from_{line}"] = part
        totals["unexplained"] = totals["pnl"] - sum(totals[line] for line in LINES if line != "unexplained")
        return totals


def _check_finite(table: Columns, paths: Ints) -> None:
    wrong = ~np.isfinite(table["pnl"] + table["unexplained"]).all(axis=(0, 2))
    if wrong.any():
        raise InputError(
            f"The results of path {paths[wrong][0]} are not finite: a holding or a market move is too large. "
            "Check the strategies' targets and the market's parameters."
        )


def holding_columns(lots: Lots) -> list[str]:
    """The ledger's columns for an instrument, and for each of its lots that is held to expiry."""
    columns = [f"{lots.name}_{part}" for part in INSTRUMENT]
    return columns + [
        f"{lot}_{part}" for lot, _ in _lots(lots) for part in LOT if f"{lot}_{part}" not in columns
    ]


def _lots(lots: Lots) -> Iterator[tuple[str, Lot | None]]:
    """A contract that is rolled is its instrument's only lot."""
    if lots.to_expiry:
        yield from ((f"{lots.name}_lot{place + 1}", lots.alive.get(place)) for place in range(lots.places))
    elif lots.newest.expiry < math.inf:
        yield lots.name, lots.newest


def _contract_columns(lots: Lots, kept: _Kept, nothing: Floats) -> Iterator[tuple[str, Floats]]:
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


def _lot_units(portfolio: Portfolio, kept: _Kept, nothing: Floats) -> Iterator[tuple[str, Floats]]:
    """The units of each lot that is held to expiry, and their sum."""
    ladders = [lots for lots in portfolio.instruments.values() if lots.to_expiry]
    units: dict[Lot | None, Floats] = (
        {lot: held[kept] for _, lot, held in portfolio.positions()} if ladders else {}
    )
    for lots in ladders:
        found = {f"{name}_held": units.get(lot, nothing) for name, lot in _lots(lots)}
        yield from found.items()
        yield f"{lots.name}_held", sum(found.values(), nothing)
