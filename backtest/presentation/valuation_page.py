"""A valuation and its pictures as one HTML page."""

from backtest.presentation import pictures
from backtest.presentation.valuation_tables import tables
from backtest.study.schema import Study
from backtest.valuation.result import ValuationResult
from results.report.page import Block, Chart, Points, Section, render_page


def valuation_page(study: Study, valuation: ValuationResult, name: str) -> str:
    charts: list[Block] = [
        "The pictures are of the study as it opens, whatever time and market the tables are for.",
        Chart(
            pictures.delta_hedged(study),
            "A convex liability loses on a move either way. Gimmel opens the gap between static and dynamic "
            "lapse; a hedge on the static delta tilts the curve too.",
        ),
        Chart(
            pictures.lapse_curve(study),
            "Left of 1 the guarantee is in the money."
            + (" This is the book's largest cohort." if study.book else ""),
        ),
    ]
    if study.lapse.on("dynamic") != study.lapse.on("static"):
        caption = "Where Gimmel is positive, dynamic lapse makes the liability more convex."
        charts.append(Chart(pictures.gimmel_map(study), caption))
    sections = [
        Section("Warnings", [Points(valuation.warnings, "warning")] if valuation.warnings else []),
        Section("Value and Greeks", tables(valuation)),
        Section("Pictures", charts),
    ]
    return render_page("Valuation", sections, name)
