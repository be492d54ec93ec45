"""`gimmel run`: backtest a study's strategies and store the results."""

from typing import TYPE_CHECKING

from backtest.cli.common import (
    ChunkSize,
    Json,
    NoReport,
    Out,
    Overwrite,
    Resume,
    Scheduler,
    Set,
    StudyFile,
    Workers,
    print_json,
    show,
    show_files,
    warn,
)

if TYPE_CHECKING:
    from results.api import Run


def command(
    study: StudyFile,
    out: Out,
    overrides: Set = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    chunk_size: ChunkSize = None,
    no_report: NoReport = False,
    overwrite: Overwrite = False,
    resume: Resume = False,
    as_json: Json = False,
) -> None:
    """Backtest the study's strategies, and write the results and a report to DIR."""
    from backtest import run
    from results.display.answer import run_warnings

    stored = run(
        study,
        out,
        overrides or (),
        workers=workers,
        scheduler=scheduler,
        chunk_size=chunk_size,
        report=not no_report,
        overwrite=overwrite,
        resume=resume,
    )
    if as_json:
        print_json(stored.summary)
        warn(run_warnings(stored))
    else:
        _show(stored)
        show_files(stored.location, with_report=not no_report)


def _show(run: "Run") -> None:
    from results.display.answer import answer, effectiveness, run_warnings
    from results.display.money import Money
    from results.display.realism import realism_tables
    from results.display.summary import basis_point_tables, sources_table, strategy_table

    summary, money = run.summary, Money.of(run.manifest)
    show(" ".join(answer(summary)), strategy_table(summary), *basis_point_tables(summary))
    show(sources_table(summary), effectiveness(summary), *realism_tables(summary.get("realism")))
    if gaap := summary.get("gaap"):
        from results.display.gaap import gaap_tables, volatility_table

        show(*gaap_tables(gaap, money), volatility_table(gaap, money))
    if run.manifest["study"]["statutory"]:
        from results.display.statutory import summary_blocks

        show(*summary_blocks(run.summary["statutory"], money))
    warn(run_warnings(run))
