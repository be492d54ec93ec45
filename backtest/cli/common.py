"""The arguments and options that several commands share, and their way of printing."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from shutil import get_terminal_size
from textwrap import TextWrapper
from typing import Annotated, Any

import typer

from market_data.base.errors import InputError

PAGE_ENDINGS = (".html", ".htm")

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file (TOML).", show_default=False)]
RunFolder = Annotated[str, typer.Argument(metavar="RUN", help="A folder that `gimmel run` wrote.")]
StressFolder = Annotated[
    str | None,
    typer.Option(
        metavar="DIR", help="A folder that `gimmel stress` wrote; by default RUN/stress, if it is there."
    ),
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a study key, such as lapse.slope=3; repeatable."),
]
Out = Annotated[str, typer.Option("--out", metavar="DIR", help="The folder, or fsspec URL, to write to.")]
Page = Annotated[
    str | None, typer.Option("--out", metavar="FILE", help="Also write a page, ending in .html.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
Resume = Annotated[bool, typer.Option("--resume", help="Finish the interrupted run in DIR.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
Workers = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="Threads or processes; by default one per core.")
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Spread the work over a Dask cluster.")
]
ChunkSize = Annotated[
    int | None, typer.Option("--chunk-size", metavar="N", help="Paths in one task; fewer need less memory.")
]
NoReport = Annotated[bool, typer.Option("--no-report", help="Skip the HTML report.")]


def check_page(out: str | None) -> None:
    if out is not None and not out.lower().endswith(PAGE_ENDINGS):
        raise InputError(f"--out {out} is not an HTML file. End its name in .html.")


def say(text: str, err: bool = False) -> None:
    """Prints sentences. A terminal gets them wrapped at words; a pipe or a log gets whole lines."""
    stream = sys.stderr if err else sys.stdout
    if stream.isatty():
        wrapper = TextWrapper(get_terminal_size().columns - 1, break_long_words=False, break_on_hyphens=False)
        text = "\n".join(map(wrapper.fill, text.splitlines()))
    print(text, file=stream)


def show(*blocks: Any) -> None:
    """Prints sentences and tables with a blank line after each. Text is never read as markup."""
    from rich.console import Console

    from results.display.tables import printable

    console = Console()
    for block in blocks:
        if isinstance(block, str):
            say(printable(block))
        else:
            console.print(block)
        print()


def warn(warnings: Iterable[str]) -> None:
    """Prints warnings on standard error, so that they stay out of piped JSON."""
    for warning in warnings:
        say(f"Warning: {warning}", err=True)


def show_files(location: str, with_report: bool) -> None:
    from results.storage.store import REPORT

    print(f"Results: {location}")
    if with_report:
        print(f"Report:  {location.rstrip('/')}/{REPORT}")


def print_json(data: Any) -> None:
    print(json.dumps(data, indent=2, allow_nan=False))
