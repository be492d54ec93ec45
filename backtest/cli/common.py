"""The arguments and options that several commands share, and their way of printing."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file (TOML).", show_default=False)]
RunFolder = Annotated[str, typer.Argument(metavar="RUN", help="A folder that `gimmel run` wrote.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a study key, such as lapse.slope=3; repeatable."),
]
Out = Annotated[str, typer.Option("--out", metavar="DIR", help="The folder, or fsspec URL, to write to.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
Workers = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="Threads; by default one per core.")
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Spread the work over a Dask cluster.")
]
NoReport = Annotated[bool, typer.Option("--no-report", help="Skip the HTML report.")]


def show(*blocks: Any) -> None:
    """Prints sentences and tables with a blank line after each. Text is never read as markup."""
    from rich.console import Console
    from rich.text import Text

    from results.tables import printable

    console = Console()
    for block in blocks:
        console.print(
            Text(printable(block)) if isinstance(block, str) else block, soft_wrap=isinstance(block, str)
        )
        console.print()


def warn(warnings: Iterable[str]) -> None:
    """Prints warnings on standard error, so that they stay out of piped JSON."""
    for warning in warnings:
        typer.echo(f"Warning: {warning}", err=True)


def print_json(data: Any) -> None:
    print(json.dumps(data, indent=2, allow_nan=False))
