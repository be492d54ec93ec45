"""A valuation as sentences, as tables and as a page."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from backtest.liability.lapse import BASES
from backtest.study.schema import Study
from backtest.valuation.result import ValuationResult
from results.display.book import book_displays
from results.display.money import Money
from results.display.tables import Cell, Column, Measured, Table
from results.wording import years

if TYPE_CHECKING:
    from backtest.valuation.chain_rule import ChainRule

HEADINGS = ("No lapse", "Static lapse", "Dynamic lapse")

PARTS = {
    "benefits": "Value of benefits",
    "fees": "Value of fees",
    "surrender_charges": "Value of charges",
}
GREEKS = {
    "delta": ("Delta", "dL/dS"),
    "gamma": ("Gamma", "d2L/dS2"),
    "speed": ("Speed", "d3L/dS3"),
    "lambda": ("Lambda", "(S/L) dL/dS"),
    "parallel_vega": ("Parallel vega", "dL/dq"),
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


def tables(valuation: ValuationResult, all_greeks: bool) -> list[Table]:
    return [main_table(valuation), *further_tables(valuation, all_greeks)]


def further_tables(valuation: ValuationResult, all_greeks: bool) -> list[Table]:
    chain = valuation.chain_rule
    return [
        *(
            [_greeks_table(valuation), _gimmel_table(valuation), _hedge_table(valuation)]
            if all_greeks
            else []
        ),
        *_gaap_table(valuation),
        *_fair_table(valuation),
        *([_chain_table(valuation, chain), _dates_table(chain)] if chain else []),
        *book_displays(valuation.book.get),
    ]


def _on_bases(valuation: ValuationResult, name: str) -> list[Cell]:
    return [getattr(valuation, basis)[name] for basis in BASES]


def answer(valuation: ValuationResult) -> list[str]:
    money, dynamic = Money(**vars(valuation.reporting)), valuation.dynamic
    added = dynamic["value"] - valuation.static["value"]
    moves = {
        "the index falls 1%": dynamic["dollar_delta"] and -dynamic["dollar_delta"] / 100,
        "yields fall one basis point": dynamic["dv01"],
        "implied volatility rises one point at every maturity": dynamic["parallel_vega_per_point"],
    }
    # A Greek that the grid does not settle is None, and a note says so.
    owed = [
        f"{money(abs(move))} {'more' if move >= 0 else 'less'} if {event}"
        for event, move in moves.items()
        if move is not None
    ]
    if len(owed) > 1:
        owed[-1] = f"and {owed[-1]}"
    return [
        f"The guarantee is {'a liability' if dynamic['value'] >= 0 else 'an asset'} of "
        f"{money.with_basis_points(abs(dynamic['value']))}: benefits of {money(dynamic['benefits'])} against "
        f"fees and charges of {money(dynamic['fees'] + dynamic['surrender_charges'])}, as present values.",
        *[f"The insurer owes {', '.join(owed)}."] * bool(owed),
        f"Lapses that respond to the market {'add' if added >= 0 else 'take off'} {money(abs(added))}, "
        "against lapses that do not.",
    ]


def main_table(valuation: ValuationResult) -> Table:
    """The value, dollar delta, DV01, vega and Gimmel, and then what the value and the risks are made of."""
    money = Money(**vars(valuation.reporting))

    def by_tenor(name: str, label: str, tenors: tuple[float, ...]) -> dict[str, list[Any]]:
        columns = [getattr(valuation, basis)[name] for basis in BASES]
        return {
            f"{label} {years(tenor)}": cells
            for tenor, *cells in zip(tenors, *columns, strict=True)
            if any(cells)
        }

    main = {
        "value": "Value",
        "dollar_delta": "Dollar delta",
        "dv01": "DV01",
        "parallel_vega_per_point": "Parallel vega",
    }
    rows: dict[str, list[Any]] = {label: _on_bases(valuation, name) for name, label in main.items()}
    rows["Gimmel"] = ["", "", valuation.gimmel * valuation.index**2]
    rows |= {label: _on_bases(valuation, name) for name, label in PARTS.items()}
    by_index = [getattr(valuation, basis)["dollar_delta_by_index"] for basis in BASES]
    indices = by_index[0] if len(by_index[0]) > 1 else ()
    rows |= {f"Dollar delta in {name}": [basis[name] for basis in by_index] for name in indices}
    rows |= by_tenor("key_rate_dv01", "DV01 at", valuation.key_rates)
    rows |= by_tenor("vega_by_maturity_per_point", "Vega at", valuation.vega_tenors)
    rows |= by_tenor("partial_vega_per_point", "Vega quoted for", valuation.volatility_tenors)
    rows["Spot vega"] = _on_bases(valuation, "vega_per_point")
    note = (
        "For all policies; a positive value is owed by the insurer. Dollar delta is delta times the index. "
        "DV01 is the rise in the liability when zero rates fall one basis point, and parallel vega its rise "
        "when implied volatility rises one point at every maturity. Spot vega moves only today's volatility, "
        "which soon reverts. Gimmel is the gamma that dynamic lapse adds, times the index squared. The last "
        "column is dynamic lapse in basis points of account value."
    )
    if indices:
        note += " In dollar delta the other indices follow by their betas; in that by index, they are held."
    # Quoted volatilities scale v, so its root is then no volatility of the index.
    variance = (
        f"variance v {valuation.variance:.4g}"
        if valuation.volatility_tenors
        else f"volatility {valuation.variance**0.5:.1%}"
    )
    return Table(
        f"The liability at year {valuation.time:g}: index {valuation.index:,.6g}, {variance}, short rate "
        f"{valuation.rate:.2%}",
        [
            "Figure",
            *(Column(heading, money.level) for heading in HEADINGS),
            Column("In bp", ",.1f"),
        ],
        [[label, *cells, money.basis_points(cells[-1])] for label, cells in rows.items()],
        " ".join([note, *_notes(valuation, "market", "opening_period")]),
        strong=range(len(main) + 1),
    )


def _greeks_table(valuation: ValuationResult) -> Table:
    units = (
        "L is the value, S the index in points, v the variance, vol its square root, r the short rate "
        "(1 is 100%), z all zero rates together, q all implied volatilities together and t years. "
        "Under dynamic lapse these are the augmented Greeks."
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
    rows = [[label, *(getattr(ratio, name, None) for ratio in ratios)] for name, label in HOLDINGS.items()]
    note = "They match the value, delta, vega and rho with the study's put and bond. Negative is short."
    note = " ".join([note, *_notes(valuation, "hedge_ratios")])
    return Table("Hedge ratios", ["Holding", *HEADINGS], rows, note)


def _gaap_table(valuation: ValuationResult) -> Iterator[Table]:
    if (found := valuation.gaap) is None:
        return
    money = Money(**vars(valuation.reporting))
    rows = {
        "Value": found.value,
        "Value of benefits": found.benefits,
        "Value of attributed fees": found.attributed_fees,
        "Dollar delta": found.dollar_delta,
    }
    if found.own_credit != found.own_credit_at_issue:
        rows[f"Value at the own credit of issue, {found.own_credit_at_issue:.2%}"] = (
            found.value_at_issue_credit
        )
    yield Table(
        f"The market risk benefit at an own credit of {found.own_credit:.2%}",
        ["Figure", Column("Amount", money.level), Column("In bp", ",.1f")],
        [[label, amount, money.basis_points(amount)] for label, amount in rows.items()],
        "Benefits less attributed fees, on dynamic lapse, in the style of ASU 2018-12. The attributed fee "
        f"is {found.attributed_fee:.4f} times the rider fee.",
        strong=[0],
    )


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


def valuation_page(study: Study, valuation: ValuationResult, name: str) -> str:
    from backtest.presentation import pictures  # Matplotlib is slow to import
    from results.report.page import Block, Chart, Points, Section, render_page

    first: list[Block] = [
        Points(answer(valuation), "answer"),
        main_table(valuation),
        Chart(
            pictures.delta_hedged(study),
            "At the start. A convex liability loses on a move either way, and Gimmel is the gap "
            "between static and dynamic lapse.",
        ),
        Chart(
            pictures.lapse_curve(study),
            "Left of 1 the guarantee is in the money."
            + " This is the book's largest cohort." * bool(study.book),
        ),
    ]
    first += [Points(valuation.warnings, "warning")] * bool(valuation.warnings)
    further: list[Block] = [*further_tables(valuation, all_greeks=True)]
    if study.lapse.on("dynamic") != study.lapse.on("static"):
        caption = "Where Gimmel is positive, dynamic lapse makes the liability more convex."
        further.append(Chart(pictures.gimmel_map(study), caption))
    return render_page("Valuation", [Section("The answer", first), Section("All figures", further)], name)
