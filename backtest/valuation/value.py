"""A study's value and Greeks on the three lapse bases."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from html import escape
from typing import TYPE_CHECKING, Any

from backtest.liability.lapse import BASES, NO_LAPSE, Basis, Lapse
from backtest.study.loading import StudySource, load_study
from backtest.study.overrides import Overrides
from backtest.study.schema import Study
from backtest.threads import in_threads
from backtest.valuation.convergence import GIMMEL, Settled, is_main, settle
from backtest.valuation.greeks import read
from backtest.valuation.hedge_ratios import HedgeRatios, hedge_ratios
from backtest.valuation.placement import Placed, place, total_base
from backtest.valuation.remarks import notes, warnings
from backtest.valuation.sweep import Part
from market_data.errors import InputError

if TYPE_CHECKING:
    import polars as pl

    from backtest.valuation.fair import Term
    from backtest.valuation.monte_carlo.chain_rule import ChainRule
    from results.tables import Table

Figures = dict[str, float | None]
ByBasis = dict[Basis, float | None]

_INCOME: tuple[Part, ...] = ("fees", "surrender_charges")
_SLIGHT = 1e-5
"""A share of dynamic lapse small enough for gamma to be linear in it."""


@dataclass(frozen=True, repr=False)
class Valuation:
    """All policies' liability in one state of the market. It shows as tables, also in a notebook.

    Each basis maps `value`, its parts and the Greeks to their figures. `notes` says why any is None.
    """

    time: float
    index: float
    variance: float
    rate: float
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
    book: "dict[str, pl.DataFrame]" = field(default_factory=dict)
    """For a book at its opening, the `book_*` tables that a run stores."""
    notes: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """As `gimmel value --json` prints it."""
        own = {key: _plain(entry) for key, entry in asdict(self).items() if entry is not None}
        del own["book"]
        return own | {name: table.to_dicts() for name, table in self.book.items()}

    def tables(self) -> "list[Table]":
        from backtest.valuation.display import tables

        return tables(self)

    def _repr_html_(self) -> str:
        above = "".join(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in self.warnings)
        return above + "".join(table._repr_html_() for table in self.tables())

    def __repr__(self) -> str:
        from rich.console import Console

        console = Console(color_system=None, force_jupyter=False)
        with console.capture() as text:
            for table in self.tables():
                console.print(table, "")
        return "\n".join([text.get().rstrip(), *(f"Warning: {warning}" for warning in self.warnings)])


def value(
    study: StudySource,
    overrides: Overrides = (),
    *,
    time: float = 0.0,
    index: float | None = None,
    variance: float | None = None,
    rate: float | None = None,
    chain_rule: bool = False,
    paths: int | None = None,
    fair_fee: bool = False,
    fair_withdrawal_rate: bool = False,
) -> Valuation:
    """Values a study's policies without lapses, under static lapse and under dynamic lapse.

    `time` (years), `index`, `variance` and `rate` default to the opening of a run. The three switches
    each add some seconds; `paths` is for the chain rule.
    """
    loaded = load_study(study, overrides)
    cohorts = place(loaded, time, index, variance, rate)
    if paths is not None and not chain_rule:
        raise InputError("A number of paths is for the chain rule alone. Ask for that too, or leave it out.")
    chain = _chain_rule(cohorts, loaded, paths) if chain_rule else None
    settled, at = settle(cohorts, loaded.lapse), cohorts[0].position
    # Values alone never need the finest step that a higher Greek may have led to.
    step = max(settled.cohorts[0].resolution.moneyness_step, loaded.resolution.moneyness_step)
    plain = [placed.with_step(step) for placed in cohorts]
    fair_rate = _fair(plain, loaded.lapse, "withdrawal_rate") if fair_withdrawal_rate else None
    fee = _fair(plain, loaded.lapse, "rider_fee") if fair_fee else None
    income = _income(plain, loaded.lapse)
    figures = {basis: _figures(settled, basis, income[basis]) for basis in BASES}
    ratios = {
        basis: hedge_ratios(
            loaded.hedge,
            cohorts[0].model,
            at.index,
            *(settled.figures[basis, name] for name in ("value", "delta", "vega", "rho")),
        )
        for basis in BASES
    }
    found = Valuation(
        at.time,
        at.index,
        at.variance,
        at.rate,
        figures["no_lapse"],
        figures["static"],
        figures["dynamic"],
        gimmel=settled.figures[GIMMEL],
        gimmel_slope=_gimmel_slope(settled, loaded.lapse),
        hedge_ratios=ratios,
        chain_rule=chain,
        fair_fee=fee,
        fair_withdrawal_rate=fair_rate,
        book=_book(loaded) if loaded.book and (time, index, variance, rate) == (0, None, None, None) else {},
    )
    return replace(
        found, notes=dict(notes(loaded, settled, found)), warnings=tuple(warnings(loaded, settled, found))
    )


def _figures(settled: Settled, basis: Basis, income: dict[Part, float]) -> Figures:
    greeks = {name: figure for (own, name), figure in settled.figures.items() if own == basis}
    greeks.pop("gimmel", None)
    liability = greeks.pop("value")
    benefits = liability + sum(income.values())
    figures: Figures = dict([("value", liability), ("benefits", benefits), *income.items(), *greeks.items()])
    figures |= {name: None for name in greeks if not is_main(name) and (basis, name) in settled.doubtful}
    is_zero = abs(liability) < 1e-4 * total_base(settled.cohorts)
    figures["lambda"] = None if is_zero else greeks["delta"] * settled.cohorts[0].position.index / liability
    return figures


def _income(cohorts: Sequence[Placed], lapse: Lapse) -> dict[Basis, dict[Part, float]]:
    """Present values of the fees and of the surrender charges."""
    models = {lapse.on(basis) for basis in BASES}
    tasks = [
        (placed, model, part)
        for placed in cohorts
        for model in models
        for part in _INCOME
        if _earns(placed, model, part)
    ]
    found = {model: dict.fromkeys(_INCOME, 0.0) for model in models}
    for (_, model, part), cost in zip(tasks, in_threads(lambda t: t[0].value(*t[1:]), tasks), strict=True):
        found[model][part] -= cost
    return {basis: found[lapse.on(basis)] for basis in BASES}


def _earns(placed: Placed, lapse: Lapse, part: Part) -> bool:
    contract = placed.cohort.contract
    if part == "fees":
        return contract.rider_fee > 0
    return contract.charge_years > contract.years_in_force + placed.position.time and lapse != NO_LAPSE


def _gimmel_slope(settled: Settled, lapse: Lapse) -> float:
    if lapse.on("dynamic") == lapse.on("static"):
        return 0.0
    slight = lapse.model_copy(update={"rationality": _SLIGHT * lapse.rationality})
    gammas = in_threads(lambda c: read(c.grid, c.spectrum(c.grid, slight), c.position, 2), settled.cohorts)
    return (sum(gammas) - settled.figures["static", "gamma"]) / _SLIGHT


def _fair(cohorts: Sequence[Placed], lapse: Lapse, term: "Term") -> ByBasis:
    from backtest.valuation.fair import fair_terms

    return fair_terms(cohorts, lapse, term)


def _chain_rule(cohorts: Sequence[Placed], study: Study, paths: int | None) -> "ChainRule":
    from backtest.valuation.monte_carlo.chain_rule import chain_rule

    return chain_rule(cohorts, study.lapse.on("dynamic"), paths, study.simulation.seed)


def _book(study: Study) -> "dict[str, pl.DataFrame]":
    from backtest.book.tables import book_tables

    return book_tables(study)


def _plain(entry: Any) -> Any:
    if hasattr(entry, "_asdict"):
        return entry._asdict()
    if isinstance(entry, dict):
        return {key: _plain(inner) for key, inner in entry.items()}
    return [_plain(inner) for inner in entry] if isinstance(entry, list | tuple) else entry
