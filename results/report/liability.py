"""The report's section on the liability: its opening Greeks, Gimmel, and a book's own tables."""

from collections.abc import Sequence

from results import plots
from results.display.money import Money
from results.display.tables import Cell, Column, Table
from results.report.page import Block, Chart, Section
from results.storage.run import StoredRun
from results.storage.shapes import ByKey
from results.wording import years

GREEKS = {
    "value": "Value",
    "delta": "Delta, per index point",
    "gamma": "Gamma, per index point squared",
    "vega": "Vega, per unit of variance",
    "rho": "Rho, per unit of the short rate",
}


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
    if (found := opening.get("term_structures")) is None:
        return []
    rates = zip(found["key_rates"], found["key_rate_rho"], strict=True)
    vegas = zip(found["volatility_tenors"], found["partial_vega"], strict=True)
    rows: list[Sequence[Cell]] = [
        ["Dollar delta", opening["dynamic"]["delta"] * run.manifest["study"]["market"]["spot"]],
        ["DV01", -found["parallel_rho"] / 10_000],
        *((f"DV01 at {years(tenor)}", -rho / 10_000) for tenor, rho in rates),
        *((f"Vega per point quoted for {years(tenor)}", vega / 100) for tenor, vega in vegas),
    ]
    note = (
        "On dynamic lapse. DV01 is the rise in the liability when zero rates fall by one basis point, and "
        "vega its rise when a variance-swap volatility rises by one point."
    )
    return [
        Table("Opening market risk", ["Measure", Column("Amount", Money.of(run.manifest).level)], rows, note)
    ]
