"""`gimmel stress`: stress a study's lapses and markets, or sweep any of its keys."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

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
from market_data.base.errors import InputError

if TYPE_CHECKING:
    from backtest.study.schema import Study

Sweep = Annotated[
    list[str] | None,
    typer.Option(
        "--sweep",
        metavar="KEY=A,B,C",
        help="Run each value of a study key, in place of the standard set; repeat it for a grid.",
    ),
]
Reverse = Annotated[
    bool, typer.Option("--reverse", help="Also find the lapse error at which each strategy fails.")
]
CteLimit = Annotated[
    float | None,
    typer.Option("--cte-limit", metavar="AMOUNT", help="--reverse, against this limit on the CTE."),
]
TradeOff = Annotated[
    bool,
    typer.Option(
        "--trade-off", help="Compare cost and risk by rebalancing rule, in place of the standard set."
    ),
]


def command(
    study: StudyFile,
    out: Out,
    overrides: Set = None,
    sweep: Sweep = None,
    reverse: Reverse = False,
    cte_limit: CteLimit = None,
    trade_off: TradeOff = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    chunk_size: ChunkSize = None,
    no_report: NoReport = False,
    overwrite: Overwrite = False,
    resume: Resume = False,
    as_json: Json = False,
) -> None:
    """Stress the study's lapses and markets on common random numbers, and write the results to DIR."""
    from backtest import stress
    from backtest.runner.studies import read_study
    from backtest.study.overrides import parse
    from results.display.stress_answer import answer, main_tables

    keys = dict(parse(overrides or ())) | _sweeps(sweep or [])
    if cte_limit is not None:
        keys["stress.reverse.cte_limit"] = cte_limit
    stored = stress(
        _asking_for(read_study(study, keys), reverse=reverse, trade_off=trade_off),
        out,
        workers=workers,
        scheduler=scheduler,
        chunk_size=chunk_size,
        report=not no_report,
        overwrite=overwrite,
        resume=resume,
    )
    if as_json:
        manifest = stored.manifest
        found = {
            "breaches": manifest["breaches"],
            "solvency": manifest.get("solvency"),
            "notes": manifest["notes"],
            "warnings": manifest["warnings"],
        }
        print_json({"table": stored.table().to_dicts(), **found})
        warn(stored.manifest["warnings"])
    else:
        notes = " ".join(stored.manifest["notes"])
        show(" ".join(answer(stored)), *main_tables(stored), *filter(None, [notes]))
        warn(stored.manifest["warnings"])
        show_files(stored.location, with_report=not no_report)


def _sweeps(texts: list[str]) -> dict[str, Any]:
    from backtest.study.overrides import parse

    sweeps = {}
    for text in texts:
        key, _, listed = (part.strip() for part in text.partition("="))
        if not (key and listed):
            raise InputError(f"--sweep {text}: write it as KEY=A,B,C, such as lapse.slope=3,6,9.")
        if f"stress.sweep.{key}" in sweeps:
            raise InputError(f"--sweep {key} is given twice. List all of its values in one.")
        try:
            if set(listed) & set("[{\"'"):
                [(_, values)] = parse([f"values=[{listed}]"])
                values = values[0] if len(values) == 1 and isinstance(values[0], list) else values
            else:
                values = [value for _, value in parse([f"value={each}" for each in listed.split(",")])]
        except InputError:
            raise InputError(
                f"--sweep {text}: the values are unreadable. Give TOML values between commas."
            ) from None
        sweeps[f"stress.sweep.{key}"] = values
    return sweeps


def _asking_for(study: "Study", **parts: bool) -> "Study":
    """The study with these parts of `[stress]` switched on; one that it already sets up is left as it is."""
    from backtest.study.loading import load_study

    wanted = [part for part, asked in parts.items() if asked and not getattr(study.stress, part, None)]
    keys: dict[str, Any] = {f"stress.{part}": {} for part in wanted}
    if parts["trade_off"] and getattr(study.stress, "standard", None) is None:
        keys["stress.standard"] = []
    return load_study(study, keys)
