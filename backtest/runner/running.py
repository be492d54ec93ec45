"""A backtest from start to finish."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

import polars as pl

from backtest.engine.diagnostics import diagnostic_warnings
from backtest.engine.opening import gimmel_map, opening
from backtest.engine.plan import Plan, prepare
from backtest.engine.simulation import Recording
from backtest.runner.checkpoints import PARTS, Checkpoints
from backtest.runner.chunks import full_ledger, run_chunk
from backtest.runner.progress import Bar, progress_bar
from backtest.runner.provenance import provenance
from backtest.runner.resuming import earlier_run, recover
from backtest.runner.sizes import Sizes, choose_recording, split
from backtest.runner.studies import Strategies, read_study, with_strategies
from backtest.runner.workers import Workers, check_count, open_workers
from backtest.study.loading import StudySource
from market_data.errors import InputError
from results import store
from results.errors import ResultsError
from results.folder import Location
from results.output import Output
from results.run import Run, load
from results.summary import summarise

MAX_CHUNK = 100_000

# The manifest is first, so that a run being overwritten stops looking complete at once.
FILES = (store.MANIFEST, store.SUMMARY, store.REPORT, store.PATHS, "gimmel_map.parquet", *PARTS)


def run(
    study: StudySource,
    out: Location,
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
    """Backtests a study's strategies and stores the results in `out`, a folder or an fsspec URL.

    `strategies` adds your own, by name. `workers` is the number of threads, by default one per core;
    `scheduler` is a Dask scheduler's address or a Client. Neither they nor `chunk_size`, the paths in one
    task, change any figure. `overwrite` replaces earlier results, and `resume` finishes an interrupted run.
    """
    study = with_strategies(read_study(study), strategies)
    check_count("chunk_size", chunk_size, MAX_CHUNK)
    origin = provenance(study)
    with Output(out, FILES, overwrite=overwrite, resume=resume) as output, progress_bar(progress) as bar:
        earlier = earlier_run(output, origin) if resume else None
        checkpoints = Checkpoints(output)
        if earlier and earlier["status"] == "complete":
            stored = load(out)
        else:
            with _advising_resume(checkpoints, output), open_workers(workers, scheduler) as pool:
                bar.stage("Valuing")
                job = _Job(prepare([study], pool.map), origin, output, checkpoints, bar)
                if earlier:
                    recover(checkpoints, job.plan, output.folder.location)
                job.simulate(pool, chunk_size)
                stored = job.finish(pool)
        checkpoints.clear()
        if report:
            from results.report import write_report

            bar.stage("Reporting")
            write_report(stored)
    return stored


class _Job:
    """One run on its way from a plan to a complete folder."""

    def __init__(
        self, plan: Plan, origin: dict[str, Any], output: Output, checkpoints: Checkpoints, bar: Bar
    ) -> None:
        self.plan, self.output, self.checkpoints, self.bar = plan, output, checkpoints, bar
        self.study = plan.cases[0].study
        self.names = [entry.name for entry in self.study.strategies]
        self.steps, horizon = len(plan.times) - 1, float(plan.times[-1])
        self.sizes = Sizes.of(len(self.names), self.steps, horizon)
        self.recording: Recording = choose_recording(self.study.simulation, plan.paths, self.sizes)
        if self.study.statutory:
            from backtest.statutory.tables import check_statutory

            check_statutory(self.study, self.recording.monthly, max(plan.timeline.months().values()))
        self.manifest = {
            "format_version": store.FORMAT_VERSION,
            "status": "incomplete",
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            **origin,
            "strategies": self.names,
            "paths": plan.paths,
            "steps": self.steps,
            "horizon": horizon,
            "monthly_paths": self.recording.monthly,
            "ledger_paths": self.recording.ledger,
            "source": {"kind": plan.facts.kind, "notes": list(plan.facts.notes)},
            "opening": opening(plan),
            "files": {},
        }

    def simulate(self, pool: Workers, chunk_size: int | None) -> None:
        finished = self.checkpoints.finished
        left = self.plan.paths - sum(map(len, finished))
        size = chunk_size or _even_chunks(left, self.plan.chunk_paths, pool.count)
        ranges = split(self.plan.paths, finished, size, self.recording, self.sizes)
        self.bar.stage(f"Simulating {left:,} paths", left * self.steps)
        for place, chunk in enumerate(
            pool.stream(run_chunk, (self.plan, self.recording), ranges, self.bar.advance)
        ):
            # Nothing is written, or deleted, until the study has been seen to run.
            if place == 0:
                self.output.write(store.MANIFEST, store.to_json(self.manifest))
            self.checkpoints.save(chunk)

    def finish(self, pool: Workers) -> Run:
        self.bar.stage("Summarising")
        self.checkpoints.join(self.names)
        counts = self.checkpoints.counts
        worst = dict(zip(self.names, self.checkpoints.worst_paths, strict=True))
        self.manifest |= {
            "warnings": [*self.plan.warnings, *diagnostic_warnings(self.plan, counts)],
            "diagnostics": dict(counts),
            "worst_paths": worst,
        }
        self._save({"gimmel_map": gimmel_map(self.plan), **self._worst_ledger(worst)})
        if self.study.statutory:
            from backtest.statutory.tables import statutory_tables

            self._save(statutory_tables(self.study, self._stored(), pool.map))
        self.output.write(store.SUMMARY, store.to_json(summarise(self._stored())))
        self.manifest["status"] = "complete"
        self.output.write(store.MANIFEST, store.to_json(self.manifest))
        return self._stored()

    def _worst_ledger(self, worst: dict[str, int]) -> dict[str, pl.DataFrame]:
        paths = sorted({path for path in worst.values() if path >= self.recording.ledger})
        if not paths:
            return {}
        ledger = full_ledger(self.plan, paths)
        if not self.sizes.worst_in_full:
            ledger = ledger.filter(pl.col("path") == pl.col("strategy").replace_strict(worst))
        return {"ledger/part-worst": ledger}

    def _save(self, tables: dict[str, Any]) -> None:
        for name, table in tables.items():
            self.output.write(f"{name}.parquet", store.to_parquet(pl.DataFrame(table)))
        self.manifest["files"] = {
            name: written
            for name, written in sorted(self.output.files.items())
            if name.endswith(".parquet") and not name.startswith(".")
        }

    def _stored(self) -> Run:
        return Run(self.output.folder, self.manifest)


@contextmanager
def _advising_resume(checkpoints: Checkpoints, output: Output) -> Iterator[None]:
    """Adds to whatever stops a run what the folder now holds."""
    try:
        yield
    except BaseException as error:
        if not checkpoints.saved_any:
            raise
        advice = (
            f"The run in {output.folder.location} is incomplete, with {sum(map(len, checkpoints.finished)):,} "
            "paths kept: add --resume to carry on, or --overwrite to start again."
        )
        if isinstance(error, InputError | ResultsError):
            error.args = (f"{error} {advice}",)
        else:
            error.add_note(advice)
        raise


def _even_chunks(paths: int, most: int, workers: int) -> int:
    """A chunk size of at most `most` that gives every worker the same number of chunks."""
    rounds = max(math.ceil(paths / (most * workers)), 1)
    return max(math.ceil(paths / (rounds * workers)), min(most, 256))
