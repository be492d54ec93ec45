"""The report of a run, section by section."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from results import plots
from results.analysis.samples import chosen_strategy, monthly_paths
from results.display.answer import answer, run_warnings
from results.display.book import book_displays
from results.display.effectiveness import run_quarter_table, run_tables
from results.display.gaap import gaap_tables, quarterly_tables, volatility_table
from results.display.money import Money
from results.display.statutory import schedule_table, statutory_warnings, summary_tables
from results.display.summary import (
    attribution_table,
    basis_point_tables,
    liquidity_tables,
    sources_table,
    strategy_table,
)
from results.display.tables import Cell, Column, Table, error_note, measured
from results.effectiveness.sample import run_rules
from results.plots.distributions import FAN_PATHS
from results.plots.gaap import results_to_date
from results.report.page import (
    Beside,
    Block,
    Chart,
    Points,
    Section,
    first_warnings,
    further_warnings,
    render_page,
)
from results.report.provenance import (
    assumptions_section,
    describe,
    market_data_section,
    period,
    provenance_section,
)
from results.report.stress import stress_sections
from results.storage.folder import Location
from results.storage.run import StoredRun, open_run
from results.storage.shapes import ByKey
from results.storage.store import GAAP, REPORT, STATUTORY
from results.wording import years

GREEKS = {
    "value": "Value",
    "delta": "Delta, per index point",
    "gamma": "Gamma, per index point squared",
    "vega": "Vega, per unit of variance",
    "rho": "Rho, per unit of the short rate",
}

MOST_SCATTERS = 6
SAMPLE_YEARS = 2
"""Of a roll-forward that is only one of many."""


def write_report(run: StoredRun | Location, *, stress: Location | None = None) -> None:
    """Builds report.html in the run's folder, from its files alone.

    Args:
        run: A run, or its folder or URL.
        stress: A folder that `gimmel stress` wrote; by default `stress/` in the run's folder, if it is there.

    Example:
        >>> import results
        >>> results.write_report("run")
    """
    run = open_run(run)
    dates = f" · {period(run)}" if run.summary["source"] == "history" else ""
    run.write(
        REPORT, render_page("Hedging backtest", report_sections(run, stress), describe(run.manifest) + dates)
    )


def report_sections(run: StoredRun, stress: Location | None = None) -> list[Section]:
    """The answer on one page; then, as appendices, the evidence and what it rests on."""
    warnings = run_warnings(run)
    if run.manifest["paths"] == 1:
        evidence = [_history(run), _attribution(run)]
    else:
        evidence = [_distributions(run), _fans(run), _attribution(run), _worst_path(run)]
    return [
        _answer(run, warnings),
        further_warnings(warnings),
        Section("Liquidity", [*liquidity_tables(run.summary)]),
        market_data_section(run),
        *evidence,
        liability_section(run),
        Section("The book of policies", book_displays(run.table)),
        effectiveness_section(run),
        *stress_sections(run, stress),
        gaap_section(run),
        statutory_section(run),
        assumptions_section(run.manifest),
        provenance_section(run),
        Section(
            "Attribution of the other strategies",
            [attribution_table(run.summary, name) for name in _others(run)],
        ),
    ]


def _others(run: StoredRun) -> list[str]:
    return [name for name in run.strategies if name != chosen_strategy(run)]


def _answer(run: StoredRun, warnings: list[str]) -> Section:
    summary, money = run.summary, Money.of(run.manifest)
    terms = (
        "P&L is the change in the insurer's assets less the guarantee's liability, for all policies together."
    )
    if summary["paths"] > 1:
        picture = Chart(plots.ranges(run), "From dark to pale: the middle 50%, 90% and 98% of paths.")
        terms += (
            f" {money.var} (value at risk) is the loss that {100 * (1 - money.var_level):.3g}% of paths "
            f"exceed. {money.cte} (conditional tail expectation) is the mean loss on the worst "
            f"{100 * (1 - money.cte_level):.3g}%. Standard errors leave out any error in the model."
        )
    else:
        picture = Chart(plots.path_pnl(run))
    table = strategy_table(summary)
    blocks: list[Block] = [
        Points(answer(summary), "answer"),
        replace(table, note=f"{terms} {table.note}"),
        *basis_point_tables(summary),
        Beside(picture, sources_table(summary)),
        first_warnings(warnings, "The run"),
    ]
    return Section("The answer", blocks)


def _distributions(run: StoredRun) -> Section:
    rolling = run.summary["source"] == "rolling" and monthly_paths(run)
    overlap = "Neighbouring windows share most of their history, so one crisis appears in many of them."
    return Section(
        "P&L distributions",
        [
            *([Chart(plots.windows(run), overlap)] if rolling else []),
            Chart(plots.loss_tails(run), "Both scales are logarithmic. Further left is safer."),
            "Below, each strategy has a scale of its own, so compare their shapes and not their widths.",
            *(Chart(plots.distribution(run, name)) for name in run.strategies),
        ],
    )


def _fans(run: StoredRun) -> Section:
    paths = min(monthly_paths(run), FAN_PATHS)
    blocks: list[Block] = ["The run has monthly results for too few paths. Raise simulation.monthly_paths."]
    if paths > 1:
        blocks = [
            f"The present value of P&L to date, over {paths:,} paths: the median, and the middle "
            "50%, 90% and 98%. Each strategy has a scale of its own.",
            *(Chart(plots.fan(run, name)) for name in run.strategies),
        ]
    return Section("P&L over time", blocks)


def _attribution(run: StoredRun) -> Section:
    blocks: list[Block] = [
        "Each market line is the hedge's exposure less the liability's, times the unexpected move. Gimmel "
        "is the part of gamma that dynamic lapse adds. Lapse basis risk comes from lapses that have nothing "
        "to do with markets: shocks, mass lapses and chance. Unexplained is what the lines miss. In the "
        "charts, each strategy has a scale of its own.",
        *_parts_explained(run),
        _gimmel_and_lapse_basis(run),
        Chart(
            plots.attribution(run, "variance"),
            "Shares add up to 100%. A negative share belongs to a line that offsets the others.",
        ),
        Chart(plots.attribution(run, "mean"), "The lines add up to the strategy's P&L."),
    ]
    if run.summary["liability"]["cte"] is not None:
        caption = (
            "Each line's average loss on the strategy's worst paths. They add up to its "
            f"{Money.of(run.manifest).cte}."
        )
        blocks.append(Chart(plots.attribution(run, "tail"), caption))
    return Section("Attribution", [*blocks, attribution_table(run.summary, chosen_strategy(run))])


def _parts_explained(run: StoredRun) -> Iterator[str]:
    if "dollar_delta_by_index" in run.manifest["opening"]:
        yield (
            "Delta is the main index's move, with the other indices following by their betas. Delta in "
            "another index is what that index did beyond its beta and its bonds: a future on it removes the "
            "line. Fund basis is what the funds' managers did beyond the indices, and no future removes it."
        )
    if "carry" in run.summary["strategies"][run.strategies[0]].get("parts", {}):
        yield (
            "Carry and roll-down is what the net exposure to rates would have earned above cash if the yield "
            "for each maturity had stayed as it was."
        )


def _gimmel_and_lapse_basis(run: StoredRun) -> Table:
    """Gimmel and lapse basis risk under every strategy."""
    one_path = run.manifest["paths"] == 1
    size, label, share = (
        ("mean", "P&L", "step_variance_share") if one_path else ("std", "std dev", "variance_share")
    )
    rows, parts = [], []
    for name, entry in run.summary["strategies"].items():
        pair = [entry["lines"]["gimmel"], entry["lapse_basis"]]
        cells = [measured(part, key) for part in pair for key in (size, share)]
        rows.append([name, measured(entry, "gimmel_gross"), *cells])
        parts += pair
    money = Money.of(run.manifest).level
    columns: list[Column | str] = ["Strategy", Column("Gimmel, gross P&L", money)]
    for risk in ("Gimmel", "Lapse basis"):
        columns += [Column(f"{risk}, {label}", money), Column(f"{risk}, share of variance", ".1%")]
    note = (
        "Present values. Gross Gimmel is a memo item: the result of dynamic lapse's convexity, a cost if "
        "negative, before the part that the booked liability already provides for. "
    )
    return Table(
        "Gimmel and lapse basis risk",
        columns,
        rows,
        note + ("" if one_path else error_note(parts, (size, share))),
    )


def _worst_path(run: StoredRun) -> Section:
    best = chosen_strategy(run)
    path = run.manifest["worst_paths"][best]
    pnl = -run.summary["strategies"][best]["worst_loss"]
    window = f" ({period(run)})" if run.summary["source"] == "rolling" else ""
    return Section(
        "The worst path",
        [
            f"“{best}” did worst on path {path}{window}, with a P&L of {Money.of(run.manifest)(pnl)}. "
            "These charts show the present value of P&L.",
            Chart(plots.path_market(run)),
            Chart(plots.path_policies(run)),
            Chart(plots.path_holdings(run)),
            Chart(plots.path_offset(run)),
            Chart(plots.path_lines(run)),
            Chart(plots.path_pnl(run)),
        ],
    )


def _history(run: StoredRun) -> Section:
    return Section(
        "The path",
        [
            "These charts show the present value of P&L. Each attribution chart has its own scale.",
            Chart(plots.path_market(run)),
            Chart(plots.path_policies(run)),
            Chart(plots.path_offset(run)),
            *(Chart(plots.path_lines(run, name)) for name in run.strategies),
            Chart(plots.path_holdings(run)),
        ],
    )


def liability_section(run: StoredRun) -> Section:
    """What dynamic lapse does to the liability."""
    blocks: list[Block] = [_opening_table(run), *_risk_table(run)]
    gimmel = run.table("gimmel_map")
    if gimmel is not None and (gimmel["gimmel"] != 0).any():
        blocks += [
            "Where Gimmel is positive, dynamic lapse makes the liability more convex, and a delta hedge "
            "loses more on a large move. The guarantee is in the money below a moneyness of 1. The charts "
            "hold the policies in force, the variance and the rate at their opening values.",
            Chart(plots.gimmel_map(run)),
            Chart(plots.gimmel_profile(run)),
        ]
    return Section("The liability and Gimmel", blocks)


def _opening_table(run: StoredRun) -> Table:
    opening = run.manifest["opening"]
    static: ByKey = opening["static"]
    dynamic: ByKey = opening["dynamic"]
    rows = [[label, static[key], dynamic[key], dynamic[key] - static[key]] for key, label in GREEKS.items()]
    if run.summary.get("observed_curve"):
        rows[-1][0] = "Rho, per unit of a parallel shift"
    money = Money.of(run.manifest).level
    return Table(
        "The opening liability" + ", in the first window" * (run.summary["source"] == "rolling"),
        ["Figure", *(Column(heading, money) for heading in ("Static lapse", "Dynamic lapse", "Difference"))],
        rows,
        "Benefits less fees: positive is owed by the insurer. It is booked on dynamic lapse. "
        "Gimmel is the difference in gamma.",
        strong=[list(GREEKS).index("gamma")],
    )


def _risk_table(run: StoredRun) -> list[Table]:
    opening = run.manifest["opening"]
    found, vega = opening.get("term_structures"), opening.get("parallel_vega")
    if not (found or vega):
        return []
    rows: list[Sequence[Cell]] = [
        ["Dollar delta", opening["dynamic"]["delta"] * run.manifest["study"]["market"]["spot"]],
        *(
            (f"Dollar delta in {name}", size)
            for name, size in opening.get("dollar_delta_by_index", {}).items()
        ),
    ]
    if vega:
        rows.append(["Parallel vega", vega["liability"] / 100])
        hedged = {name: size for name, size in vega["hedges"].items() if size}
        rows += [
            (f"Parallel vega left open by “{name}”", (vega["liability"] - size) / 100)
            for name, size in hedged.items()
        ]
    if found:
        vegas = zip(found["volatility_tenors"], found["partial_vega"], strict=True)
        rows += [(f"Vega quoted for {years(tenor)}", size / 100) for tenor, size in vegas]
        rows.append(["DV01", -found["parallel_rho"] / 10_000])
        rates = zip(found["key_rates"], found["key_rate_rho"], strict=True)
        rows += [(f"DV01 at {years(tenor)}", -rho / 10_000) for tenor, rho in rates]
    note = (
        "On dynamic lapse. Parallel vega is the rise in the liability when implied volatility rises by one "
        "point at every maturity."
    )
    note += " DV01 is its rise when zero rates fall by one basis point." * bool(found)
    if "dollar_delta_by_index" in opening:
        note += " In dollar delta the other indices follow by their betas; in that by index, they are held."
    columns: list[Column | str] = ["Measure", Column("Amount", Money.of(run.manifest).level)]
    return [Table("Opening market risk", columns, rows, note)]


def effectiveness_section(run: StoredRun) -> Section:
    """Pass rates, coverage ratios, each hedge against the band, and one path by quarter."""
    found = run.summary["effectiveness"]
    if "reason" in found:
        return Section("Hedge effectiveness", [found["reason"]])
    first, *others = run_tables(found)
    blocks: list[Block] = [first]
    if found["paths"] > 1:
        blocks += [Chart(plots.pass_rates(run, item)) for item in ("whole", found["rules"]["risk"])]
    hedges = [
        name
        for name, tests in found["strategies"].items()
        if tests["prospective"]["whole"]["variance_reduction"]
    ]
    caption = "Points in the grey band pass the offset test. The line is fitted to all recorded paths."
    blocks += [Chart(plots.offset_scatter(run, name), caption) for name in hedges[:MOST_SCATTERS]]
    # Of many paths, one is only an example, so it is shown for the best strategy alone.
    shown = hedges if found["paths"] == 1 and hedges else [chosen_strategy(run)]
    quarters = run_quarter_table(run, run_rules(run), 0, shown)
    return Section("Hedge effectiveness", [*blocks, *others, quarters, Points(found["notes"])])


def gaap_section(run: StoredRun) -> Section:
    """The market risk benefit and the earnings. Of many paths, the first is shown for one strategy."""
    if (found := run.summary.get("gaap")) is None:
        return Section("GAAP earnings", [])
    money, first = Money.of(run.manifest), run.scan(GAAP).filter(path=0).collect()
    names = run.strategies if run.manifest["paths"] == 1 else [chosen_strategy(run)]
    shown = [first.filter(strategy=name) for name in names]
    by_year = quarterly_tables(shown, money)
    blocks: list[Block] = [
        "The guarantee is carried at the value of its benefits less its attributed fees, discounted with the "
        "insurer's own credit. That moves otherwise than the economic liability and the statutory reserve, "
        "so a hedge of one leaves the others open.",
        volatility_table(found, money),
        *gaap_tables(found, money),
        *(Chart(results_to_date(run, rows)) for rows in shown),
        *(by_year if run.manifest["paths"] == 1 else by_year[:SAMPLE_YEARS]),
        "`gimmel export` gives every quarter of this path, for every strategy.",
    ]
    return Section("GAAP earnings", blocks)


def statutory_section(run: StoredRun) -> Section:
    """The reserve and, where the run has one, the deferral schedule. Without either it has no blocks."""
    found, money = run.summary["statutory"] or {}, Money.of(run.manifest)
    blocks: list[Block] = [*summary_tables(found, money)]
    if warnings := statutory_warnings(found):
        blocks.insert(0, Points(warnings, "warning"))
    if "deferral" in found:
        schedule, figures = run.scan(STATUTORY).collect(), found["deferral"]["strategies"]
        shown = max(figures, key=lambda name: figures[name]["average_balance"])
        path = schedule["path"][0]
        spread = ": the mean, and the middle 80% of paths" if found["deferral"]["paths"] > 1 else ""
        blocks += [
            Chart(plots.deferred_balance(run), f"Undiscounted{spread}."),
            Chart(
                plots.statutory_income(run, shown, path),
                "The strategy that defers most. Deferral moves income in time, so the lines end together.",
            ),
            schedule_table(schedule, shown, path, money),
        ]
    return Section("Statutory view", blocks)
