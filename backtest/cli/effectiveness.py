"""`gimmel effectiveness`: test a hedge on a file of changes, or on a stored run."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from backtest.cli.common import Json, Overwrite, print_json, show, warn
from market_data.base.errors import InputError

FILE, RUN = "For a file", "For a run"
Shown = tuple[Mapping[str, Any], list[Any], Any]
"""The result as plain data, as sentences and tables, and as the table by quarter."""


def _option(text: str, panel: str | None = None, metavar: str | None = None) -> Any:
    return typer.Option(help=text, rich_help_panel=panel, metavar=metavar, show_default=False)


def command(
    file: Annotated[str, typer.Argument(help="A CSV, Excel or Parquet file of changes, or a run's folder.")],
    hedge: Annotated[str | None, _option("The hedge's gain in each period.", FILE, "COLUMN")] = None,
    liability: Annotated[str | None, _option("The liability's change.", FILE, "COLUMN")] = None,
    liability_sign: Annotated[
        Literal["rise", "gain"] | None,
        _option("A positive change is a rise in the liability (the default), or the insurer's gain.", FILE),
    ] = None,
    modelled: Annotated[
        str | None, _option("Test against the modelled gain instead.", FILE, "COLUMN")
    ] = None,
    period: Annotated[str | None, _option("Dates or period numbers.", FILE, "COLUMN")] = None,
    sheet: Annotated[str | None, _option("The sheet of a workbook.", FILE, "NAME")] = None,
    allow_gaps: Annotated[
        bool, typer.Option("--allow-gaps", help="Accept missing periods.", rich_help_panel=FILE)
    ] = False,
    negligible: Annotated[
        float | None, _option("Too small to test; by default 5% of the median change.", FILE, "AMOUNT")
    ] = None,
    lags: Annotated[int | None, _option("Newey-West lags; by default from the length.", FILE)] = None,
    path: Annotated[int | None, _option("Also look back on this path; --out takes it too.", RUN)] = None,
    risk: Annotated[Literal["rho", "delta", "vega"] | None, _option("The designated risk.", RUN)] = None,
    band: Annotated[
        tuple[float, float] | None, _option("Offsets that pass; usually 0.8 1.25.", None, "LOW HIGH")
    ] = None,
    r_squared: Annotated[float | None, _option("Lowest R-squared that passes; usually 0.8.")] = None,
    cte_level: Annotated[
        float | None, _option("Of the CTE reduction; by default the run's, or 0.95.")
    ] = None,
    out: Annotated[str | None, _option("Write the table by quarter, as .csv or .xlsx.", None, "FILE")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Test hedge effectiveness: dollar offset, regression and risk reduction."""
    changed = _changed_rules(band, r_squared, risk)
    if cte_level is not None and not 0.5 <= cte_level <= 0.9999:
        raise InputError(f"--cte-level {cte_level:g} is not from 0.5 to 0.9999. Write CTE99 as 0.99.")
    if out is not None and not out.lower().endswith((".csv", ".xlsx")):
        raise InputError(f"--out {out} is neither CSV nor Excel. End its name in .csv or .xlsx.")
    if out is not None and Path(out).resolve() == Path(file).resolve():
        raise InputError(f"--out {out} is the file being tested. Choose another name.")
    if Path(file).is_dir() or "://" in file:
        _refuse(
            f"{file} is a folder, so it is read as a run", hedge=hedge, liability=liability,
            liability_sign=liability_sign, modelled=modelled, period=period, sheet=sheet,
            allow_gaps=allow_gaps or None, negligible=negligible, lags=lags,
        )  # fmt: skip
        found, blocks, quarters = _on_run(file, changed, path, cte_level)
    else:
        from backtest.effectiveness import read_changes
        from market_data.files import TableFile

        if not Path(file).is_file():
            raise InputError(f"There is no file or run folder {file}. Check the path.")
        _refuse(f"{file} is not a run", path=path, risk=risk)
        if modelled:
            _refuse("--modelled is given", liability=liability, liability_sign=liability_sign)
        other = modelled or liability
        if not hedge or not other:
            raise InputError(f"{file}: name its columns with --hedge, and --liability or --modelled.")
        source = TableFile(file=Path(file), sheet=sheet) if sheet else Path(file)
        changes = read_changes(source, hedge, other, period, allow_gaps=allow_gaps)
        against = "modelled" if modelled else liability_sign or "rise"
        found, blocks, quarters = _on_file(changes, against, changed, negligible, lags, cte_level or 0.95)

    if out:
        from results.report.spreadsheets import export_table

        export_table(quarters, out, overwrite)
        blocks.append(f"Wrote {out}: {quarters.title[0].lower()}{quarters.title[1:]}.")
    if as_json:
        print_json(found)
    else:
        show(*blocks)
    warn(found.get("warnings", ()))


def _on_run(folder: str, changed: dict[str, Any], path: int | None, cte_level: float | None) -> Shown:
    from results import load
    from results.display.effectiveness import run_quarter_table, run_tables
    from results.display.money import Money
    from results.display.statutory import summary_blocks
    from results.effectiveness.runs import run_effectiveness
    from results.effectiveness.sample import run_rules

    run = load(folder)
    rules = replace(run_rules(run), **changed)
    found = run_effectiveness(run, rules, path=path, cte_level=cte_level)
    if "reason" in found:
        raise InputError(f"{folder}: {found['reason']}")
    blocks = [*run_tables(found), *found["warnings"], *found["notes"]]
    quarters = run_quarter_table(run, rules, path or 0)
    if run.manifest["study"].get("statutory"):
        statutory = run.summary["statutory"]
        blocks += summary_blocks(statutory, Money.of(run.manifest))
        return {**found, "statutory": statutory}, blocks, quarters
    return found, blocks, quarters


def _on_file(
    changes: Any,
    against: str,
    changed: dict[str, Any],
    negligible: float | None,
    lags: int | None,
    cte_level: float,
) -> Shown:
    from backtest.effectiveness import CONVENTIONS, assess_changes
    from results.display.effectiveness import file_quarter_tables, series_tables
    from results.effectiveness import Rules

    if negligible is not None and not 0 <= negligible < math.inf:
        raise InputError(f"--negligible is {negligible:g}. Give an amount of 0 or more.")
    found = assess_changes(changes, against, Rules(**changed), negligible, lags, cte_level)
    sides = CONVENTIONS[against].headings
    periods, tests = series_tables(found, sides)
    # Periods without dates cannot be put into quarters.
    quarters = next(iter(file_quarter_tables(found, sides)), periods)
    return found, [periods, tests, found["convention"]], quarters


def _changed_rules(
    band: tuple[float, float] | None, r_squared: float | None, risk: str | None
) -> dict[str, Any]:
    low, high = band or (None, None)
    if band and not 0 < band[0] <= 1 <= band[1] <= 10:
        raise InputError(f"--band {low:g} {high:g} does not include 1. Write 80-125% as --band 0.8 1.25.")
    if r_squared is not None and not 0 <= r_squared <= 1:
        raise InputError(f"--r-squared {r_squared:g} is not from 0 to 1. Write 80% as 0.8.")
    given = {"low": low, "high": high, "r_squared": r_squared, "risk": risk}
    return {key: value for key, value in given.items() if value is not None}


def _refuse(because: str, **options: Any) -> None:
    """An option that would be ignored is an error."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{because}, so --{name.replace('_', '-')} does not apply. Remove it.")
