"""A valuation as tables."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from backtest.liability.lapse import BASES
from backtest.valuation.result import ValuationResult
from results.display.book import book_displays
from results.display.tables import Cell, Column, Measured, Table
from results.wording import years

if TYPE_CHECKING:
    from backtest.valuation.monte_carlo.chain_rule import ChainRule

HEADINGS = ("No lapse", "Static lapse", "Dynamic lapse")

AMOUNTS = {
    "benefits": "Benefits",
    "fees": "less fees",
    "surrender_charges": "less surrender charges",
    "value": "Value",
}
GREEKS = {
    "delta": ("Delta", "dL/dS"),
    "gamma": ("Gamma", "d2L/dS2"),
    "speed": ("Speed", "d3L/dS3"),
    "lambda": ("Lambda", "(S/L) dL/dS"),
    "vega": ("Vega, in variance", "dL/dv"),
    "vanna": ("Vanna, in variance", "d2L/dS dv"),
    "vomma": ("Vomma, in variance", "d2L/dv2"),
    "vega_per_point": ("Vega per vol point", "dL/dvol / 100"),
    "vanna_volatility": ("Vanna, in volatility", "d2L/dS dvol"),
    "vomma_volatility": ("Vomma, in volatility", "d2L/dvol2"),
    "ultima": ("Ultima, in volatility", "d3L/dvol3"),
    "rho": ("Rho", "dL/dr"),
    "rho_per_bp": ("Rho per basis point", "dL/dr / 10,000"),
    "parallel_rho": ("Parallel rho", "dL/dz"),
    "rate_convexity": ("Rate convexity", "d2L/dr2"),
    "theta": ("Theta", "dL/dt"),
    "charm": ("Charm", "d2L/dS dt"),
    "color": ("Color", "d3L/dS2 dt"),
}
HOLDINGS = {"index": "Index, units", "puts": "Puts, units", "bonds": "Bonds, face amount", "cash": "Cash"}


def tables(valuation: ValuationResult) -> list[Table]:
    chain = valuation.chain_rule
    return [
        _value_table(valuation),
        _risk_table(valuation),
        _greeks_table(valuation),
        _gimmel_table(valuation),
        _hedge_table(valuation),
        *_fair_table(valuation),
        *([_chain_table(valuation, chain), _dates_table(chain)] if chain else []),
        *book_displays(valuation.book.get),
    ]


def _on_bases(valuation: ValuationResult, name: str) -> list[Cell]:
    return [getattr(valuation, basis)[name] for basis in BASES]


def _value_table(valuation: ValuationResult) -> Table:
    return Table(
        f"The liability at year {valuation.time:g}: index {valuation.index:,.6g}, "
        f"variance {valuation.variance:.4g}, {'rate factor r' if valuation.key_rates else 'short rate'} "
        f"{valuation.rate:.2%}",
        ["Present value", *HEADINGS],
        [[label, *_on_bases(valuation, name)] for name, label in AMOUNTS.items()],
        " ".join(
            [
                "For all policies. A positive value is owed by the insurer.",
                *_notes(valuation, "market", "opening_period"),
            ]
        ),
        strong=[len(AMOUNTS) - 1],
    )


def _risk_table(valuation: ValuationResult) -> Table:
    def by_tenor(name: str, label: str, tenors: tuple[float, ...]) -> list[list[Cell]]:
        columns = [getattr(valuation, basis)[name] for basis in BASES]
        return [[f"  {label} {years(tenor)}", *cells] for tenor, *cells in zip(tenors, *columns, strict=True)]

    rows: list[list[Cell]] = [
        ["Dollar delta", *_on_bases(valuation, "dollar_delta")],
        ["DV01", *_on_bases(valuation, "dv01")],
        *by_tenor("key_rate_dv01", "at", valuation.key_rates),
        ["Vega per point of today's volatility", *_on_bases(valuation, "vega_per_point")],
        *by_tenor("partial_vega_per_point", "per point quoted for", valuation.volatility_tenors),
    ]
    note = (
        "Dollar delta is delta times the index. DV01 is the rise in the liability when zero rates fall by "
        "one basis point. Vega is its rise when a volatility rises by one point."
    )
    return Table("Market risk", ["Measure", *HEADINGS], rows, note)


def _greeks_table(valuation: ValuationResult) -> Table:
    units = (
        "L is the value, S the index in points, v the variance, vol its root, r the short rate (1 is 100%), "
        "z all zero rates together and t years. Under dynamic lapse these are the augmented Greeks."
    )
    rows = [[*label, *_on_bases(valuation, name)] for name, label in GREEKS.items()]
    note = " ".join([units, *_notes(valuation, "greeks", "lambda")])
    return Table("Greeks", ["Greek", "Formula", *HEADINGS], rows, note)


def _gimmel_table(valuation: ValuationResult) -> Table:
    rows: list[list[Cell]] = [
        ["Gimmel: dynamic less static gamma", valuation.gimmel],
        ["Gamma's slope as dynamic lapse is switched on", valuation.gimmel_slope],
    ]
    return Table("Gimmel", ["Measure", "Per index point squared"], rows, strong=[0])


def _hedge_table(valuation: ValuationResult) -> Table:
    ratios = valuation.hedge_ratios.values()
    rows = [[label, *(getattr(own, name, None) for own in ratios)] for name, label in HOLDINGS.items()]
    note = "They match the value, delta, vega and rho with the study's put and bond. Negative is short."
    note = " ".join([note, *_notes(valuation, "hedge_ratios")])
    return Table("Hedge ratios", ["Holding", *HEADINGS], rows, note)


def _fair_table(valuation: ValuationResult) -> Iterator[Table]:
    asked = {"Rider fee": valuation.fair_fee, "Withdrawal rate": valuation.fair_withdrawal_rate}
    if rows := [[label, *levels.values()] for label, levels in asked.items() if levels]:
        note = "Each makes the value zero, with all other terms as in the study."
        note = " ".join([note, *_notes(valuation, "fair_fee", "fair_withdrawal_rate")])
        yield Table("Fair terms", ["A year", *(Column(heading, ".4%") for heading in HEADINGS)], rows, note)


def _chain_table(valuation: ValuationResult, chain: "ChainRule") -> Table:
    parts = {
        "direct": "Direct (lapses held)",
        "lapse_induced": "Lapse-induced",
        "total": "Direct + lapse-induced",
    }
    bases = {"dynamic": "Augmented (grid)", "static": "Static lapse", "no_lapse": "No lapse"}
    rows: list[list[Cell]] = []
    for part, label in parts.items():
        rows.append([label, *(Measured(*getattr(split, part)) for split in chain.greeks.values())])
    for basis, label in bases.items():
        rows.append([label, *(getattr(valuation, basis)[name] for name in chain.greeks)])
    note = (
        f"The first three rows are from {chain.paths:,} paths; ± is one standard error. The last two are for "
        "comparison: the direct part is neither of them."
    )
    return Table("The chain rule", ["Part", *map(str.title, chain.greeks)], rows, note, strong=[2, 3])


def _dates_table(chain: "ChainRule") -> Table:
    rows: list[list[Cell]] = [
        [date.time, Measured(*date.sensitivity), *(term.value for term in date.lapse_induced.values())]
        for date in chain.dates
    ]
    return Table(
        "The lapse-induced parts, date by date",
        [Column("Year", ".2f"), "dL/ds", *map(str.title, chain.greeks)],
        rows,
        "s is the share of survivors that lapses on the date: one point more adds dL/ds / 100 to the value. "
        "The other columns have sampling errors too, which the JSON gives.",
    )


def _notes(valuation: ValuationResult, *subjects: str) -> list[str]:
    return [valuation.notes[subject] for subject in subjects if subject in valuation.notes]
