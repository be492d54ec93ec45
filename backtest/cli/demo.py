"""`gimmel demo`: run the bundled demo study."""

from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from backtest.cli import run
from backtest.cli.common import NoReport, Overwrite, Set, Workers
from backtest.study.bundled import bundled_study


def command(
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="By default a new folder, gimmel-demo.")
    ] = None,
    overrides: Set = None,
    workers: Workers = None,
    no_report: NoReport = False,
    overwrite: Overwrite = False,
) -> None:
    """Compare four hedges of a ten-year GMAB, with costs and lapse surprises."""
    names = ("gimmel-demo" + f"-{number}" * (number > 1) for number in count(1))
    out = out or next(name for name in names if overwrite or not Path(name).exists())
    run.command(bundled_study("demo"), out, overrides, workers, no_report=no_report, overwrite=overwrite)
    print("Study:   `gimmel init` writes it here for you to edit")
