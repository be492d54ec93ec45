"""`gimmel compare`: two runs side by side."""

from typing import Annotated

import typer

from backtest.cli.common import Json, Overwrite, Page, check_page, print_json, show, warn


def command(
    first: Annotated[str, typer.Argument(metavar="RUN_A", help="The run to start from.")],
    second: Annotated[str, typer.Argument(metavar="RUN_B", help="The run to set beside it.")],
    out: Page = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Set two runs side by side, with the inputs that differ."""
    from results import load
    from results.display.summary import COMPARISON_SIGNS, change_tables, inputs_table
    from results.summary.comparison import compare

    check_page(out)
    runs = load(first), load(second)
    comparison = compare(*runs)
    if out:
        from results.report.comparison import comparison_page
        from results.storage.folder import save

        save({out: comparison_page(*runs, comparison).encode()}, overwrite)
    warn(comparison["warnings"])
    if as_json:
        print_json(comparison)
        return
    show(
        f"A is {first} and B is {second}.",
        inputs_table(comparison),
        *change_tables(comparison),
        COMPARISON_SIGNS,
    )
    if out:
        print(f"Wrote {out}")
