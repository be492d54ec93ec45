"""`gimmel report`: rebuild a run's report from its files."""

from typing import Annotated

import typer

from backtest.cli.common import RunFolder

StressFolder = Annotated[
    str | None,
    typer.Option(
        metavar="DIR", help="A folder that `gimmel stress` wrote; by default RUN/stress, if it is there."
    ),
]


def command(run: RunFolder, stress: StressFolder = None) -> None:
    """Rebuild RUN/report.html from the run's files."""
    from results import load
    from results.report import write_report
    from results.store import REPORT

    stored = load(run)
    write_report(stored, stress)
    print(f"Wrote {stored.location.rstrip('/')}/{REPORT}")
