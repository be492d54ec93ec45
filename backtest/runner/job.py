"""One run on its way from a plan to a complete folder."""

from datetime import UTC, datetime
from typing import Any

import polars as pl

from backtest.engine.diagnostics import diagnostic_warnings
from backtest.engine.opening import gimmel_map, opening
from backtest.engine.plan import Plan
from backtest.engine.simulation import Recording
from backtest.engine.valuation_check import check_findings, valuation_check
from backtest.runner.chunks import as_frame, full_ledger, run_chunk, stored_chunk
from backtest.runner.progress import Bar
from backtest.runner.provenance import same_figures
from backtest.runner.resuming import PATHS_RECHECKED, other_figures
from backtest.runner.run_checkpoints import PARTS, RunCheckpoints
from backtest.runner.sizes import Sizes, choose_recording, even_chunk_size, split
from backtest.runner.workers import Workers
from backtest.statutory.tables import check_statutory, statutory_tables
from backtest.valuation.book.limits import grouping_warnings
from backtest.valuation.book.tables import book_tables
from results.api import Run
from results.storage import store
from results.storage.manifest import Provenance, RunManifest, StartedManifest
from results.summary.run import summarise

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
    *PARTS,
)


class Job:
    """`simulate`, then `finish`. Making one refuses what cannot be finished, and writes nothing."""

    def __init__(self, plan: Plan, origin: Provenance, checkpoints: RunCheckpoints) -> None:
        self._plan, self._output, self._checkpoints = plan, checkpoints.output, checkpoints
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
            "opening": opening(plan),
            "files": {},
        }

    def resume(self, workers: Workers) -> None:
        """Keeps the sound chunks, once the workers have given the same figures for some of their paths."""
        checkpoints = self._checkpoints
        checkpoints.recover()
        if checkpoints.finished:
            paths = checkpoints.finished[0][:PATHS_RECHECKED]
            ((_, result),) = workers.stream(run_chunk, (self._plan, Recording()), [paths])
            again = as_frame(self._plan, result.totals)
            stored = checkpoints.totals().filter(pl.col("path") < paths.stop).collect()
            if not same_figures(again.drop("strategy"), stored.drop("strategy"), self._started["opening"]):
                raise other_figures(self._output)
            checkpoints.begin(store.MANIFEST, self._started)

    def simulate(self, workers: Workers, chunk_size: int | None, bar: Bar) -> None:
        """Runs and saves the paths that are not yet finished."""
        plan, checkpoints = self._plan, self._checkpoints
        left = plan.paths - checkpoints.paths
        # The first chunk also records the sampled paths. Each costs as much as running ten model points.
        recording = min(10 * self._recording.monthly // plan.points, 3 * plan.chunk_paths // 5)
        relief = 0 if chunk_size or workers.count == 1 else recording
        size = chunk_size or even_chunk_size(left + relief, plan.chunk_paths + relief, workers.count)
        ranges = split(plan.paths, checkpoints.finished, size, self._recording, self._sizes, relief)
        bar.stage(f"Simulating {left:,} paths", left * plan.timeline.last)
        for chunk in workers.stream(run_chunk, (plan, self._recording), ranges, bar.advance):
            # Nothing is written, or deleted, until the study has been seen to run.
            checkpoints.begin(store.MANIFEST, self._started)
            checkpoints.add(stored_chunk(plan, *chunk))

    def finish(self, workers: Workers) -> Run:
        """Adds the other tables and the summary, and only then marks the run complete."""
        plan, counts = self._plan, self._checkpoints.counts
        worst = dict(zip(self._names, self._checkpoints.worst_paths, strict=True))
        manifest: RunManifest = {
            **self._started,
            "warnings": [*plan.warnings, *diagnostic_warnings(plan, counts)],
            "diagnostics": dict(counts),
            "worst_paths": worst,
        }
        stored = Run(self._output.folder, manifest)
        self._checkpoints.join(self._names)
        self._save(manifest, {"gimmel_map": gimmel_map(plan), **self._worst_ledger(worst)})
        if check := valuation_check(plan, workers.map):
            self._save(manifest, {store.VALUATION_CHECK: check})
            notes, warnings = check_findings(check)
            manifest["source"]["notes"] += notes
            manifest["warnings"] += warnings
        if self._study.book:
            self._save(manifest, book := book_tables(self._study, workers.map))
            manifest["warnings"] += grouping_warnings(book)
        if self._study.statutory:
            self._save(manifest, statutory_tables(plan, stored, workers.map))
        self._output.write(store.SUMMARY, store.to_json(summarise(stored)))
        manifest["status"] = "complete"
        self._output.write(store.MANIFEST, store.to_json(manifest))
        return stored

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
