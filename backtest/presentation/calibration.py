"""A calibration as a study section, a fund map, plain data, tables and a page."""

import json
import os
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import Any

from market_data.base.errors import InputError
from market_data.calibration.estimates import Calibration, MappedFund, Parameter
from results.display.tables import Cell, Column, Measured, Table, printable


def output_files(calibration: Calibration, out: str) -> dict[str, bytes]:
    """What `--out NAME.toml` writes, by path."""
    name = out[: -len(".toml")]
    texts = {out: study_section(calibration), f"{name}.html": page(calibration)}
    if (fund_map := calibration.fund_map) is not None:
        import polars as pl

        target = None if "://" in out else Path(f"{name}.csv").resolve()
        if target in calibration.sources:
            raise InputError(
                f"--out {out} would write the map over the prices in {name}.csv. Choose another name."
            )
        files = [fund.file and _relative(fund.file, target) for fund in calibration.funds]
        texts[f"{name}.csv"] = fund_map.with_columns(file=pl.Series(files, dtype=pl.String)).write_csv()
    return {path: text.encode() for path, text in texts.items()}


def _relative(file: Path, fund_map: Path | None) -> str:
    """In full if the map is at a URL or on another drive."""
    if fund_map is None or fund_map.drive != file.drive:
        return file.as_posix()
    return Path(os.path.relpath(file, fund_map.parent)).as_posix()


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
    funds = {"funds": list(map(_fund_data, calibration.funds))} if calibration.funds else {}
    return {
        "estimates": estimates,
        **lists,
        **funds,
        "notes": calibration.notes,
        "warnings": calibration.warnings,
    }


def _fund_data(fund: MappedFund) -> dict[str, Any]:
    return asdict(fund) | {
        "first": str(fund.first),
        "last": str(fund.last),
        "file": fund.file and str(fund.file),
    }


def tables(calibration: Calibration) -> list[Table]:
    found = [_funds_table(calibration.funds)] if calibration.funds else []
    return [*found, estimates_table(calibration)] if calibration.estimates else found


def _funds_table(funds: list[MappedFund]) -> Table:
    shares = [Column(name, ".1%") for name in funds[0].weights]
    fit = [Column("Tracking error", ".2%"), Column("R-squared", ".3f")]
    rows: list[list[Cell]] = [
        [
            fund.name,
            *(Measured(each.value, each.error) for each in (*fund.weights.values(), fund.tracking_error)),
            fund.r_squared,
            fund.returns,
            str(fund.first),
            str(fund.last),
        ]
        for fund in funds
    ]
    note = "± is one standard error. That of a weight ignores its limits of 0 and 100%."
    return Table("The fund map", ["Fund", *shares, *fit, "Returns", "From", "To"], rows, note)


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
        Section("Parameters", [*tables(calibration), *warnings]),
        Section("The fit", [Chart(fit_plot(panel)) for panel in calibration.panels]),
        Section("Data and assumptions", [Points(calibration.notes)]),
    ]
    return render_page("Calibration", sections, calibration.title)


def _line(key: str, estimate: Parameter) -> str:
    error = "" if estimate.error is None else f"+/- {estimate.error:.2g}"
    setting = f"{key} = {json.dumps(estimate.written)}"
    comment = "; ".join(filter(None, (error, estimate.remark)))
    return f"{setting:26} # {comment}" if comment else setting
