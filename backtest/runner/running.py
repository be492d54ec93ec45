"""A backtest from start to finish."""

from collections import Counter
from datetime import UTC, datetime
from functools import partial
from typing import Any

import polars as pl

from backtest.base.progress import showing, stage
from backtest.engine.diagnostics import diagnostic_warnings
from backtest.engine.opening import gimmel_map, opening, parallel_vega
from backtest.engine.plan import Plan, prepare
from backtest.engine.realism import realism, realism_warnings
from backtest.engine.valuation_check import check_findings, valuation_check
from backtest.runner.batch import PARTS, RUN_STAGE, Batch
from backtest.runner.chunks import full_ledger, part_name, run_chunk
from backtest.runner.provenance import provenance
from backtest.runner.sizes import Sizes, check_size, choose_recording
from backtest.runner.studies import Strategies, read_study, with_strategies
from backtest.runner.tasks import expect_run, split, within_memory
from backtest.statutory.tables import check_statutory, statutory_tables
from backtest.study.loading import StudySource
from backtest.study.overrides import Overrides
from backtest.valuation.book import book_tables, grouping_warnings
from backtest.valuation.gaap import issue_warnings
from results.api import Run, load
from results.gaap import unexplained_warnings
from results.storage import store
from results.storage.folder import Location
from results.storage.manifest import RUN, Provenance, RunManifest, StartedManifest
from results.storage.output import Output
from results.summary.run import summarise

_SAMPLES = ("monthly/part-*.parquet", "ledger/part-*.parquet", f"{store.GAAP}/part-*.parquet")
# The manifest is first, so that a run being overwritten stops looking complete at once.
FILES = (
    store.MANIFEST,
    store.SUMMARY,
    store.REPORT,
    store.PATHS,
    "gimmel_map.parquet",
    "book_*.parquet",
    f"{store.VALUATION_CHECK}.parquet",
    f"{store.STATUTORY}.parquet",
    *_SAMPLES,
    PARTS,
)
_ROW_GROUP = 20_000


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
        workers: Threads or, for long work, processes; by default one per core.
        scheduler: A Dask scheduler's address, or a Client, to run on a cluster.
        chunk_size: Paths in one task; fewer need less memory.
        report: Also write report.html.
        overwrite: Replace earlier results in `out`.
        resume: Finish the interrupted run in `out`.
        progress: Show progress and the time left on standard error.

    Returns:
        The stored run. Its P&L is a present value, for all policies together, with gains positive.

    Example:
        >>> import backtest
        >>> run = backtest.run("demo.toml", "out", {"simulation.paths": 200}, report=False)
        >>> run.summary["lead"]["strategy"]
        'full'
    """
    study = with_strategies(read_study(study, overrides), strategies)
    check_size(study)
    origin = provenance(study)
    output = Output(out, FILES, overwrite=overwrite, resume=resume)
    with showing(progress), Batch(output, workers, scheduler, chunk_size) as batch:
        earlier = batch.earlier(origin, RUN) if resume else None
        if earlier and earlier["status"] == "complete":
            stored = load(output.folder.location)
        else:
            announce = partial(expect_run, workers=batch.workers.count)
            plan = prepare([study], batch.workers.map, roll_forward=True, before_solving=announce)
            job = _Job(plan, origin, batch)
            stored = job.finish(*job.simulate())
        batch.finish()
        if report:
            with stage("Writing the report"):
                from results.report.sections import write_report  # Matplotlib is slow to import

                write_report(stored)
    return stored


class _Job:
    """`simulate`, then `finish`. Making one refuses what cannot be finished, and writes nothing."""

    @stage("Valuing at the start")
    def __init__(self, plan: Plan, origin: Provenance, batch: Batch) -> None:
        self._plan, self._output, self._batch = plan, batch.output, batch
        self._study = study = plan.cases[0].study
        self._names = [entry.name for entry in study.strategies]
        lots = sum(count for name, count in plan.lots.items() if name in study.instruments)
        self._sizes = Sizes.of(len(self._names), plan.timeline.last, plan.timeline.horizon, lots)
        self._recording = choose_recording(study.simulation, plan.paths, self._sizes)
        if study.statutory:
            check_statutory(plan, self._recording.monthly)
        self._started: StartedManifest = {
            "format_version": store.FORMAT_VERSION,
            "status": "incomplete",
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            **origin,
            "strategies": self._names,
            "paths": plan.paths,
            "steps": plan.timeline.last,
            "horizon": plan.timeline.horizon,
            "monthly_paths": self._recording.monthly,
            "ledger_paths": self._recording.ledger,
            "source": {
                "kind": plan.facts.kind,
                "notes": list(plan.facts.notes),
                "observed_curve": plan.facts.curve_reach is not None,
            },
            "opening": {**opening(plan), "parallel_vega": parallel_vega(plan)},
            "files": {},
        }

    def simulate(self) -> tuple[Counter[str], dict[str, int]]:
        """The engine's diagnostics, and each strategy's path of lowest P&L: the first, if several tie."""
        plan, batch, recording = self._plan, self._batch, self._recording
        # The first chunk also records the sampled paths. Each costs as much as running ten model points.
        relief = min(10 * recording.monthly // plan.points, 3 * plan.chunk_paths // 5)
        chunks = split(
            [0], range(plan.paths), batch.workers.count, 1, plan.chunk_paths, relief, batch.chunk_size
        )
        tasks = list(within_memory(chunks, self._sizes, recording))
        counts: Counter[str] = Counter()
        lowest = []
        batch.start(store.MANIFEST, self._started, _SAMPLES)
        doing = f"Simulating {plan.paths:,} paths"
        for piece in batch.run(RUN_STAGE, doing, partial(run_chunk, recording), plan, tasks):
            counts.update(piece.facts["counts"])
            lowest.append([(pnl.min(), piece.paths[pnl.argmin()]) for pnl in piece.figures["pnl"]])
        worst = [min(chunks)[1] for chunks in zip(*lowest, strict=True)]
        return Counter(dict(sorted(counts.items()))), dict(zip(self._names, worst, strict=True))

    @stage("Summarising")
    def finish(self, counts: Counter[str], worst: dict[str, int]) -> Run:
        """Adds the other tables and the summary, and only then marks the run complete."""
        plan, workers = self._plan, self._batch.workers
        if moves := realism(plan):
            self._started["source"]["realism"] = moves
        manifest: RunManifest = {
            **self._started,
            "warnings": [*realism_warnings(plan, moves), *plan.warnings, *diagnostic_warnings(plan, counts)],
            "diagnostics": dict(counts),
            "worst_paths": worst,
        }
        stored = Run(self._output.folder, manifest)
        self._join_totals()
        self._save(manifest, {"gimmel_map": gimmel_map(plan), **self._worst_ledger(worst)})
        with stage("Checking the valuation"):
            check = valuation_check(plan, workers.map)
        if check:
            self._save(manifest, {store.VALUATION_CHECK: check})
            notes, warnings = check_findings(check)
            manifest["source"]["notes"] += notes
            manifest["warnings"] += warnings
        if self._study.book:
            with stage("Checking the grouping"):
                self._save(manifest, book := book_tables(self._study, workers.map))
            manifest["warnings"] += grouping_warnings(book)
        if self._study.statutory:
            with stage("Projecting reserves"):
                self._save(manifest, statutory_tables(plan, stored, workers.map))
        summary = summarise(stored)
        if gaap := summary.get("gaap"):
            manifest["warnings"] += [*issue_warnings(gaap["loss_at_issue"]), *unexplained_warnings(gaap)]
        self._output.write(store.SUMMARY, store.to_json(summary))
        manifest["status"] = "complete"
        self._output.write(store.MANIFEST, store.to_json(manifest))
        return stored

    def _join_totals(self) -> None:
        """Streams the chunks' totals into paths.parquet, whose bytes do not depend on the chunks."""
        parts = [part_name(store.CHUNKS, task.paths) for task in self._batch.finished(RUN_STAGE)]
        totals = pl.scan_parquet(
            list(map(self._output.folder.fetch, parts)), glob=False, hive_partitioning=False
        )
        by_strategy = pl.concat([totals.filter(strategy=name) for name in self._names], parallel=False)
        with self._output.writing(store.PATHS) as draft, draft.open("wb") as file:
            try:
                by_strategy.sink_parquet(file, compression="snappy", row_group_size=_ROW_GROUP)
            except pl.exceptions.ComputeError as error:
                # This is how Polars reports a full disk.
                raise OSError(str(error)) from error

    @stage("Recording the worst paths")
    def _worst_ledger(self, worst: dict[str, int]) -> dict[str, pl.DataFrame]:
        paths = sorted({path for path in worst.values() if path >= self._recording.ledger})
        if not paths:
            return {}
        ledger = full_ledger(self._plan, paths)
        if not self._sizes.worst_in_full:
            ledger = ledger.filter(pl.col("path") == pl.col("strategy").replace_strict(worst))
        return {"ledger/part-worst": ledger}

    def _save(self, manifest: RunManifest, tables: dict[str, Any]) -> None:
        for name, table in tables.items():
            self._output.write(f"{name}.parquet", store.to_parquet(pl.DataFrame(table)))
        manifest["files"] = {
            name: written
            for name, written in sorted(self._output.files.items())
            if name.endswith(".parquet") and not name.startswith(".")
        }
