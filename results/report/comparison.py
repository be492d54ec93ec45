"""The page that sets two runs side by side."""

from matplotlib.figure import Figure

from results.display.money import Money
from results.display.summary import COMPARISON_SIGNS, change_tables, inputs_table, measures
from results.display.tables import MISSING, Table
from results.plots.style import amount_ticks, literal, new_figure, strategy_colours, styled
from results.report.page import Block, Chart, Points, Section, render_page
from results.report.provenance import describe
from results.storage.run import StoredRun
from results.storage.shapes import ByKey, StrategyFigures, figure
from results.summary.comparison import Change, Comparison
from results.wording import some_of

NAMED_INPUTS = 4
VERDICTS = {True: ", beyond sampling error", False: ", within sampling error", None: ""}


def comparison_page(first: StoredRun, second: StoredRun, comparison: Comparison) -> str:
    """`comparison` is `compare(first, second)`."""
    runs = {"A": first, "B": second}
    warnings = comparison["warnings"] + [
        f"Run {side}: {warning}" for side, run in runs.items() for warning in run.manifest["warnings"]
    ]
    which = [
        [side, run.location, describe(run.manifest), run.manifest["created"]] for side, run in runs.items()
    ]
    opening: list[Block] = [Points(_findings(comparison), "answer")]
    if warnings:
        opening.append(Points(warnings, "warning"))
    measures = [key for key in ("std", "cte", "volatility", "drawdown") if _changed(comparison, key)]
    sections = [
        Section("The answer", opening),
        Section(
            "The runs", [Table("Runs", ["Run", "Folder", "What", "Run on"], which), inputs_table(comparison)]
        ),
        Section(
            "Strategies",
            [
                COMPARISON_SIGNS,
                *(Chart(risk_change(comparison, key)) for key in measures),
                *change_tables(comparison),
            ],
        ),
    ]
    return render_page("Two backtests compared", sections)


def _changed(comparison: Comparison, key: str) -> bool:
    changes = (entry["change"] for entry in comparison["strategies"].values())
    return any(change and change.get(key) is not None for change in changes)


def _findings(comparison: Comparison) -> list[str]:
    keys = list(comparison["inputs"])
    inputs = (
        f"The runs differ in {some_of(keys, NAMED_INPUTS)}." if keys else "The runs have the same inputs."
    )
    return [inputs] + [
        _finding(name, entry["a"], entry["b"], entry["change"], Money(**comparison["reporting"]))
        for name, entry in comparison["strategies"].items()
        if entry["a"] and entry["b"] and entry["change"]
    ]


def _finding(name: str, a: StrategyFigures, b: StrategyFigures, change: Change, money: Money) -> str:
    clauses = []
    for key, label in (
        ("std", "standard deviation"),
        ("volatility", "annualised standard deviation"),
        ("mean", "mean P&L"),
    ):
        if change.get(key) is None:
            continue
        before, after = (money.at(side, key) for side in (a, b))
        if figure(change, key) == 0:
            clauses.append(f"its {label} stays at {before}")
        else:
            size = money.with_error(change, key) + VERDICTS[change["significant"][key]]
            clauses.append(f"its {label} goes from {before} to {after} (by {size})")
    return f"“{name}”: {'; '.join(clauses)}."


@styled
def risk_change(comparison: Comparison, measure: str = "std") -> Figure:
    """A bar for each run and strategy. `measure` is a figure of the summary, such as "std" or "cte"."""
    colours, money = strategy_colours(comparison["strategies"]), Money(**comparison["reporting"])
    figure, axes = new_figure(height=1.1 + 0.48 * len(colours))
    for row, (name, colour) in enumerate(colours.items()):
        entry = comparison["strategies"][name]
        for side, figures, shift, opacity in (("A", entry["a"], -0.2, 0.4), ("B", entry["b"], 0.2, 1.0)):
            shown: ByKey = figures or {}
            value = shown.get(measure)
            axes.barh(row + shift, value or 0, 0.38, color=colour, alpha=opacity)
            label = f"{side}: {literal(money.at(shown, measure)) if value is not None else MISSING}"
            end = (max(value or 0, 0), row + shift)
            axes.annotate(label, end, (3, 0), textcoords="offset points", va="center", size=8)
    axes.set_yticks(range(len(colours)), [literal(name) for name in colours])
    axes.set(
        title=(measures(money, True) | measures(money, False))[measure].heading,
        xlabel="Present value",
        xmargin=0.25,
    )
    axes.invert_yaxis()
    axes.xaxis.set_major_formatter(amount_ticks(money.currency))
    axes.locator_params(axis="x", nbins=5)
    axes.grid(False, axis="y")
    return figure
