"""What a valuation finds."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from backtest.liability.lapse import Basis
from backtest.valuation.hedge_ratios import HedgeRatios
from results.storage.manifest import Reporting

if TYPE_CHECKING:
    import polars as pl

    from backtest.valuation.chain_rule import ChainRule
    from backtest.valuation.gaap import MarketRiskBenefit

Figures = dict[str, Any]
"""Numbers, None where one is left out, lists by tenor and a table by index."""
ByBasis = dict[Basis, float | None]


@dataclass(frozen=True, repr=False)
class ValuationResult:
    """All policies' liability in one state of the market.

    Each basis maps `value`, its parts and the Greeks to their figures. `notes` says why any is None.
    """

    time: float
    index: float
    variance: float
    """v, before any scale that fits quoted volatilities."""
    rate: float
    """The short rate."""
    no_lapse: Figures
    static: Figures
    dynamic: Figures
    gimmel: float
    """Gamma under dynamic lapse less gamma under static lapse."""
    gimmel_slope: float
    """d gamma / de at e = 0, the annual lapse rate being static + e (dynamic - static)."""
    hedge_ratios: dict[Basis, HedgeRatios | None]
    chain_rule: "ChainRule | None"
    """None unless asked for, as are the next two."""
    fair_fee: ByBasis | None
    fair_withdrawal_rate: ByBasis | None
    reporting: Reporting = field(default_factory=Reporting)
    """The currency, and the accounts that basis points are of."""
    key_rates: tuple[float, ...] = ()
    """The tenors of `key_rate_rho` and `key_rate_dv01`, in years."""
    volatility_tenors: tuple[float, ...] = ()
    """Those of `partial_vega` and `partial_vega_per_point`."""
    book: "dict[str, pl.DataFrame]" = field(default_factory=dict)
    """For a book at its opening, the `book_*` tables that a run stores."""
    gaap: "MarketRiskBenefit | None" = None
    """With `[gaap]`."""
    notes: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    vega_tenors: tuple[float, ...] = ()
    """Those of `vega_by_maturity` and `vega_by_maturity_per_point`."""

    def to_dict(self) -> dict[str, Any]:
        """As `gimmel value --json` prints it."""
        entries = {key: _plain(entry) for key, entry in asdict(self).items() if entry is not None}
        del entries["book"], entries["reporting"]
        return entries | {name: table.to_dicts() for name, table in self.book.items()}


def _plain(entry: Any) -> Any:
    if hasattr(entry, "_asdict"):
        return entry._asdict()
    if isinstance(entry, dict):
        return {key: _plain(inner) for key, inner in entry.items()}
    return [_plain(inner) for inner in entry] if isinstance(entry, list | tuple) else entry
