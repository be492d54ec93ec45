"""The progress bar."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Bar:
    """One line that shows the stage of the work, and how much of it is done."""

    def __init__(self, display: Any = None) -> None:
        self._display = display
        self._task = display.add_task("", total=None) if display is not None else None

    def stage(self, name: str, total: int | None = None) -> None:
        """Starts a stage; without a total, the bar only shows that it is alive."""
        if self._display is not None:
            self._display.remove_task(self._task)
            self._task = self._display.add_task(name, total=total)

    def advance(self, done: int) -> None:
        if self._display is not None:
            self._display.advance(self._task, done)


@contextmanager
def progress_bar(wanted: bool) -> Iterator[Bar]:
    """A bar on standard error in a terminal, or in a notebook. A log file gets none."""
    if not (wanted and (sys.stderr.isatty() or "ipykernel" in sys.modules)):
        yield Bar()
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=5) as display:
        yield Bar(display)
