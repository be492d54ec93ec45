"""The report of a run, section by section."""

from dataclasses import replace

from results import plots
from results.analysis.samples import chosen, monthly_paths
from results.display.answer import answer, run_warnings
from results.display.book import book_displays
from results.display.money import Money
from results.display.summary import (
    attribution_table,
    basis_point_tables,
    liquidity_tables,
    sources_table,
    strategy_table,
)
from results.display.tables import Column, Table, error_note, measured
from results.plots.distributions import FAN_PATHS
from results.report.effectiveness import effectiveness_section
from results.report.liability import liability_section
from results.report.page import Beside, Block, Chart, Points, Section, render_page
from results.report.provenance import (
    assumptions_section,
    describe,
    market_data_section,
    period,
    provenance_section,
)
from results.report.statutory import statutory_section
from results.report.stress import stress_sections
from results.report.warnings import first_warnings, further_warnings
from results.storage.folder import Location
from results.storage.run import StoredRun, open_run
from results.storage.store import REPORT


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
        statutory_section(run),
        assumptions_section(run.manifest),
        provenance_section(run),
        Section(
            "Attribution of the other strategies",
            [attribution_table(run.summary, name) for name in _others(run)],
        ),
    ]


def _others(run: StoredRun) -> list[str]:
    return [name for name in run.strategies if name != chosen(run, None)]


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
        _called_out(run),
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
    return Section("Attribution", [*blocks, attribution_table(run.summary, chosen(run, None))])


def _called_out(run: StoredRun) -> Table:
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
    best = chosen(run, None)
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
