"""The report's section on effectiveness."""

from results import plots
from results.analysis.samples import chosen
from results.display.effectiveness import run_tables
from results.display.quarters import run_quarter_table
from results.effectiveness.sample import run_rules
from results.report.page import Block, Chart, Points, Section
from results.storage.run import StoredRun

TITLE = "Hedge effectiveness"
MOST_SCATTERS = 6


def effectiveness_section(run: StoredRun) -> Section:
    """Pass rates, coverage ratios, each hedge against the band, and one path by quarter."""
    found = run.summary["effectiveness"]
    if "reason" in found:
        return Section(TITLE, [found["reason"]])
    first, *others = run_tables(found)
    blocks: list[Block] = [first]
    if found["paths"] > 1:
        blocks += [Chart(plots.pass_rates(run, item)) for item in ("whole", found["rules"]["risk"])]
    hedges = [
        name for name, own in found["strategies"].items() if own["prospective"]["whole"]["variance_reduction"]
    ]
    caption = "Points in the grey band pass the offset test. The line is fitted to all recorded paths."
    blocks += [Chart(plots.offset_scatter(run, name), caption) for name in hedges[:MOST_SCATTERS]]
    # Of many paths, one is only an example, so it is shown for the best strategy alone.
    shown = hedges if found["paths"] == 1 and hedges else [chosen(run, None)]
    quarters = run_quarter_table(run, run_rules(run), 0, shown)
    return Section(TITLE, [*blocks, *others, quarters, Points(found["notes"])])
