"""The checks before an interrupted run is carried on."""

import polars as pl

from backtest.engine.plan import Plan
from backtest.engine.simulation import Recording
from backtest.runner.checkpoints import PARTS, Checkpoints
from backtest.runner.chunks import as_frame, simulate_paths
from backtest.runner.provenance import changes
from market_data.base.errors import InputError
from results.storage import store
from results.storage.manifest import RUN, read_manifest
from results.storage.manifest_shapes import Provenance, StartedManifest
from results.storage.output import Output

_CHANGES_SHOWN = 5
_PATHS_RECHECKED = 200


def earlier_run(output: Output, origin: Provenance) -> StartedManifest | None:
    """The manifest of the run to resume, which must have the same provenance; None if none was begun."""
    if not output.folder.exists(store.MANIFEST):
        if output.matching(PARTS):
            raise InputError(
                f"{output.folder.location} cannot be resumed: its {store.MANIFEST} is missing. "
                "Start again with --overwrite."
            )
        return None
    manifest = read_manifest(output.folder, RUN)
    if changed := changes(manifest, origin):
        raise _refusal(output.folder.location, "; ".join(changed[:_CHANGES_SHOWN]))
    return manifest


def recover(checkpoints: Checkpoints, plan: Plan, location: str) -> None:
    """Keeps the sound chunks, after running some of their paths again.

    That catches what no hash sees: a module that a strategy imports, an unseeded draw, another processor.
    """
    checkpoints.recover()
    if checkpoints.finished:
        paths = checkpoints.finished[0][:_PATHS_RECHECKED]
        again = as_frame(plan, simulate_paths(plan, paths, Recording(monthly=0, ledger=0)).totals)
        if not again.equals(checkpoints.totals().filter(pl.col("path") < paths.stop).collect()):
            raise _refusal(location, "its finished paths now give other figures, so some code has changed")
    checkpoints.discard_unfinished()


def _refusal(location: str, why: str) -> InputError:
    return InputError(f"{location} cannot be resumed: {why}. Undo that, or start again with --overwrite.")
