"""A stress test from start to finish."""

import tempfile
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from backtest.base.progress import showing, stage
from backtest.base.workers import Workers
from backtest.engine.plan import Plan
from backtest.engine.valuation_check import check_findings, valuation_check
from backtest.runner.batch import PARTS, Batch
from backtest.runner.provenance import input_hashes, provenance
from backtest.runner.studies import Strategies, read_study, with_strategies
from backtest.runner.tasks import expect_run
from backtest.stress_testing import sweeps, warnings
from backtest.stress_testing.cells import Cell
from backtest.stress_testing.measures import tidy_table
from backtest.stress_testing.passes import Passes, check, outline
from backtest.stress_testing.reverse import breaches, cte_criterion, ladder, obstacle
from backtest.stress_testing.solvency import lapse_risk
from backtest.stress_testing.standard import StandardSet
from backtest.stress_testing.tasks import tested_paths
from backtest.study.loading import StudySource, load_study
from backtest.study.overrides import Overrides
from backtest.study.schema import Study
from backtest.study.stress import Stress
from market_data.base.errors import InputError
from results.api import StressTest, load_stress
from results.storage.folder import Location
from results.storage.manifest import STRESS, Reporting, StressManifest
from results.storage.output import Output
from results.storage.store import REPORT, to_json, to_parquet
from results.storage.stress import FORMAT_VERSION, MANIFEST, TABLE, UNFINISHED, UNSTRESSED


def stress(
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
) -> StressTest:
    """Runs what the study's `[stress]` asks for, by default the standard set, and stores the results.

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
        resume: Finish the interrupted stress test in `out`.
        progress: Show progress and the time left on standard error.

    Returns:
        The stored stress test. Its amounts are present values, for all policies together.

    Example:
        >>> import backtest
        >>> sweep = {"stress.sweep": {"lapse.slope": [3, 9]}}
        >>> test = backtest.stress("demo.toml", "out", sweep, report=False)
        >>> test.table()["lapse.slope"].drop_nulls().unique().sort().to_list()
        [3, 9]
    """
    study = _with_keys_for(read_study(study, overrides), strategies)
    settings, unstressed = study.stress or Stress(), Cell(UNSTRESSED, UNSTRESSED, study)
    with showing(progress), Workers(workers):  # for grouping a book
        plan = outline(unstressed)
    cells, notes = _cells(unstressed, settings, plan)
    rungs = [cell for cell in cells if cell.part == "reverse"]
    tested = cells if settings.pass_rates else [unstressed, *rungs] if rungs else []
    manifest = _manifest(cells, plan)
    output = Output(out, (MANIFEST, TABLE, REPORT, PARTS, UNFINISHED), overwrite=overwrite, resume=resume)
    with (
        showing(progress),
        Batch(output, workers, scheduler, chunk_size) as batch,
        tempfile.TemporaryDirectory(prefix="gimmel-") as scratch,
    ):
        earlier = batch.earlier(manifest, STRESS, replace(STRESS, file=UNFINISHED)) if resume else None
        if earlier and output.folder.exists(MANIFEST):
            stored = load_stress(output.folder.location)
        else:
            batch.start(UNFINISHED, manifest)
            valuations = {(cell.study.lapse, repr(cell.study.market)) for cell in cells}
            expect_run(plan, batch.workers.count, len(cells), len(valuations))
            passes = Passes(batch, scratch, tested_paths(plan) if tested else 0)
            outcomes = passes.run(cells, tested)
            with stage("Checking the valuation"):
                of_valuation, inexact = check_findings(valuation_check(plan, batch.workers.map))
            if "solvency" in settings.parts:
                with stage("Valuing lapse risk"):
                    manifest["solvency"] = lapse_risk(study, batch.workers.map)
            if settings.reverse and rungs:
                climbed = {cell: outcomes[cell] for cell in rungs}
                manifest["breaches"] = breaches(study, settings.reverse, climbed, passes)
            manifest["notes"] = list(
                dict.fromkeys([*notes, *of_valuation, *warnings.notes(cells, outcomes, plan)])
            )
            manifest["warnings"] = [*passes.warnings, *inexact, *warnings.warnings(cells, outcomes, plan)]
            table = tidy_table(outcomes, cells, tested, Reporting.of(manifest))
            manifest["files"] = {TABLE: output.write(TABLE, to_parquet(table))}
            # The manifest comes last, so that an interrupted test never looks complete.
            output.write(MANIFEST, to_json(manifest))
            stored = StressTest(output.folder, manifest)
        batch.finish()
        if report:
            from results.report.stress import stress_page  # Matplotlib is slow to import

            with stage("Writing the report"):
                output.write(REPORT, stress_page(stored))
    return stored


def _with_keys_for(study: Study, strategies: Strategies | None) -> Study:
    """Strategies from Python join the study's keys, from which every cell is made."""
    added = with_strategies(study, strategies).strategies[len(study.strategies) :]
    if not added:
        return study
    entries = [
        *study.origin[0].get("strategies", ()),
        *({"name": new.name, "type": new.type} for new in added),
    ]
    return load_study(study, {"strategies": entries})


def _cells(unstressed: Cell, settings: Stress, plan: Plan) -> tuple[list[Cell], list[str]]:
    """All cells, checked, with the unstressed one first; and notes on what was left out."""
    study = unstressed.study
    standard = StandardSet(study, settings, plan.timeline.horizon)
    cells, notes = [unstressed, *standard.cells, *sweeps.own_cells(study, settings)], standard.notes
    if settings.trade_off:
        cells += sweeps.trade_off_cells(study, settings.trade_off, plan)
    if settings.reverse and (reason := obstacle(study)):
        notes.append(f"Skipped the reverse stress: {reason}.")
    elif settings.reverse:
        cells += ladder(study, settings.reverse)
    named: dict[str, Cell] = {}
    for cell in cells:
        first = named.setdefault(cell.name, cell)
        if first is not cell and "scenario" in (first.part, cell.part):
            raise InputError(f'stress.scenarios: the name "{cell.name}" is taken. Choose another.')
    cells = list(named.values())
    sweeps.check_size(sum(cell.part != UNSTRESSED for cell in cells))
    check(cells)
    return cells, notes


def _manifest(cells: list[Cell], plan: Plan) -> StressManifest:
    study = cells[0].study
    # Readers of format 1 would take a limit on "cte" for one on the pass rate. They read all else correctly.
    other_level = cte_criterion(study) != "cte95" and any(cell.part == "reverse" for cell in cells)
    return {
        "format_version": FORMAT_VERSION if other_level else 1,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        **provenance(study),
        "inputs": input_hashes(cell.study for cell in cells),
        "strategies": list(dict.fromkeys(entry.name for cell in cells for entry in cell.study.strategies)),
        "paths": plan.paths,
        "steps": plan.timeline.last,
        "horizon": plan.timeline.horizon,
        "source": {"kind": plan.facts.kind, "notes": list(plan.facts.notes)},
        "opening": {"account": sum(float(cohort.policies @ cohort.account) for cohort in plan.cohorts)},
        "breaches": [],
        "notes": [],
        "warnings": [],
        "files": {},
    }
