"""A backtest from start to finish."""

from typing import Any

from backtest.engine.plan import prepare
from backtest.runner.job import FILES, Job
from backtest.runner.progress import progress_bar
from backtest.runner.provenance import provenance
from backtest.runner.resuming import earlier_manifest, resumable
from backtest.runner.run_checkpoints import RunCheckpoints
from backtest.runner.scheduling import check_count, open_workers
from backtest.runner.sizes import MAX_CHUNK, check_size
from backtest.runner.studies import Strategies, read_study, with_strategies
from backtest.study.loading import StudySource
from backtest.study.overrides import Overrides
from results.api import Run, load
from results.storage.folder import Location
from results.storage.manifest import RUN
from results.storage.output import Output


def run(
    study: StudySource,
    out: Location | None = None,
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
        out: The folder, or fsspec URL, to write to; by default a temporary one, deleted when Python ends.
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
        The stored run. Its P&L is a present value, for all policies together, with gains positive.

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
    output = Output(out, FILES, overwrite=overwrite, resume=resume)
    checkpoints = RunCheckpoints(output)
    with resumable(checkpoints), progress_bar(progress) as bar:
        earlier = earlier_manifest(output, origin, RUN) if resume else None
        if earlier and earlier["status"] == "complete":
            stored = load(output.folder.location)
        else:
            with open_workers(workers, scheduler, study) as pool:
                bar.stage("Valuing")
                job = Job(prepare([study], pool.map), origin, checkpoints)
                if earlier:
                    job.resume(pool)
                job.simulate(pool, chunk_size, bar)
                bar.stage("Summarising")
                stored = job.finish(pool)
        checkpoints.clear()
        if report:
            from results.report.sections import write_report  # Matplotlib is slow to import

            bar.stage("Reporting")
            write_report(stored)
    return stored
