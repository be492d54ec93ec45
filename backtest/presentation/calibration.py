"""A calibration as a study section, as plain data, as a table and as a page."""

import json
import textwrap
from dataclasses import asdict
from typing import Any

from market_data.calibration.estimates import Calibration, Parameter
from results.display.tables import Cell, Measured, Table, printable


def study_section(calibration: Calibration) -> str:
    """TOML, with the errors, notes and warnings as comments."""
    opening = f"{calibration.title}, by gimmel calibrate. +/- is one standard error."
    sentences = [opening, *calibration.notes, *(f"Warning: {warning}" for warning in calibration.warnings)]
    comments = (
        textwrap.fill(printable(text), 100, initial_indent="# ", subsequent_indent="# ") for text in sentences
    )
    tables = (
        "\n".join([f"[{name}]", *(_line(key, estimate) for key, estimate in keys.items())])
        for name, keys in calibration.sections.items()
    )
    lists = (
        "\n".join([f"[{name}]", *(f"{key} = {values}" for key, values in keys.items())])
        for name, keys in calibration.term_structures.items()
    )
    return "\n\n".join(["\n#\n".join(comments), *tables, *lists]) + "\n"


def as_data(calibration: Calibration) -> dict[str, Any]:
    estimates = {key: asdict(estimate) for key, estimate in calibration.estimates.items()}
    lists = {"term_structures": calibration.term_structures} if calibration.term_structures else {}
    return {"estimates": estimates, **lists, "notes": calibration.notes, "warnings": calibration.warnings}


def estimates_table(calibration: Calibration) -> Table:
    rows: list[list[Cell]] = [
        [
            key,
            str(fitted.written).strip("[]")
            if isinstance(fitted.value, str | list)
            else Measured(fitted.value, fitted.error),
            fitted.remark,
        ]
        for key, fitted in calibration.estimates.items()
    ]
    for name, keys in calibration.term_structures.items():
        rows += [[name, f"{vol:g}", f"to {years:g} years"] for years, vol in zip(*keys.values(), strict=True)]
    note = "± is one standard error. A value without one was observed or held, not fitted."
    return Table(calibration.title, ["Study key", "Value", "Remark"], rows, note)


def page(calibration: Calibration) -> str:
    from backtest.presentation.calibration_plots import fit_plot
    from results.report.page import Block, Chart, Points, Section, render_page

    warnings: list[Block] = [Points(calibration.warnings, "warning")] * bool(calibration.warnings)
    sections = [
        Section("Parameters", [estimates_table(calibration), *warnings]),
        Section("The fit", [Chart(fit_plot(panel)) for panel in calibration.panels]),
        Section("Data and assumptions", [Points(calibration.notes)]),
    ]
    return render_page("Calibration", sections, calibration.title)


def _line(key: str, estimate: Parameter) -> str:
    error = "" if estimate.error is None else f"+/- {estimate.error:.2g}"
    setting = f"{key} = {json.dumps(estimate.written)}"
    comment = "; ".join(filter(None, (error, estimate.remark)))
    return f"{setting:26} # {comment}" if comment else setting
