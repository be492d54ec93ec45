"""`results.load` and `results.load_stress`: stored runs and stress tests that can also print themselves."""

from results.display.answer import run_warnings
from results.display.stress_answer import main_tables
from results.display.summary import strategy_table
from results.display.tables import as_html, as_text
from results.storage.folder import Location
from results.storage.run import StoredRun, read_run
from results.storage.stress import StoredStressTest, read_stress


class Run(StoredRun):
    """The files of one run. Get one from `results.load` or `backtest.run`.

    It shows as its table of strategies and its warnings, when printed or in a notebook.
    """

    def __str__(self) -> str:
        return as_text([strategy_table(self.summary)], 110, run_warnings(self))

    def _repr_html_(self) -> str:
        return as_html([strategy_table(self.summary)], run_warnings(self))

    def __repr__(self) -> str:
        return f"Run({self.location!r})"


class StressTest(StoredStressTest):
    """The files of one stress test. Get one from `results.load_stress` or `backtest.stress`.

    In a notebook it shows as its main tables.
    """

    def _repr_html_(self) -> str:
        return as_html(main_tables(self), self.manifest["warnings"])

    def __repr__(self) -> str:
        return f"StressTest({self.location!r})"


def load(location: Run | Location) -> Run:
    """Opens a run, and checks every table against its checksum.

    Args:
        location: The folder, or fsspec URL, that `gimmel run --out` wrote. A run is returned as it is.

    Example:
        >>> import results
        >>> run = results.load("run")
        >>> round(run.summary["strategies"]["delta"]["cte95"], 2)
        8.31
    """
    return location if isinstance(location, Run) else Run(*read_run(location))


def load_stress(location: Location) -> StressTest:
    """Opens a stress test, and checks its table against its checksum.

    Args:
        location: The folder, or fsspec URL, that `gimmel stress --out` wrote.

    Example:
        >>> import results
        >>> results.load_stress("stress").strategies
        ['delta', 'full']
    """
    return StressTest(*read_stress(location))
