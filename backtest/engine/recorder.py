"""Snapshots of a chunk's running totals, and the result tables that follow from them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from backtest.engine.accounts import Accounts
from backtest.engine.attribution import FACTORS
from backtest.engine.block import TALLIES, Block
from backtest.engine.holdings import contract_columns, holding_columns, lot_units
from backtest.engine.plan import Plan
from backtest.engine.portfolio import (
    CASH,
    COSTS,
    FUNDING,
    INITIAL,
    NEED,
    PEAK,
    PREMIUMS,
    REVALUED_ROWS,
    VARIATION,
    Portfolio,
)
from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.instruments.lots import Lots
from market_data.pricing.exposure import DELTA, GAMMA, RHO, VALUE, VEGA
from results.storage.columns import LINES, MARKET_FACTORS

Columns = dict[str, np.ndarray]


def term_greek_columns(plan: Plan) -> list[str]:
    """The ledger's columns for the liability's `TermGreeks`; none for a study without term structures."""
    tenors = plan.pricer.tenors
    names = [f"liability_key_rate_rho_{tenor:.4g}y" for tenor in tenors.key_rates]
    names += [f"liability_partial_vega_{tenor:.4g}y" for tenor in tenors.volatilities]
    return ["liability_parallel_rho", *names] if names else []


class Recorder:
    """Keeps raw arrays for some of a chunk's paths; all arithmetic waits until `table`."""

    def __init__(
        self,
        block: Block,
        portfolios: Sequence[Portfolio],
        accounts: Accounts,
        instruments: Mapping[str, Lots],
        paths: Ints,
        kept: Ints,
    ) -> None:
        self._block, self._portfolios, self._accounts = block, portfolios, accounts
        self._instruments, self._numbers = instruments, paths[kept]
        contiguous = len(kept) > 0 and kept[-1] - kept[0] + 1 == len(kept)
        self._kept = slice(kept[0], kept[-1] + 1) if contiguous else kept
        self._opening = block.exposure(block.case.booked).value[self._kept].copy()
        self._labels: list[int] = []
        self._times: list[float] = []
        self._raw: defaultdict[object, list[np.ndarray]] = defaultdict(list)

    def snapshot(self, label: int, term_greeks: Sequence[str] = ()) -> None:
        """`label` is the month or step that the snapshot's row gets, and `term_greeks` the names of those."""
        if not len(self._numbers):
            return
        block, accounts, market, kept = self._block, self._accounts, self._accounts.market, self._kept
        self._labels.append(label)
        self._times.append(market.time)
        arrays: dict[object, np.ndarray] = {
            "index": market.index,
            "variance": market.variance,
            "rate": market.short_rate,
            "money": market.money,
            "booked": block.exposure(block.case.booked).rows[: GAMMA + 1],
            "static_gamma": block.exposure(block.case.static).gamma,
            "block": block.results,
        }
        if market.date is not None:
            arrays["date"] = market.date
        nothing = np.zeros(len(self._numbers))
        for lots in self._instruments.values():
            for name, column in contract_columns(lots, kept, nothing):
                self._raw[name].append(column.copy())
        for number, portfolio in enumerate(self._portfolios):
            arrays["results", number] = portfolio.results
            values = (units[kept] * lot.exposure.value[kept] for _, lot, units in portfolio.positions())
            self._raw["hedge_value", number].append(sum(values, nothing))
            if self._instruments:
                arrays["held", number] = portfolio.held
                arrays["after_rolls", number] = portfolio.held_after_rolls
                arrays["proceeds", number] = portfolio.proceeds
                for name, units in lot_units(portfolio, kept, nothing):
                    self._raw[name, number].append(units)
        for key, array in arrays.items():
            self._raw[key].append(array[..., kept].copy())
        if term_greeks:
            greeks = block.term_greeks(block.case.booked, np.arange(len(market.index))[kept])()
            for name, greek in zip(term_greeks, np.vstack(greeks), strict=True):
                self._raw[name].append(greek)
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
            holdings = self._holdings(raw, number, portfolio)
            totals = self._cumulative(raw, raw["results", number], holdings["hedge_value"])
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
        booked = raw["booked"]
        return {key: array for key, array in raw.items() if isinstance(key, str) and array.ndim == 2} | {
            "time": np.array(self._times),
            "liability": booked[VALUE],
            "liability_delta": booked[DELTA],
            "liability_gamma": booked[GAMMA],
            "liability_vega": booked[VEGA],
            "liability_rho": booked[RHO],
            "liability_gimmel": booked[GAMMA] - raw["static_gamma"],
        }

    def _holdings(self, raw: dict[object, np.ndarray], number: int, portfolio: Portfolio) -> Columns:
        results, money = raw["results", number], raw["money"]
        columns = {
            "cash": results[CASH] * money,
            "hedge_value": raw["hedge_value", number],
            "initial_margin": results[INITIAL] * money,
            "cash_need": results[NEED] * money,
            "peak_cash_need": results[PEAK],
        }
        for row, name in enumerate(portfolio.instruments if self._instruments else ()):
            held, before, proceeds = (raw[key, number][row] for key in ("held", "after_rolls", "proceeds"))
            columns |= {f"{name}_held": held, f"{name}_traded": held - before, f"{name}_proceeds": proceeds}
        for lots in self._instruments.values():
            for name in (name for name in holding_columns(lots) if name not in raw):
                columns[name] = raw.get((name, number), columns.get(name, np.zeros_like(money)))
        return columns

    def _cumulative(self, raw: dict[object, np.ndarray], hedge: Floats, hedge_value: Floats) -> Columns:
        booked, static = raw["block"][:FACTORS], raw["block"][FACTORS : 2 * FACTORS]
        totals = dict(zip(TALLIES, raw["block"][2 * FACTORS :], strict=True))
        liability = raw["booked"][VALUE] / raw["money"]
        totals["pnl"] = hedge[CASH] + hedge_value / raw["money"] - liability
        totals["costs"], totals["funding"] = hedge[COSTS], hedge[FUNDING]
        totals["variation_margin"], totals["premiums"] = hedge[VARIATION], hedge[PREMIUMS]
        for line, row in REVALUED_ROWS.items():
            totals[f"hedge_from_{line}"], totals[line] = (
                hedge[row],
                hedge[row] + totals[f"liability_from_{line}"],
            )
        totals["liability_pnl"] = self._opening[:, None] + totals["income"] - totals["benefits"] - liability
        totals["hedge_pnl"] = totals["pnl"] - totals["liability_pnl"] - totals["costs"]
        for row, factor in enumerate(MARKET_FACTORS):
            own = static[row] if factor == "gamma" else booked[row]
            totals[factor] = hedge[row] + own
            totals[f"hedge_from_{factor}"], totals[f"liability_from_{factor}"] = hedge[row], own
            totals[f"static_from_{factor}"] = static[row]
            if factor == "gamma":
                totals["gimmel"] = booked[row] - static[row]
        totals["unexplained"] = totals["pnl"] - sum(totals[line] for line in LINES if line != "unexplained")
        return totals


def _check_finite(table: Columns, paths: Ints) -> None:
    wrong = ~np.isfinite(table["pnl"] + table["unexplained"]).all(axis=(0, 2))
    if wrong.any():
        raise InputError(
            f"The results of path {paths[wrong][0]} are not finite: a holding or a market move is too large. "
            "Check the strategies' targets and the market's parameters."
        )
