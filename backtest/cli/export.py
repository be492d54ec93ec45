"""`gimmel export`: a run's tables for a spreadsheet."""

from typing import Annotated

import typer

from backtest.cli.common import Overwrite, RunFolder, StressFolder


def command(
    run: RunFolder,
    out: Annotated[
        str, typer.Option(metavar="PATH", help="A workbook ending in .xlsx, or a folder for CSV files.")
    ],
    data: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TABLE", help="Add a stored table in full: paths, monthly, ledger... Repeatable."
        ),
    ] = None,
    stress: StressFolder = None,
    overwrite: Overwrite = False,
) -> None:
    """Export the report's tables, unrounded, to Excel or CSV."""
    from results import export

    files = export(run, out, data=data or (), stress=stress, overwrite=overwrite)
    print(f"Wrote {out}" if len(files) == 1 else f"Wrote {len(files)} CSV files to {out}")
