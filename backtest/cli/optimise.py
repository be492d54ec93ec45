"""`gimmel optimise`: fit a strategy to an objective."""

from typing import Annotated

import typer

from backtest.cli.common import (
    NoReport,
    Out,
    Overwrite,
    Resume,
    Scheduler,
    Set,
    StudyFile,
    Workers,
    show,
    show_files,
    warn,
)

Strategy = Annotated[
    str, typer.Option("--strategy", metavar="NAME", help="The study's strategy to start from.")
]
Objective = Annotated[
    str, typer.Option("--objective", help="std, rmse, a CTE such as cte95, or the mean less risk: mean-2std.")
]
Parameters = Annotated[
    list[str] | None,
    typer.Option(
        "--parameter",
        metavar="KEY[=LOW:HIGH]",
        help="A number to fit, such as band; repeatable. By default, corrections that depend on the state.",
    ),
]
Training = Annotated[
    int | None, typer.Option("--training-paths", metavar="N", help="By default the study's, up to 30,000.")
]


def command(
    study: StudyFile,
    out: Out,
    strategy: Strategy,
    objective: Objective = "std",
    parameters: Parameters = None,
    training_paths: Training = None,
    overrides: Set = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    no_report: NoReport = False,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Fit a strategy to an objective after costs, and write DIR/study.toml with it added as "optimised"."""
    from backtest import optimise
    from backtest.presentation.optimisation import answer, tables

    found = optimise(
        study, out, overrides or (), strategy=strategy, objective=objective, parameters=parameters or (),
        training_paths=training_paths, workers=workers, scheduler=scheduler, report=not no_report,
        overwrite=overwrite, resume=resume,
    )  # fmt: skip
    show(*tables(found), answer(found))
    warn(found.warnings)
    show_files(found.location, with_report=not no_report)
    print(f"Study:   {found.location.rstrip('/')}/study.toml")
