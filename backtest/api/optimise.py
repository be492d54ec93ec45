"""`backtest.optimise`."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import tomli_w

from backtest.base.progress import showing
from backtest.base.workers import check_count
from backtest.engine.plan import prepare
from backtest.optimisation.fitting import NAME, Fit, OptimisationResult
from backtest.optimisation.objectives import Objective
from backtest.presentation.optimisation import answer, page, tables
from backtest.runner.batch import PARTS, Batch
from backtest.runner.provenance import provenance
from backtest.runner.studies import read_study
from backtest.study.loading import StudySource, load_study
from backtest.study.overrides import Overrides
from backtest.study.schema import MAX_PATHS, Study
from market_data.base.errors import InputError
from results.display.tables import as_html, as_text
from results.storage.folder import Location
from results.storage.manifest import OPTIMISATION
from results.storage.output import Output
from results.storage.store import REPORT, to_json

STUDY = "study.toml"


@dataclass(frozen=True, repr=False)
class Optimisation(OptimisationResult):
    """What `optimise` found. It shows as tables, in a terminal or a notebook."""

    study: Study
    """The study with one more strategy, called "optimised"."""
    location: str

    def _repr_html_(self) -> str:
        return as_html(tables(self), self.warnings)

    def __repr__(self) -> str:
        return f"{answer(self)}\n\n{as_text(tables(self), warnings=self.warnings)}"


def optimise(
    study: StudySource,
    out: Location | None = None,
    overrides: Overrides = (),
    *,
    strategy: str,
    objective: str = "std",
    parameters: Iterable[str] = (),
    training_paths: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    report: bool = True,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Optimisation:
    """Fits a strategy to an objective after costs, and tests the fit on the study's own paths.

    It trains on other paths of the same seed, so it repeats exactly on any number of workers.

    Args:
        study: A TOML file, a run's `manifest.json`, a dictionary or a loaded study.
        out: The folder, or fsspec URL, for study.toml and the report; by default a temporary one.
        overrides: Study keys to change, as in `load_study`: `{"lapse.slope": 3.0}`.
        strategy: The name of the study's strategy to start from.
        objective: "std", "rmse", a CTE such as "cte95", or the mean less a multiple of one: "mean-2std".
        parameters: The strategy's numbers to fit, as "band" or "params.share=0:1". By default, corrections
            to its holdings that depend on the state, and against costs its band and speed.
        training_paths: By default as many as the study has, up to 30,000.
        workers: Threads or, for long work, processes; by default one per core.
        scheduler: A Dask scheduler's address, or a Client, to run on a cluster.
        report: Also write report.html.
        overwrite: Replace earlier results in `out`.
        resume: Finish the interrupted fit in `out`.
        progress: Show progress and the time left on standard error.

    Returns:
        The results on training and on fresh paths, as present values, and the study with the fitted strategy.

    Example:
        >>> import backtest
        >>> keys = {"simulation.paths": 400}
        >>> found = backtest.optimise("demo.toml", None, keys, strategy="full", parameters=["band"])
        >>> found.study.strategies[-1].name
        'optimised'
    """
    loaded, goal = read_study(study, overrides), Objective.read(objective)
    keys = [parameters] if isinstance(parameters, str) else list(parameters)
    paths = check_count("training_paths", training_paths, MAX_PATHS)
    loaded, strategy = _ready(loaded, strategy)
    chosen = loaded.model_copy(
        update={"strategies": tuple(entry for entry in loaded.strategies if entry.name == strategy)}
    )
    origin = provenance(loaded)
    origin["study"]["optimise"] = {
        "strategy": strategy,
        "objective": goal.label,
        "parameters": keys,
        "paths": paths,
    }
    manifest = {"format_version": OPTIMISATION.version, **origin}
    output = Output(out, (OPTIMISATION.file, STUDY, REPORT, PARTS), overwrite=overwrite, resume=resume)
    with showing(progress), Batch(output, workers, scheduler, None) as batch:
        if resume:
            batch.earlier(origin, OPTIMISATION)
        batch.start(OPTIMISATION.file, manifest)
        entry, found = Fit(prepare([chosen], batch.workers.map), batch, goal, keys, paths).run()
        fitted = loaded.model_copy(update={"strategies": (*loaded.strategies, entry)})
        written = fitted.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        try:
            fitted = load_study(written)
        except InputError:
            found.warnings.append(
                f"{STUDY} cannot hold the study's frames or Python objects. Run the result's `study`."
            )
        output.write(STUDY, tomli_w.dumps(written))
        output.write(OPTIMISATION.file, to_json({**manifest, **asdict(found)}))
        if report:
            output.write(REPORT, page(found))
        batch.finish()
    return Optimisation(**vars(found), study=fitted, location=output.folder.location)


def _ready(study: Study, strategy: str) -> tuple[Study, str]:
    """Checks the strategy's name, and renames an earlier fit so that the new one can be "optimised"."""
    names = [entry.name for entry in study.strategies]
    if strategy not in names:
        raise InputError(f'The study has no strategy "{strategy}". Use one of: {", ".join(names)}.')
    if study.strategies[names.index(strategy)].liability == "gaap":
        raise InputError(
            f'Strategy "{strategy}" hedges the GAAP liability, and a fit lowers the risk of economic P&L, '
            "which would undo that. Fit a strategy that hedges the economic liability."
        )
    earlier = next(name for number in range(1, len(names) + 2) if (name := f"{NAME} {number}") not in names)
    entries = tuple(
        entry.model_copy(update={"name": earlier}) if entry.name == NAME else entry
        for entry in study.strategies
    )
    return study.model_copy(update={"strategies": entries}), earlier if strategy == NAME else strategy
