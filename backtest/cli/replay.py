"""`gimmel replay`: the full ledger of one path of a run."""

from pathlib import Path
from typing import Annotated

import typer

from backtest.cli.common import Overwrite, RunFolder, Set
from market_data.base.errors import InputError

PathNumber = Annotated[int, typer.Option("--path", metavar="N", help="The path's number, from 0.")]
OutFile = Annotated[
    str | None,
    typer.Option("--out", metavar="FILE", help="A .csv or .parquet file; by default path-N.csv."),
]
MovedStudy = Annotated[
    Path | None, typer.Option("--study", metavar="STUDY", help="The run's study, if its inputs have moved.")
]


def command(
    run: RunFolder,
    path: PathNumber,
    out: OutFile = None,
    study: MovedStudy = None,
    overrides: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Compute the full ledger of any path of a run again, from its seed."""
    from backtest.runner.replaying import replay
    from results.report.spreadsheets import without_formula
    from results.storage.folder import save
    from results.storage.store import to_parquet

    out = out or f"path-{path}.csv"
    suffix = Path(out).suffix.lower()
    if suffix not in (".csv", ".parquet"):
        raise InputError(f"--out {out} is neither CSV nor Parquet. End its name in .csv or .parquet.")
    ledger = replay(run, path, study=study, overrides=overrides or ())
    if suffix == ".parquet":
        data = to_parquet(ledger)
    else:
        names = {name: without_formula(name) for name in set(ledger["strategy"])}
        data = ledger.with_columns(ledger["strategy"].replace(names)).write_csv().encode("utf-8-sig")
    save({out: data}, overwrite)
    print(f"Wrote {out}: {ledger.height:,} rows, one for each strategy and date.")
