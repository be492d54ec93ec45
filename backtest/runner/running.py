"""A backtest from start to finish."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from backtest.engine.plan import prepare
from backtest.runner.checkpoints import Checkpoints
from backtest.runner.job import FILES, Job
from backtest.runner.progress import progress_bar
from backtest.runner.provenance import provenance
from backtest.runner.resuming import earlier_run, recover
from backtest.runner.scheduling import check_count, open_workers
from backtest.runner.sizes import MAX_CHUNK, check_size
from backtest.runner.studies import Strategies, read_study, with_strategies
from backtest.study.loading import StudySource
from backtest.study.overrides import Overrides
from market_data.base.errors import InputError
from results.api import Run, load
from results.errors import ResultsError
from results.storage.folder import Location
from results.storage.output import Output


def run(
    study: StudySource,
    out: Location,
    overrides: Overrides = (),
    *,
    strategies: Strategies | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    chunk_size: int | None = None,
    report: bool = True,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Run:
    """Backtests a study's strategies and stores the results.

    Workers, the scheduler and the chunk size change no figure.

    Args:
        study: A TOML file, a run's `manifest.json`, a dictionary or a loaded study.
        out: The folder, or fsspec URL, to write to.
        overrides: Study keys to change, as in `load_study`: `{"lapse.slope": 3.0}`.
        strategies: Your own `Strategy` objects by name, to run beside the study's.
        workers: Threads; by default one per core.
        scheduler: A Dask scheduler's address, or a Client, to run on a cluster.
        chunk_size: Paths in one task; fewer need less memory.
        report: Also write report.html.
        overwrite: Replace earlier results in `out`.
        resume: Finish the interrupted run in `out`.
        progress: Show a progress bar.

    Returns:
        The stored run. Its P&L is in money of time 0, for all policies together, with gains positive.

    Example:
        >>> import backtest
        >>> run = backtest.run("demo.toml", "out", {"simulation.paths": 200}, report=False)
        >>> run.summary["lead"]["strategy"]
        'full'
    """
    study = with_strategies(read_study(study, overrides), strategies)
    chunk_size = check_count("chunk_size", chunk_size, MAX_CHUNK)
    check_size(study)
    origin = provenance(study)
    with Output(out, FILES, overwrite=overwrite, resume=resume) as output, progress_bar(progress) as bar:
        earlier = earlier_run(output, origin) if resume else None
        checkpoints = Checkpoints(output)
        if earlier and earlier["status"] == "complete":
            stored = load(out)
        else:
            with (
                _advising_resume(checkpoints, output.folder.location),
                open_workers(workers, scheduler) as pool,
            ):
                bar.stage("Valuing")
                plan = prepare([study], pool.map)
                job = Job(plan, origin, output, checkpoints)
                if earlier:
                    recover(checkpoints, plan, output.folder.location)
                job.simulate(pool, chunk_size, bar)
                bar.stage("Summarising")
                stored = job.finish(pool)
        checkpoints.clear()
        if report:
            from results.report.sections import write_report  # Matplotlib is slow to import

            bar.stage("Reporting")
            write_report(stored)
    return stored


@contextmanager
def _advising_resume(checkpoints: Checkpoints, location: str) -> Iterator[None]:
    """Adds to whatever stops a run what the folder now holds."""
    try:
        yield
    except BaseException as error:
        advice = (
            f"The run in {location} is incomplete, with {checkpoints.paths:,} paths kept: "
            "add --resume to carry on, or --overwrite to start again."
        )
        if checkpoints.saved_any and isinstance(error, InputError | ResultsError):
            error.args = (f"{error} {advice}",)
        elif checkpoints.saved_any:
            error.add_note(advice)
        raise
