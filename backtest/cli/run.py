"""`gimmel run`: backtest a study's strategies and store the results."""

from typing import TYPE_CHECKING, Annotated

import typer

from backtest.cli.common import (
    Json,
    NoReport,
    Out,
    Overwrite,
    Scheduler,
    Set,
    StudyFile,
    Workers,
    print_json,
    show,
    warn,
)

if TYPE_CHECKING:
    from results.run import Run

Resume = Annotated[bool, typer.Option("--resume", help="Finish the interrupted run in DIR.")]
ChunkSize = Annotated[
    int | None, typer.Option("--chunk-size", metavar="N", help="Paths in one task; fewer need less memory.")
]


def command(
    study: StudyFile,
    out: Out,
    changes: Set = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    chunk_size: ChunkSize = None,
    no_report: NoReport = False,
    overwrite: Overwrite = False,
    resume: Resume = False,
    as_json: Json = False,
) -> None:
    """Backtest the study's strategies, and write the results and a report to DIR."""
    try:
        from backtest.runner.running import run
        from backtest.runner.studies import read_study

        stored = run(
            read_study(study, changes or ()),
            out,
            workers=workers,
            scheduler=scheduler,
            chunk_size=chunk_size,
            report=not no_report,
            overwrite=overwrite,
            resume=resume,
            progress=True,
        )
    except KeyboardInterrupt as interrupt:
        typer.echo(" ".join(["Interrupted.", *getattr(interrupt, "__notes__", ())]), err=True)
        raise typer.Exit(130) from None
    if as_json:
        print_json(stored.summary)
        warn(stored.manifest["warnings"])
    else:
        show_run(stored, with_report=not no_report)


def show_run(run: "Run", with_report: bool) -> None:
    """Prints the strategies' table, what it says, any warnings, and where the files are."""
    from results.report.answer import answer, cautions
    from results.store import REPORT
    from results.tables import strategy_table

    show(strategy_table(run.summary), " ".join(answer(run.summary)))
    warn([*run.manifest["warnings"], *cautions(run.summary)])
    print(f"Results: {run.location}")
    if with_report:
        print(f"Report:  {run.location.rstrip('/')}/{REPORT}")
