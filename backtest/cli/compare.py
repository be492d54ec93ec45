"""`gimmel compare`: two runs side by side."""

from typing import Annotated

import typer

from market_data.errors import InputError


def command(
    first: Annotated[str, typer.Argument(metavar="RUN_A", help="The run to start from.")],
    second: Annotated[str, typer.Argument(metavar="RUN_B", help="The run to set beside it.")],
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Also write a page, ending in .html.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the page if it exists.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")] = False,
) -> None:
    """Set two runs side by side, with the inputs that differ."""
    from rich.console import Console

    from results import load
    from results.compare import change_tables, compare, inputs_table
    from results.store import to_json

    if out and not out.lower().endswith((".html", ".htm")):
        raise InputError(f"--out {out} is no name for a page. End it in .html.")
    runs = load(first), load(second)
    comparison = compare(*runs)
    if out:
        from results.export import save
        from results.report.comparison import comparison_page

        save({out: comparison_page(*runs, comparison).encode()}, overwrite)
    for warning in comparison["warnings"]:
        typer.echo(f"Warning: {warning}", err=True)
    if as_json:
        print(to_json(comparison), end="")
        return
    print(f"A: {first}\nB: {second}")
    for table in (inputs_table(comparison), *change_tables(comparison)):
        print()
        Console().print(table)
    if out:
        print(f"\nWrote {out}")
