"""`gimmel validate`: check the product, a study, or a table of the user's own Greeks."""

import json
from pathlib import Path
from typing import Annotated

import typer

from backtest.cli.common import PAGE_ENDINGS, Json, Overwrite, Set, print_json, show
from market_data.base.errors import InputError

_LISTED = 50


def command(
    study: Annotated[
        Path | None,
        typer.Argument(metavar="[STUDY]", help="A study to check; left out, the published cases."),
    ] = None,
    against: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Compare this table of your own Greeks with the study's."),
    ] = None,
    tolerance: Annotated[
        float | None, typer.Option(metavar="SHARE", help="For --against: 0.02 allows 2% in every figure.")
    ] = None,
    paths: Annotated[
        int | None, typer.Option(metavar="N", help="Simulated paths; more make the tolerances tighter.")
    ] = None,
    dav_table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="DAV 2004 R male rates, for two published cases.")
    ] = None,
    overrides: Set = None,
    out: Annotated[
        str | None, typer.Option(metavar="PATH", help="Write the report: an .html file, or a folder.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Check figures against published cases, Monte Carlo or your own. Exits with 1 if any check fails."""
    from backtest.api.validate import validate
    from backtest.presentation.validation import failures_table, group_table
    from results.storage.folder import save

    files = _report_files(out)
    for file in files:
        # Said now, and not only by `save` after all the work.
        if not overwrite and Path(file).exists():
            raise InputError(f"{file} exists already. Choose another name, or add --overwrite.")
    found = validate(
        study, overrides or (), against=against, tolerance=tolerance, paths=paths, dav_table=dav_table
    )
    if as_json:
        print_json(found.to_dict())
    else:
        tables = [
            group_table(group) for group in found.groups if against is None or len(group.checks) <= _LISTED
        ]
        if not found.passed:
            tables.append(failures_table(found, _LISTED))
        show(found.subject, *tables, *found.notes, found.verdict)
    if files:
        texts = (found.to_html(), json.dumps(found.to_dict(), indent=2))
        save({name: text.encode() for name, text in zip(files, texts, strict=False)}, overwrite)
        typer.echo(f"Wrote {' and '.join(files)}", err=as_json)
    if not found.passed:
        raise typer.Exit(1)


def _report_files(out: str | None) -> list[str]:
    if out is None:
        return []
    if out.lower().endswith(PAGE_ENDINGS):
        return [out]
    return [f"{out.rstrip('/')}/validation.{kind}" for kind in ("html", "json")]
