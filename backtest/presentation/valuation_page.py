"""A valuation and its pictures as one HTML page."""

from backtest.presentation import pictures
from backtest.presentation.valuation_tables import answer, further_tables, main_table
from backtest.study.schema import Study
from backtest.valuation.result import ValuationResult
from results.report.page import Block, Chart, Points, Section, render_page


def valuation_page(study: Study, valuation: ValuationResult, name: str) -> str:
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
