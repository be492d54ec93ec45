"""Stopping a run or a stress test, and the checks before it is carried on."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from backtest.runner.checkpoints import Checkpoints
from backtest.runner.provenance import changes
from market_data.base.errors import InputError
from results.errors import ResultsError
from results.storage.manifest import Format, Provenance, Shape, read_manifest
from results.storage.output import Output

PATHS_RECHECKED = 200
"""Finished paths that are run again, to catch what no hash sees: an imported module, an unseeded draw."""
_CHANGES_SHOWN = 5


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """A batch scheduler's signal then acts like Ctrl-C. A handler of the caller's own is left alone."""
    in_main = threading.current_thread() is threading.main_thread()
    if ours := in_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def resumable(checkpoints: Checkpoints) -> Iterator[None]:
    """Holds the output folder, and adds to whatever stops the work what the folder now holds."""
    try:
        with _stopping_on_sigterm(), checkpoints.output:
            yield
    except BaseException as error:
        if checkpoints.begun and not checkpoints.output.temporary:
            advice = (
                f"{checkpoints.output.folder.location} is unfinished, with {checkpoints.kept} kept: "
                "add --resume to carry on, or --overwrite to start again."
            )
            if isinstance(error, InputError | ResultsError):
                error.args = (f"{error} {advice}",)
            else:
                error.add_note(advice)
        raise


def earlier_manifest(output: Output, origin: Provenance, *forms: Format[Shape]) -> Shape | None:
    """The first of these manifests that is there, which must have the same provenance; None if not begun."""
    folder = output.folder
    for form in forms:
        if folder.exists(form.file):
            manifest = read_manifest(folder, form)
            if changed := changes(manifest, origin):
                raise _refusal(output, "; ".join(changed[:_CHANGES_SHOWN]))
            return manifest
    if output.earlier_files():
        raise InputError(
            f"{folder.location} cannot be resumed: its {forms[0].file} is missing. "
            "Choose another folder, or start again with --overwrite."
        )
    return None


def other_figures(output: Output) -> InputError:
    return _refusal(output, "its finished paths now give other figures, so some code has changed")


def _refusal(output: Output, why: str) -> InputError:
    return InputError(
        f"{output.folder.location} cannot be resumed: {why}. Undo that, or start again with --overwrite."
    )
